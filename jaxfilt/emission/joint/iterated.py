"""The default joint method: the MAP estimate of both maps, by the iterated extended filter.

The cost has many local optima, and rounding alone can decide which of them a cold start reaches. So
`reuse` also starts from the earlier maps, and keeps to their optimum unless it is clearly worse.
Near the earlier data, the result is then a smooth function.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilt.core.arguments import floats
from jaxfilt.core.operators import Shape
from jaxfilt.core.status import Status
from jaxfilt.core.tracing import along_axes, safe_sqrt, select, to_host
from jaxfilt.emission.joint import constants
from jaxfilt.emission.joint.body import Bodies
from jaxfilt.emission.joint.constants import STAGES, WATER_PER_CM
from jaxfilt.emission.joint.model import AttenuatedEmission, Linear, Logarithm
from jaxfilt.emission.joint.prior import ActivityPrior, tissue_prior
from jaxfilt.emission.pet.scan import Images
from jaxfilt.emission.slices import Index
from jaxfilt.emission.smoothing import smoothed
from jaxfilt.inverse import (
    Bounds,
    ConjugateGradients,
    GaussNewton,
    MapEstimate,
    PoissonLikelihood,
    Prior,
    Problem,
    posterior_variance,
    solve,
)
from jaxfilt.inverse.likelihoods import FLOOR, variance_floor
from jaxfilt.inverse.problem import Point
from jaxfilt.inverse.solution import blank_estimate
from jaxfilt.runtime.chunks import in_background
from jaxfilt.runtime.kernels import kernel

_FOR_STEPS = ConjugateGradients(60, 0.03)
_FOR_SAMPLES = ConjugateGradients(100, 0.015)  # the least certain directions are found last
_ALLOWANCES = 2 ** np.arange(0, 10, 0.5)


def nothing_learned(shape: Shape) -> dict[str, np.ndarray]:
    """The allowance of each stage, and the maps over their units, before a slice is solved."""
    allowances = np.full(len(STAGES), constants.FIRST_ALLOWANCE)
    return {"allowances": allowances, "maps": np.zeros((2, *shape), jnp.result_type(float))}


def _solver(classes: bool, steps: int) -> GaussNewton:
    """The last stage goes on as far as rounding allows, as gradients hold only at the optimum.

    Before it, primal-dual steps would leap between optima where the majoriser's do not.
    """
    tolerance = np.finfo(jnp.result_type(float)).eps if classes else 1e-4
    return GaussNewton(steps, float(tolerance), _FOR_STEPS, _primal_dual=classes)


def _model_error(trues: Float[Any, "views *bins"]) -> Float[Any, "views *bins"]:
    """The least variance that is allowed for calibration, and for pixels that straddle an edge."""
    from scipy.ndimage import convolve1d, uniform_filter1d

    second = along_axes(lambda x, axis: convolve1d(x, [1, -2, 1], axis), trues, [1])
    edges = along_axes(lambda x, axis: uniform_filter1d(x, 3, axis), second**2, [0, 1])
    squares = trues**2 + (trues**2).mean() / 4
    return constants.CALIBRATION_ERROR**2 * squares + constants.EDGE_ERROR**2 * edges


class _Stage(NamedTuple):
    classes: Bool[Any, ""]
    allowance: Float[Any, ""]
    solver: GaussNewton
    from_earlier: Bool[Any, ""] = np.False_  # it starts from the earlier result's maps


@kernel
def _cost(problem: Problem, estimate: MapEstimate) -> Float[Array, ""]:
    """For each unknown. It is infinite short of an optimum."""
    cost = problem.likelihood.costs(estimate.expected).sum() + problem.prior(estimate.image)
    return jnp.where(estimate.status == Status.OK, cost / problem.support.sum(), jnp.inf)


class Iterated:
    """One slice's problems. `prior` is a user's own, on the activity in the study's unit."""

    def __init__(self, bodies: Bodies, index: Index, prior: Prior | None = None) -> None:
        scan, modeller, xp = bodies.scan, bodies.modeller, bodies.scan.xp
        self.scan, self.modeller, self.prior, self.part = scan, modeller, prior, bodies(index)
        body, nuisance = self.part.body, self.part.nuisance
        active = body.free & scan.support(index)
        data = nuisance.beside(scan.attenuated(self.part.data, body.rough))
        pilot = modeller.rough_image(data, active, constants.PILOT_ITERATIONS)
        pilot = smoothed(pilot, constants.PILOT_FWHM, active)
        self.unit = xp.where(pilot.any(), pilot.sum() / xp.maximum(active.sum(), 1), 1)
        self.scale = Logarithm() if prior is None else Linear()
        self.free = xp.stack([active, body.free])
        state = xp.stack([self.scale.state(pilot / self.unit), body.rough / WATER_PER_CM])
        self.start = Point(floats(state), floats(nuisance.start))
        trues = data.factor * to_host(scan.system(pilot))
        self.error = _model_error(trues)
        self.variance = xp.maximum(trues + data.background, variance_floor(data.counts, FLOOR))

    def problem(self, classes: Any, allowance: Any, trust: float = 1) -> Problem:
        """`allowance` multiplies the variance of the model's error."""
        modeller, scan, (index, data, nuisance, body, *_) = self.modeller, self.scan, self.part
        densest = scan.xp.maximum(constants.DENSEST, 1.2 * body.rough.max() / WATER_PER_CM)
        whole, sketched = (modeller.emission(data, self.unit, x) for x in (False, True))
        of_some, own = AttenuatedEmission(sketched, modeller.sketch_lines, self.scale), None
        if self.prior is not None:  # which may not smooth enough for a sketch
            own = ActivityPrior(self.prior, floats(self.unit * scan.activity_unit))
        return Problem(
            AttenuatedEmission(whole, scan.study._lines, self.scale),
            PoissonLikelihood(
                data.counts,
                data.background,
                input_matrix=nuisance.disturbances,
                dispersion=1 + allowance * self.error / self.variance,
            ),
            tissue_prior(body, scan.anatomy(index), classes, trust, own),
            constraint=Bounds(0, floats([self.scale.highest, densest]).reshape(2, 1, 1)),
            support=self.free,
            _sketch=modeller.sketch(of_some, nuisance) if own is None else None,
        )

    def _least_allowance(self, expected: Float[np.ndarray, "views *bins"]) -> float:
        """As much of the model's error as the residuals show."""
        squares = (self.part.data.counts - expected) ** 2
        variance = np.maximum(expected, self.variance / 2)
        for allowance in _ALLOWANCES:
            chi_square = np.nanmean(squares / (variance + allowance * self.error))
            if chi_square < constants.FITTED_CHI_SQUARE:
                break
        return float(allowance)

    def _advance(self, at: Point, stage: _Stage) -> tuple[Point, MapEstimate]:
        xp, state = self.scan.xp, at.state
        if (maps := self.part.learned.get("maps")) is not None:
            earlier = floats(xp.stack([self.scale.state(maps[0]), maps[1]]))
            state = xp.where(stage.from_earlier, earlier, state)
        # The entries that are held keep their start, and its gradient.
        state = xp.where(self.free, state, self.start.state)
        problem = self.problem(stage.classes, stage.allowance)
        estimate = solve(problem, state, stage.solver, unknown_input=at.unknown_input)
        return to_host(Point(estimate.image, estimate.unknown_input)), estimate

    def _learn(self, tick: Callable[[], None]) -> tuple[MapEstimate, Float[np.ndarray, " stages"]]:
        """The estimate, and the allowance of each stage."""
        at, allowances = self.start, [constants.FIRST_ALLOWANCE]
        for classes, steps in STAGES:
            stage = _Stage(np.array(classes), allowances[-1], _solver(classes, steps))
            at, estimate = self._advance(at, stage)
            allowances.append(self._least_allowance(np.asarray(estimate.expected)))
            tick()
        return estimate, np.array(allowances[:-1])

    def _reuse(self, allowances: Float[Any, " stages"]) -> MapEstimate:
        """The same stages, and the last once more from the earlier maps."""
        stages = [
            _Stage(np.array(classes), allowance, _solver(classes, steps))
            for (classes, steps), allowance in zip(STAGES, floats(allowances), strict=True)
        ]
        stages.append(stages[-1]._replace(from_earlier=np.True_))
        if self.scan.traced:  # a Python loop would compile the solver for each stage
            stacked = jax.tree.map(lambda *x: jnp.stack(x), *stages)

            def advance(at: Point, stage: _Stage) -> tuple[Point, MapEstimate]:
                return self._advance(lax.stop_gradient(at), stage)

            _, found = lax.scan(advance, self.start, stacked)
            cold, warm = (jax.tree.map(operator.itemgetter(k), found) for k in (-2, -1))
        else:
            at, estimates = self.start, []
            for stage in stages:
                at, estimate = self._advance(at, stage)
                estimates.append(estimate)
            cold, warm = to_host(estimates[-2:])
        problem = self.problem(True, allowances[-1])
        costs = to_host([_cost(problem, x) for x in (cold, warm)])
        return select(costs[0] + constants.CLEARLY_BETTER < costs[1], cold, warm)

    def _compile_sampling(self) -> None:
        """Beside the solver, in another thread."""
        problem, one_step = self.problem(False, constants.FIRST_ALLOWANCE), ConjugateGradients(1)
        blank = blank_estimate(problem, self.start.state)
        in_background(lambda: posterior_variance(problem, blank, 1, linear_solver=one_step))

    def images(self, samples: int, tick: Callable[[], None]) -> Images:
        scan, allowances = self.scan, self.part.learned.get("allowances")
        if samples and not scan.traced and self.part.index == scan.active[0]:
            self._compile_sampling()
        if allowances is None:
            estimate, allowances = self._learn(tick)
        else:
            estimate = self._reuse(allowances)
        state, expected, status = to_host((estimate.image, estimate.expected, estimate.status))
        activity = self.scale.activity(state[0])
        images = Images(self.unit * activity, None, expected, status, WATER_PER_CM * state[1])
        if samples:
            # A pixel is no surer for having been put into a class.
            trust = 1 if expected.ndim > 2 else constants.TRUST_WITHOUT_TOF
            variance = posterior_variance(
                self.problem(False, allowances[-1], trust),
                estimate,
                samples,
                linear_solver=_FOR_SAMPLES,
                executor=scan.executor if len(scan.active) == 1 else None,
            )
            sd = safe_sqrt(to_host(variance))
            of_activity = self.unit * self.scale.derivative(activity) * sd[0]
            images = images._replace(sd=of_activity, mu_sd=WATER_PER_CM * sd[1])
        maps = scan.xp.nan_to_num(scan.xp.stack([activity, state[1]]))
        return self.part.finished(images, allowances=allowances, maps=maps)
