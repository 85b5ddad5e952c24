"""The six-state model of Cheng et al. (2021): [Ce, Cp, τ11, τ12, τ21, τ22]."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfilt.core.blocks import map_blocks
from jaxfilt.core.driver import scan_frames
from jaxfilt.core.linalg import matmul
from jaxfilt.core.models import Gaussian, StateSpaceModel
from jaxfilt.core.status import Status, first_failure
from jaxfilt.errors import InputError
from jaxfilt.filters.gaussian import GaussianFilter
from jaxfilt.filters.unscented import UnscentedKalmanFilter
from jaxfilt.kinetics.acquisition import Frames
from jaxfilt.kinetics.curves import Loaded, row_major
from jaxfilt.kinetics.dynamics import Dynamics
from jaxfilt.kinetics.one_pass import FILTERS
from jaxfilt.kinetics.schedule import float_type
from jaxfilt.kinetics.simulation import model_curves
from jaxfilt.kinetics.solver import Fitted, checked
from jaxfilt.kinetics.starts import Library
from jaxfilt.kinetics.voxel import with_uncertainty

_PAPER_FILTERS = FILTERS | {"ukf": UnscentedKalmanFilter(alpha=0.01, beta=2.0, kappa=None)}
_PAPER_Z = {"aekf1": 1e-5, "aekf2": 1e-5, "ukf": 1e-3}


class TauModel(StateSpaceModel):
    """Two concentrations and the entries of their transition matrix τ over one frame.

    `inputs` may be each frame's relative variance.

    Attributes:
        start: [Ce, Cp, τ11, τ12, τ21, τ22] one frame before the first observation.
        Q: Variance that each frame adds to the concentrations.
        Z: Variance that each frame adds to τ; also its variance at the start.
        R: Variance of a measurement; also that of the concentrations at the start.
    """

    start: Float[Array, " 6"]
    Q: Float[Array, ""] | float = 1e-8
    Z: Float[Array, ""] | float = 1e-5
    R: Float[Array, ""] | float = 1e-3

    def _variances(self, concentration: Array | float) -> Float[Array, "6 6"]:
        return jnp.diag(jnp.array([concentration] * 2 + [self.Z] * 4, self.start.dtype))

    def initial(self) -> Gaussian:
        return Gaussian(self.start, self._variances(self.R))

    def transition(self, state: Float[Array, " 6"], inputs: Any) -> Float[Array, " 6"]:
        return jnp.concatenate([matmul(state[2:].reshape(2, 2), state[:2]), state[2:]])

    def observe(self, state: Float[Array, " 6"], inputs: Any) -> Float[Array, " 1"]:
        return state[:1] + state[1:2]

    def process_noise(self, inputs: Any) -> Float[Array, "6 6"]:
        return self._variances(self.Q)

    def observation_noise(self, expected: Float[Array, " 1"], inputs: Any) -> Float[Array, "1 1"]:
        return jnp.full((1, 1), self.R if inputs is None else self.R * inputs, expected.dtype)


def _invariants(tau: Float[Array, " 4"]) -> tuple[Array, Array, Array]:
    """The eigenvalues are middle ± √discriminant."""
    middle, skew = (tau[0] + tau[3]) / 2, (tau[0] - tau[3]) / 2
    return middle, skew, skew * skew + tau[1] * tau[2]


def has_real_rates(tau: Float[Array, " 4"]) -> Bool[Array, ""]:
    """Whether both eigenvalues are positive.

    A complex pair has real logarithms, but they oscillate, which two compartments never do.
    """
    middle, _, discriminant = _invariants(tau)
    return (middle > 0) & (discriminant >= 0) & (discriminant < middle * middle)


def rates_from_tau(tau: Float[Array, " 4"], dt: Array | float) -> Float[Array, " 3"]:
    """Kep, Kpe and Kp from log(τ) / dt. τ has four entries, so its logarithm's (2, 1) is unused."""
    middle, skew, discriminant = _invariants(tau)
    square = discriminant / (middle * middle)
    close = square < 1e-3  # nearly equal eigenvalues: the series of atanh(r) / r
    root = jnp.sqrt(jnp.where(close, 0.25, square))
    series = 1 + square * (1 / 3 + square * (1 / 5 + square * (1 / 7 + square / 9)))
    slope = jnp.where(close, series, jnp.arctanh(root) / root) / middle
    level = jnp.log(middle) + jnp.log1p(-square) / 2
    inflow = slope * tau[1]
    return jnp.stack([-level - slope * skew, inflow, slope * skew - level - inflow]) / dt


