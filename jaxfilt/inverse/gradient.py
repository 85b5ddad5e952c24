"""The MAP estimate's derivatives, from the condition that the cost's gradient is zero there.

They take one linear solve with the true Hessian, whatever the number of steps that found it.
"""

from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxfilt.core.numerics.conjugate import conjugate_gradients
from jaxfilt.core.numerics.linalg import matmul
from jaxfilt.inverse.curvature import curvatures, zero_duals
from jaxfilt.inverse.linear_solvers import LinearSolver
from jaxfilt.inverse.linearised import Linearised, linearise, pinned, precision_at
from jaxfilt.inverse.problem import Point, Problem, mean_of, signal_at
from jaxfilt.runtime.compiler.implicit import with_derivative

_MOST_STEPS = 2000
_WORST_RESIDUAL = 0.02  # beyond it the derivative is NaN, as a wrong one would go unnoticed


def _cost_gradient(problem: Problem, at: Point) -> Point:
    def mean(at: Point) -> Array:
        return mean_of(problem, signal_at(problem, at.state), at.unknown_input)

    expected, back = jax.vjp(mean, at)
    likelihood = problem.likelihood
    [of_data] = back(-likelihood.precision(expected) * likelihood.residual(expected))
    return of_data._replace(state=of_data.state + jax.grad(lambda x: problem.prior(x))(at.state))


def _tangent(local: Linearised, given: Any, changes: Any) -> Linearised:
    (problem, start, linear_solver), (problem_change, start_change, _) = given, changes
    at = local.at
    models = curvatures(problem.prior, at.state, zero_duals(problem.prior, at.state), trust=1.0)
    precision, gradient = precision_at(problem, local, models)
    at_low, at_high = pinned(problem, at.state, gradient)

    def held(problem: Problem, start: Float[Array, "*n"]) -> Point:
        low, high = problem.constraint.limits()
        state = jnp.where(at_low, low, jnp.where(at_high, high, at.state))
        return at._replace(state=jnp.where(problem.support, state, start))

    def condition(problem: Problem, start: Array) -> tuple[Point, Point]:
        return (point := held(problem, start)), _cost_gradient(problem, point)

    _, (forced, force) = _jvp(condition, (problem, start), (problem_change, start_change))
    free = ravel_pytree(Point(precision.diagonal > 0, jnp.ones(at.unknown_input.shape, bool)))[0]
    right, unravel = ravel_pytree(force)
    hessian = jax.linearize(lambda x: _cost_gradient(problem, x), at)[1]
    on_state = linear_solver.preconditioner(precision)

    def times(x: Array) -> Array:
        return jnp.where(free, ravel_pytree(hessian(unravel(jnp.where(free, x, 0))))[0], 0)

    def precondition(x: Array) -> Array:
        state, inputs = unravel(x)
        return ravel_pytree((on_state(state), matmul(local.input_covariance, inputs)))[0]

    def divide(times: Any, right: Array) -> Array:
        tolerance = jnp.finfo(right.dtype).eps ** 0.5
        x, left = conjugate_gradients(times, precondition, right, _MOST_STEPS, tolerance)
        return jnp.where(jnp.any(right != 0), jnp.where(left < _WORST_RESIDUAL, x, jnp.nan), 0)

    solved = lax.custom_linear_solve(times, jnp.where(free, -right, 0), divide, symmetric=True)
    change = jax.tree.map(jnp.add, forced, unravel(jnp.where(free, solved, 0)))
    return _jvp(linearise, (problem, at), (problem_change, change))[1]


def _jvp(function: Any, arguments: tuple[Any, ...], changes: tuple[Any, ...]) -> tuple[Any, Any]:
    """`jax.jvp`, where a change of None holds that leaf, and spares the work for it."""
    leaves, structure = jax.tree.flatten(arguments)
    moves = cast(Any, structure).flatten_up_to(changes)
    moving = [k for k, x in enumerate(moves) if x is not None]

    def of_moving(*values: Array) -> Any:
        new = dict(enumerate(leaves)) | dict(zip(moving, values, strict=True))
        return function(*jax.tree.unflatten(structure, new.values()))

    return jax.jvp(of_moving, [leaves[k] for k in moving], [moves[k] for k in moving])


def with_implicit_gradient(
    local: Linearised, problem: Problem, start: Float[Array, "*n"], linear_solver: LinearSolver
) -> Linearised:
    """`start` matters only outside the support."""
    return with_derivative(local, (problem, start, linear_solver), _tangent)
