"""The MAP estimate of a problem."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxfilt.core.arguments import floats
from jaxfilt.core.operators import broadcasts
from jaxfilt.errors import InputError
from jaxfilt.inverse.curvature import zero_duals
from jaxfilt.inverse.gauss_newton import GaussNewton, minimise
from jaxfilt.inverse.gradient import with_implicit_gradient
from jaxfilt.inverse.linear_solvers import LinearSolver
from jaxfilt.inverse.linearised import Linearised
from jaxfilt.inverse.problem import Point, Problem, input_size, mean_of, with_closures
from jaxfilt.runtime.guarded import without_gradient
from jaxfilt.runtime.kernels import blank_result, kernel, large_kernel


class MapEstimate(eqx.Module):
    """What `solve` found.

    Attributes:
        image: The MAP estimate.
        expected: The mean of the data there, with the background and the unknown input.
        unknown_input: The estimate of u, which is empty without an input matrix.
        status: A `Status`; 0 is good. After `NOT_CONVERGED`, allow more steps or pass this as the
            start. The gradients hold only at the optimum.
        steps: How many were taken.
    """

    image: Float[Array, "*n"]
    expected: Float[Array, "*m"]
    unknown_input: Float[Array, " p"]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    _local: Linearised
    _duals: list[Array]


def _estimate(
    problem: Problem, local: Linearised, duals: list[Array], steps: Array, status: Array
) -> MapEstimate:
    state, inputs = local.at
    expected = mean_of(problem, local.signal, inputs)
    return MapEstimate(
        problem.constraint.image(state), expected, inputs, status, steps, local, duals
    )


@large_kernel
def _solve(
    problem: Problem, local: Linearised, known: ArrayLike, duals: list[Array], solver: GaussNewton
) -> MapEstimate:
    """Unless `local` is `known`, it holds only the start: an image, and the unknown input."""
    state = jnp.where(known, local.at.state, problem.constraint.state(local.at.state))
    local = local._replace(at=local.at._replace(state=state))
    local, duals, steps, status = minimise(
        *without_gradient((problem, local, known, duals, solver))
    )
    local = with_implicit_gradient(local, problem, state, solver.linear_solver)
    return _estimate(problem, local, duals, steps, status)


@kernel
def with_gradient(problem: Problem, found: MapEstimate, linear_solver: LinearSolver) -> MapEstimate:
    """For an estimate of this problem that was found with the gradient stopped."""
    local = with_implicit_gradient(found._local, problem, found._local.at.state, linear_solver)
    return _estimate(problem, local, found._duals, found.steps, found.status)


def _zero_duals(problem: Problem, image: Array) -> list[Array]:
    return zero_duals(problem.prior, jnp.asarray(image, float))


def solve(
    problem: Problem,
    start: Float[ArrayLike, "*n"] | MapEstimate,
    solver: GaussNewton | None = None,
    *,
    unknown_input: Float[ArrayLike, " p"] | None = None,
) -> MapEstimate:
    """Find a problem's MAP estimate. It works under `jit`, `vmap` and `grad`.

    Gradients reach every array of the problem, and whatever its functions close over. They are
    implicit, so they store no steps. Where the Hessian is too near singular for them, they are NaN.

    Args:
        problem: What to solve.
        start: The first image, which gives the shape. Or the estimate of a similar problem.
        solver: `GaussNewton()` by default.
        unknown_input: The first u; zero by default.

    Raises:
        InputError: Shapes do not fit together. A failure to converge is only a status.
    """
    warm = start if isinstance(start, MapEstimate) else None
    image = floats(start.image if isinstance(start, MapEstimate) else start)
    if not broadcasts(problem.support.shape, image.shape):
        raise InputError(
            f"The support has shape {problem.support.shape}, but the start has {image.shape}."
        )
    problem = with_closures(problem, image.shape)
    duals = blank_result(_zero_duals, problem, image)
    inputs = floats(np.zeros(input_size(problem)))
    if warm and [x.shape for x in warm._duals] == [x.shape for x in duals]:
        duals = [floats(x) for x in warm._duals]
    if warm and warm.unknown_input.shape == inputs.shape:
        inputs = floats(warm.unknown_input)
    if unknown_input is not None:
        if np.shape(unknown_input) != inputs.shape:
            raise InputError(f"unknown_input must have shape {inputs.shape}.", "unknown_input")
        inputs = floats(unknown_input)
    shapes = problem.likelihood.data.shape, 2 * inputs.shape, 2 * inputs.shape, *[image.shape] * 2
    blank: Any = (np.zeros(x, image.dtype) for x in shapes)
    solver = GaussNewton() if solver is None else solver
    return _solve(problem, Linearised(Point(image, inputs), *blank), np.array(False), duals, solver)


def continued(problem: Problem, estimate: MapEstimate, solver: GaussNewton) -> MapEstimate:
    """`solve` where only the prior's values have changed, so that the linearisation still holds."""
    return _solve(problem, estimate._local, np.array(True), estimate._duals, solver)


def blank_estimate(problem: Problem, start: Float[ArrayLike, "*n"]) -> MapEstimate:
    """All zeros. With it, what follows `solve` can compile in another thread while `solve` does."""
    return blank_result(solve, problem, floats(start))
