"""The solver: the iterated extended filter in information form, which is Gauss-Newton.

Each step linearises the forward model, takes R from the expected data and replaces the prior by a
quadratic model. The data count once, however many steps there are.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxfilt.core.arguments import positive_floats, whole_number
from jaxfilt.core.numerics.probes import probes_like
from jaxfilt.core.status import Status, first_failure
from jaxfilt.inverse.curvature import PenaltyCurvature, curvatures
from jaxfilt.inverse.linear_solvers import ConjugateGradients, LinearSolver
from jaxfilt.inverse.linearised import Linearised, linearise, measurement, precision_at, residual
from jaxfilt.inverse.priors import flattened
from jaxfilt.inverse.problem import Point, Problem, mean_of, signal_at

_SHORTEST_STEP = 1e-7
_GOOD_ENOUGH = 1e-4  # a fall in cost for each entry: a step of about 1% of its uncertainty
_HARMLESS = 100  # times that, or 10%: near zero counts, the likelihood cuts even the last steps
_CORNER_STEP = 0.01  # of each entry's standard deviation
_MOST_MISSED = 0.02  # of the whole curvature along such a step


class GaussNewton(eqx.Module):
    """Gauss-Newton steps, each halved until the cost falls. New values compile nothing.

    Args:
        max_steps: The most that it takes.
        tolerance: It stops once a step lowers the cost by less than this for each entry. Its root
            is about the last step over the posterior's standard deviation. By default 1e-8 in
            float32 and 1e-12 in float64.
        linear_solver: For each step; `ConjugateGradients()` by default.
    """

    max_steps: Int[ArrayLike, ""]
    tolerance: Float[ArrayLike, ""]
    linear_solver: LinearSolver
    _primal_dual: Bool[ArrayLike, ""]

    def __init__(
        self,
        max_steps: int = 1000,
        tolerance: float | None = None,
        linear_solver: LinearSolver | None = None,
        *,
        _primal_dual: bool = True,
    ) -> None:
        if tolerance is None:
            tolerance = 1e-12 if jnp.result_type(float) == np.float64 else 1e-8
        self.max_steps = np.array(whole_number(max_steps, "max_steps", least=0), np.int32)
        self.tolerance = positive_floats(tolerance, "tolerance")
        self.linear_solver = ConjugateGradients() if linear_solver is None else linear_solver
        self._primal_dual = np.array(_primal_dual)


class Outcome(NamedTuple):
    local: Linearised
    duals: list[Array]
    steps: Int[Array, ""]
    status: Int[Array, ""]


class _Step(NamedTuple):
    """The last accepted point, and the way on from it."""

    local: Linearised
    costs: list[Array]  # entry by entry, as float32 would lose a small change in their total
    direction: Point
    duals: list[Array]
    promised: Float[Array, ""]  # the fall in cost, if the quadratic model held


class _Search(NamedTuple):
    step: _Step
    steps: Int[Array, ""]  # -1 before the start has been evaluated
    length: Float[Array, ""]
    progress: Float[Array, ""]  # of the last step, which is small only near the optimum
    done: Bool[Array, ""]


def _moved(problem: Problem, at: Point, direction: Point, length: ArrayLike) -> Point:
    state = jnp.clip(at.state + length * direction.state, *problem.constraint.limits())
    inputs = at.unknown_input + length * direction.unknown_input
    return Point(jnp.where(problem.support, state, at.state), inputs)


def _costs(problem: Problem, at: Point, signal: Array) -> list[Array]:
    of_data = problem.likelihood.costs(mean_of(problem, signal, at.unknown_input))
    return [of_data, *(term.costs(at.state) for term in flattened(problem.prior))]


def _next_step(
    problem: Problem,
    solver: GaussNewton,
    local: Linearised,
    costs: list[Array],
    duals: list[Array],
    last: Array,
) -> _Step:
    at = local.at
    models = curvatures(problem.prior, at.state, [x * solver._primal_dual for x in duals])
    precision, gradient = precision_at(problem, local, models)
    change = solver.linear_solver(precision, jnp.where(last, 0, -gradient))
    allowed = _moved(problem, at, Point(change, at.unknown_input), 1).state - at.state
    promised = jnp.abs(jnp.sum(gradient * allowed)) / 2
    input_change = at.unknown_input
    if input_change.size:
        jacobian, weight, _ = measurement(problem, local)
        input_change = weight.unknown_input(residual(problem, local) - jacobian(change))
    duals = [jnp.where(last, old, x.dual(allowed)) for x, old in zip(models, duals, strict=True)]
    return _Step(local, costs, Point(change, input_change), duals, promised)


def _at_a_corner(problem: Problem, local: Linearised, duals: list[Array]) -> Bool[Array, ""]:
    """Whether a user's cost has a gradient that jumps nearby, as those of `abs` and ReLU do.

    Steps stall there, and the Hessian misses the jumps, so the implicit gradient would be wrong.
    """
    state = local.at.state
    models = curvatures(problem.prior, state, duals)
    if not (own := [x for x in models if isinstance(x, PenaltyCurvature)]):
        return jnp.array(False)
    diagonal = precision_at(problem, local, models)[0].diagonal
    step = (
        _CORNER_STEP
        * probes_like(state, 1)[0]
        * lax.rsqrt(jnp.where(diagonal > 0, diagonal, jnp.inf))
    )
    missed = jnp.zeros_like(state)
    for model in own:
        ahead, behind = jax.vmap(jax.grad(model.penalty.costs))(
            jnp.stack([state + step, state - step])
        )
        missed += (ahead - behind) / 2 - model.linear_map()(step)
    return jnp.sum(step * missed) > _MOST_MISSED * jnp.sum(diagonal * step**2)


def minimise(
    problem: Problem, local: Linearised, known: ArrayLike, duals: list[Array], solver: GaussNewton
) -> Outcome:
    """One loop tries a point, and linearises there if it is better. So each part compiles once.

    It starts at `local.at`. The rest of `local` counts only if it is `known`.
    """
    start, signal = local.at, local.signal
    entries = jnp.sum(jnp.broadcast_to(problem.support, start.state.shape), dtype=start.state.dtype)

    def attempt(search: _Search) -> _Search:
        step, first = search.step, search.steps < 0
        trial = _moved(problem, step.local.at, step.direction, search.length)
        signal = lax.cond(
            first & known, lambda: step.local.signal, lambda: signal_at(problem, trial.state)
        )
        costs = _costs(problem, trial, signal)
        gain = sum(jnp.sum(old - new) for old, new in zip(step.costs, costs, strict=True))
        accepted = first | (gain > 0)
        # A step that had to be cut gains little however far off the optimum is.
        forgone = jnp.where(accepted & (search.length == 1), 0, step.promised)
        progress = jnp.maximum(jnp.where(accepted, gain, 0), forgone / _HARMLESS)
        progress = jnp.where(first, jnp.inf, progress)
        # Where the noise was overstated, the cost itself sets the scale.
        aim = solver.tolerance * jnp.minimum(entries, 2 * jnp.sum(costs[0]))
        steps = search.steps + accepted
        # Where the steps run out, about as many small ones may still lie ahead.
        progress *= jnp.where((steps >= solver.max_steps) & (progress > aim), 1 + steps, 1)
        done = jnp.where(
            accepted,
            (progress <= aim) | (steps >= solver.max_steps),
            (search.length < 2 * _SHORTEST_STEP) | ~(step.promised * search.length > aim),
        )

        def onward() -> _Step:
            local = lax.cond(
                first & known, lambda: step.local, lambda: linearise(problem, trial, signal)
            )
            return _next_step(problem, solver, local, costs, step.duals, done)

        step = lax.cond(accepted, onward, lambda: step)
        return _Search(step, steps, jnp.where(accepted, 1, search.length / 2), progress, done)

    shapes = jax.eval_shape(lambda: _costs(problem, start, signal))
    costs, still = jax.tree.map(jnp.zeros_like, (shapes, start))
    zero = jnp.zeros((), signal.dtype)
    search = _Search(
        _Step(local, costs, still, duals, zero), jnp.int32(-1), zero, zero, jnp.array(False)
    )
    step, steps, _, progress, _ = lax.while_loop(lambda x: ~x.done, attempt, search)

    checked = (step.local.at, step.local.data_gradient, step.costs, step.promised)
    finite = jnp.all(jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(checked)]))
    status = first_failure(
        (jnp.isinf(problem.likelihood.data).any(), Status.INFINITE_DATA),
        (~problem.likelihood.measured.any(), Status.NO_SIGNAL),
        (~finite, Status.NUMERICAL_FAILURE),
        (_at_a_corner(problem, step.local, step.duals), Status.NOT_CONVERGED),
        (
            ~(progress <= jnp.maximum(solver.tolerance, _GOOD_ENOUGH) * entries),
            Status.NOT_CONVERGED,
        ),
    )
    return Outcome(step.local, step.duals, steps, status)
