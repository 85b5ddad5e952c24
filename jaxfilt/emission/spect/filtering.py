"""The paper's three filters on a SPECT study, frame after frame."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfilt.core.arguments import floats
from jaxfilt.core.driver import scan_frames
from jaxfilt.core.objectives import Evaluation, Objective, Values, mean_over
from jaxfilt.core.operators import LinearOperator
from jaxfilt.core.status import Status
from jaxfilt.core.tracing import namespace, to_host
from jaxfilt.core.tuning import tune
from jaxfilt.emission.slices import Sinogram
from jaxfilt.emission.spect.bases import Pixels, Solved, SpatialBasis, loss_by_view
from jaxfilt.emission.spect.constants import FAST_CHANGE, FILTER_TOLERANCE, SIGMA_RATE, TUNING_STEPS
from jaxfilt.emission.spect.scan import SpectScan
from jaxfilt.emission.spect.stacks import IN_LANES, LANES, frame_matrices, see_sparse
from jaxfilt.errors import InputError
from jaxfilt.filters import EmFilter, NonnegativeModel, ProjectedKalmanFilter, SmartFilter
from jaxfilt.filters.nonnegative.base import NonnegativeFilter
from jaxfilt.runtime.executor import Executor
from jaxfilt.runtime.kernels import kernel

FILTERS = {"em": EmFilter, "smart": SmartFilter, "kalman": ProjectedKalmanFilter}
PAPER_SIGMA = 1e3
_MOST_ITERATIONS = 1000
_LARGEST_KALMAN = 8192  # unknowns; the covariance is then 256 MiB


class _Series(NamedTuple):
    """All that a run needs but σ."""

    filter: NonnegativeFilter
    see: Callable[[Array, Any], Float[Array, "heads bins"]]  # from a state and a frame's tables
    tables: Any
    data: Sinogram
    start: Float[Any, "*state"]


@kernel
def _run(series: _Series, sigma: Array) -> tuple[Float[Array, "frames *state"], Int[Array, ""]]:
    filter, see, tables, data, start = series
    frames = len(data.counts)
    counts, factor, background = (jnp.broadcast_to(x, data.counts.shape) for x in data)
    model = NonnegativeModel(
        start, lambda x, now: now[0] * see(x, now[1]), sigma, None, background.reshape(frames, -1)
    )
    run = scan_frames(filter, model, counts.reshape(frames, -1), (factor, tables), lambda x: x.mean)
    return run.history, run.status


@kernel
def _run_packed(series: _Series, sigma: Array, free: Bool[Array, "*state"], size: int) -> Any:
    """With only the free entries in the state, for a dense covariance. `size` is room for them."""
    places = jnp.flatnonzero(free, size=size, fill_value=free.size)

    def unpacked(state: Float[Array, " size"]) -> Float[Array, "*state"]:
        return jnp.zeros(free.size).at[places].set(state, mode="drop").reshape(free.shape)

    start = series.start.ravel().at[places].get(mode="fill", fill_value=0)
    packed = series._replace(see=lambda x, tables: series.see(unpacked(x), tables), start=start)
    states, status = _run(packed, sigma)
    return jax.vmap(unpacked)(states), jnp.where(free.sum() > size, Status.POOR_FIT, status)


def _sigmas(values: Values, change: Float[Any, " frames-1"]) -> Float[Any, " frames"]:
    """From σ in calm frames. It grows with a power of the change, which `growth` sets below 2."""
    power = 2 * values["growth"] / (1 + values["growth"])
    return values["sigma"] * (1 + namespace(change).pad(change, (1, 0)) / FAST_CHANGE) ** power


class _Fold(NamedTuple):
    fitted: _Series
    held: Sinogram
    system: LinearOperator
    change: Float[Any, " frames-1"]


@kernel
def _loss_and_gradient(values: Values, fold: _Fold) -> tuple[Float[Array, ""], Values]:
    def loss(values: Values) -> Array:
        states, _ = _run(fold.fitted, _sigmas(values, fold.change))
        return loss_by_view(fold.held.counts, fold.held.mean(fold.system(states)))

    value, gradient = jax.value_and_grad(loss)(values)

    # With few counts and a large σ, single pixels win all and the run is chaotic: σ must fall.
    def tamed(by_x: Array, x: Array) -> Array:
        return jnp.where(jnp.abs(by_x * x) < 10 * value, by_x, value / (10 * x))

    return value, jax.tree.map(tamed, gradient, values)


class _HeldOutLoss(Objective):
    steps, rate = TUNING_STEPS, SIGMA_RATE

    def __init__(self, folds: Sequence[_Fold]) -> None:
        self._folds = folds

    def evaluator(self, model: Any, executor: Executor) -> Callable[[Values], Evaluation]:
        def of_fold(values: Values, k: int) -> tuple[Any, Values]:
            return jax.device_get(_loss_and_gradient(values, self._folds[k]))

        return lambda values: mean_over(of_fold, len(self._folds), values, executor)


class Filtering:
    """`start` is on the scan's grid and in its unit.

    A frame's iterations stop short of the optimum. Tuning needs only a direction, and takes the
    optimum's gradient. A traced run must have the true one, and so differentiates the iterations.
    """

    def __init__(
        self,
        scan: SpectScan,
        method: str,
        iterations: int | None,
        paper: bool,
        start: Float[Any, "slices ny nx"] | None,
    ) -> None:
        self.scan, self.method, self.paper, self.images = scan, method, paper, start
        self._limits = (iterations, 0.0) if iterations else (_MOST_ITERATIONS, FILTER_TOLERANCE)
        self.filter = FILTERS[method](*self._limits, _through_iterations=scan.traced)
        self._matrices: Any = None

    def _start(self, basis: SpatialBasis) -> Float[Any, "*state"]:
        if self.images is not None:
            return floats(basis.state_of(self.images))
        state = basis.static * basis.level[0]
        if not self.paper:
            return floats(state)
        flat = basis.state_of(np.broadcast_to(1.0, (self.scan.slices, *self.scan.image_shape)))
        return floats(flat * state.sum() / self.scan.xp.maximum(flat.sum(), 1))

    def _series(self, basis: SpatialBasis) -> _Series:
        return _Series(self.filter, *basis.by_frame(), basis.data, self._start(basis))

    def tune(self, probes: Sequence[SpatialBasis], tick: Callable[[], None]) -> list[float]:
        """The σ of each frame with which half of the counts best predict the other half."""
        random, each = np.random.default_rng(0), list(map(self._series, probes))
        if self.method == "kalman":
            each = [x._replace(filter=EmFilter(_MOST_ITERATIONS, FILTER_TOLERANCE)) for x in each]
        change = floats(np.mean([x.change for x in probes], 0))
        folds = [
            _Fold(series._replace(data=fitted), held, basis.system, change)
            for basis, series in zip(probes, each, strict=True)
            for fitted, held in basis.halves(random, len(probes))
        ]
        # At this σ, a frame moves the state about a third of the way.
        counts = np.mean([np.nansum(x.data.counts**2) / np.nansum(x.data.counts) for x in probes])
        tuned = tune(
            _HeldOutLoss(folds),
            {"sigma": 2 * float(max(counts, 1)) ** 0.5, "growth": 1.0},
            trainable={"sigma": "positive", "growth": "positive"},
            progress=lambda *_: tick(),
            executor=self.scan.executor,
        )
        sigma = floats(_sigmas(tuned.values, change))
        if self.method != "kalman":
            return sigma.tolist()
        # Kalman's σ is the size of a step, and a gradient through its covariance costs too much.
        steps = [
            np.diff(_run(series, sigma)[0], axis=0, prepend=series.start[None])[:, basis.free]
            for basis, series in zip(probes, each, strict=True)
        ]
        return np.sqrt(np.mean(np.hstack(steps) ** 2, 1) + 1e-12).tolist()

    def share(self) -> int:
        """Prepare for slices that can run together by pixel, and say how many at a time."""
        scan = self.scan
        suited = self.method in IN_LANES and scan.shares_projector and not scan.traced
        if suited and len(scan.active) >= LANES // 2:
            self._free = np.max([scan.support(k) for k in scan.active], 0)
            self._matrices = frame_matrices(scan.projector(0), self._free)
        return 1 if self._matrices is None else LANES

    def _alone(self, basis: SpatialBasis, sigma: Any) -> tuple[Any, Any]:
        if self.method != "kalman" or not isinstance(basis, Pixels):
            return to_host(_run(self._series(basis), sigma))
        size = max(self.scan.extent.most_pixels, 1) if self.scan.traced else int(basis.free.sum())
        if size > _LARGEST_KALMAN:
            raise InputError(
                f"kalman is dense, and takes up to {_LARGEST_KALMAN:,} pixels, but this slice "
                f"has {size:,}. Give a support or regions, or use another method."
            )
        return to_host(_run_packed(self._series(basis), sigma, basis.free, size))

    def _together(self, bases: Sequence[SpatialBasis], sigma: Any) -> list[tuple[Any, Any]]:
        each = [(x.data, self._start(x)[self._free]) for x in bases]
        data, starts = jax.tree.map(lambda *x: np.stack(x, -1), *(each * LANES)[:LANES])
        filter = IN_LANES[self.method](*self._limits)
        packed, status = to_host(
            _run(_Series(filter, see_sparse, self._matrices, data, starts), sigma)
        )
        states = np.zeros((len(bases), len(packed), *self._free.shape), packed.dtype)
        states[:, :, self._free] = np.moveaxis(packed, -1, 0)[: len(bases)]
        # A slice that failed is known by its own values.
        return [(x, Status.OK if status == Status.NUMERICAL_FAILURE else status) for x in states]

    def solve(self, bases: Sequence[SpatialBasis], sigma: Any) -> list[Solved]:
        xp = self.scan.xp
        sigma = xp.broadcast_to(floats(sigma), self.scan.frames)
        if self._matrices is None:
            runs = [self._alone(x, sigma) for x in bases]
        else:
            runs = self._together(bases, sigma)
        harmless = Status.OK if self.filter.tolerance else Status.NOT_CONVERGED
        return [
            Solved(x, xp.where(status == harmless, int(Status.OK), status)) for x, status in runs
        ]