def tau_from_rates(Kep: float, Kpe: float, Kp: float, dt: float) -> Float[np.ndarray, "2 2"]:
    from scipy.linalg import expm

    return expm(np.array([[-Kep, Kpe], [Kep, -Kpe - Kp]]) * dt)


def typical_rates(
    dynamics: Dynamics, library: Library, sample: Float[np.ndarray, "voxels frames"]
) -> dict[str, float]:
    """The paper gives no start values. Here they are the fit of the study's median curve."""
    from scipy.optimize import least_squares

    median = np.ma.median(np.ma.masked_invalid(sample), axis=0).filled(np.nan)
    start = library.match(median[None], np.ones(1), 1).starts[0, 0]
    nudges = 0.01 * np.eye(len(start))

    def residuals(logs: np.ndarray) -> np.ndarray:
        return np.nan_to_num(model_curves(dynamics, np.exp(logs)) - median).astype(float)

    def slopes(logs: np.ndarray) -> np.ndarray:  # SciPy's own steps are lost in float32
        return (residuals(logs + nudges) - residuals(logs - nudges)).T / 0.02

    found = least_squares(residuals, start, slopes, (start - 3, start + 3), xtol=1e-5)
    return dict(zip(dynamics.names[:3], np.exp(found.x).tolist(), strict=False))


def _filter_voxel(
    filter: GaussianFilter,
    Z: float,
    tau: Array,
    dt: Array,
    variances: Array,
    voxel: tuple[Array, ...],
) -> Fitted:
    later, first, peak = voxel
    model = TauModel(jnp.concatenate([jnp.stack([0 * first, first]), tau]), Z=Z)
    run = scan_frames(filter, model, later[:, None], variances)
    estimate = Gaussian(run.state.mean[2:], run.state.covariance[2:, 2:])
    rates = with_uncertainty(lambda tau: rates_from_tau(tau, dt), estimate)
    amplitude = peak * jnp.stack([first, jnp.full_like(first, model.R**0.5)])
    status = first_failure(
        (run.status != Status.OK, run.status),
        (~has_real_rates(estimate.mean), Status.NO_REAL_RATES),
    )
    return checked(jnp.concatenate([rates, amplitude[:, None]], axis=1), status)


def frame_interval(frames: Frames) -> float:
    """The one time step that τ stands for."""
    intervals = np.diff(frames.middle)
    if np.ptp(intervals) > 0.01 * intervals.mean():
        raise InputError(
            f"The paper's model needs evenly spaced frames, but these are {intervals.min():g} to "
            f"{intervals.max():g} s apart. Leave out --paper.",
            "frames",
        )
    return float(intervals.mean())


def paper_settings(method: str) -> dict[str, float]:
    own = {"alpha": 0.01, "beta": 2.0, "kappa": -3.0} if method == "ukf" else {"window": 7}
    return {"Q": TauModel.Q, "Z": _PAPER_Z[method], "R": TauModel.R, **own}  # type: ignore[dict-item]


def filter_as_in_paper(
    method: str, frames: Frames, tau: Float[np.ndarray, "2 2"], batch: Loaded, block: int
) -> Fitted:
    """Start at `tau` with all dye in plasma at the first frame, and filter the other frames."""
    first = batch.curves[:, 0].copy()
    if len(late := np.flatnonzero(np.isnan(first))):
        first[late] = batch.curves[late, np.argmax(~np.isnan(batch.curves[late]), axis=1)]
    weight = frames.weight[1:] / frames.weight.max()
    shared = (tau.ravel(), frame_interval(frames), 1 / np.where(weight > 0, weight, 1))
    kernel = eqx.Partial(
        _filter_voxel,
        _PAPER_FILTERS[method],
        _PAPER_Z[method],
        *(np.array(x, float_type()) for x in shared),
    )
    return map_blocks(kernel, block, (row_major(batch.curves[:, 1:]), first, batch.peaks))
