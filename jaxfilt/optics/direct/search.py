"""The way to the MAP estimate, in rounds that each factor the problem once.

The built-in prior is not convex. So the first rounds take one Gauss-Newton step each, under the
scales and powers that tuning went through, and the edges form where the data at hand put them. The
last of those costs is then minimised. Only it enters the gradient.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Int

from jaxfilt.core.arguments import floats
from jaxfilt.core.constraints import with_fields
from jaxfilt.core.objectives import Values
from jaxfilt.core.status import Status
from jaxfilt.core.tracing import entry, is_traced, namespace, to_host, under_jit
from jaxfilt.core.tuning import tune
from jaxfilt.inverse import DataSpaceSolver, GaussNewton, MapEstimate, Problem, solve
from jaxfilt.inverse.evidence import NOISE, WHITENING, MarginalLikelihood, advance
from jaxfilt.inverse.solution import with_gradient
from jaxfilt.optics.constants import POWERS
from jaxfilt.optics.direct.model import State
from jaxfilt.runtime.chunks import in_background
from jaxfilt.runtime.kernels import blank_result

_STEPS = 15  # of Gauss-Newton in a round, once the cost is fixed
_MOST_ROUNDS = 20  # of those
_AT_REST = 1e-3  # a change of the logs in a round; float64's tolerance may take longer than this


class Continuation(NamedTuple):
    """The problem's fields in each round, along their first axis."""

    fields: Values
    degrees_of_freedom: float | None  # of the maps, at the end

    @property
    def rounds(self) -> int:
        return len(self.fields[NOISE])

    def at(self, problem: Problem, number: Any) -> Problem:
        own = {name: entry(floats(x), number) for name, x in self.fields.items()}
        return with_fields(problem, {name: floats(x) for name, x in own.items()})


def fixed_cost(noise_variance: Any = 1.0) -> Continuation:
    """For a prior that has nothing to tune."""
    return Continuation({NOISE: np.array([noise_variance])}, None)


class Search(NamedTuple):
    rounds: Int[Any, ""]
    state: State
    steps: Int[Any, ""]
    status: Int[Any, ""]
    settled: Bool[Any, ""]


def begun(state: State, rounds: int = 0) -> Search:
    count = np.array(rounds, np.int32)
    return Search(count, floats(state), count, np.array(0, np.int32), np.array(False))


def _compile_solver(problem: Problem, state: State) -> None:
    """On blank factors, while the true ones compile."""
    blank = blank_result(DataSpaceSolver, problem, state)
    solve(problem, state, GaussNewton(0, linear_solver=blank))


def tuned(
    problem: Problem, start: State, progress: Callable[[int, int], None] | None
) -> tuple[Continuation, Search]:
    """The scales by marginal likelihood, and the search as far as that took it."""
    in_background(lambda: _compile_solver(problem, floats(start)))
    objective = MarginalLikelihood(floats(start), POWERS)
    tune(objective, problem, trainable={WHITENING: "real", NOISE: "positive"}, progress=progress)
    fields = jax.tree.map(lambda *x: np.stack(x), *objective.rounds)
    path = Continuation(fields, objective.degrees_of_freedom)
    return path, begun(objective.image, path.rounds)


def _round(problem: Problem, path: Continuation, now: Search) -> tuple[Search, Any]:
    xp, fixed = namespace(now), now.rounds >= path.rounds
    problem = path.at(problem, xp.minimum(now.rounds, path.rounds - 1))
    estimate, solver = advance(problem, now.state, xp.where(fixed, _STEPS, 1).astype(np.int32))
    state, steps, status = to_host((estimate.image, estimate.steps, estimate.status))
    # A stale factorisation may stall the steps, so only a round that begins there counts.
    settled = fixed & (steps <= 2)
    moving = xp.abs(state - now.state).max() > _AT_REST
    status = xp.where(~settled & moving, np.int32(Status.NOT_CONVERGED), status)
    return Search(now.rounds + 1, state, now.steps + steps, status, settled), (estimate, solver)


def finished(
    problem: Problem, path: Continuation, now: Search
) -> tuple[Problem, MapEstimate, DataSpaceSolver]:
    """The last problem, its estimate with the whole search's steps and status, and its solver."""
    arrays, rest = eqx.partition(problem, eqx.is_array)
    held = eqx.combine(lax.stop_gradient(arrays) if is_traced(arrays) else arrays, rest)

    def unfinished(pair: tuple[Search, Any]) -> Any:
        return ~pair[0].settled & (pair[0].rounds < path.rounds + _MOST_ROUNDS)

    def step(pair: tuple[Search, Any]) -> tuple[Search, Any]:
        return _round(held, path, pair[0])

    pair: Any = now, None
    if is_traced(held) or under_jit():
        pair = now, jax.tree.map(jnp.zeros_like, jax.eval_shape(step, pair)[1])
        pair = lax.while_loop(unfinished, step, pair)
    else:  # the same kernels as in tuning, which are compiled already
        while unfinished(pair):
            pair = step(pair)
    now, (estimate, solver) = pair
    estimate = eqx.tree_at(lambda x: (x.steps, x.status), estimate, (now.steps, now.status))
    problem = path.at(problem, path.rounds - 1)
    if is_traced(problem):
        estimate = with_gradient(problem, estimate, solver)
    return problem, estimate, solver
