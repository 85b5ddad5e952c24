"""The posterior's variance, by perturb-and-MAP samples from its Laplace approximation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxfilt.core.arguments import floats, whole_number
from jaxfilt.core.numerics.probes import random_signs
from jaxfilt.core.tracing import is_traced, safe_sqrt, to_host
from jaxfilt.inverse.curvature import curvatures, zero_duals
from jaxfilt.inverse.linear_solvers import ConjugateGradients, LinearSolver, divide
from jaxfilt.inverse.linearised import Linearised, Precision, measurement
from jaxfilt.inverse.problem import Problem, with_closures
from jaxfilt.inverse.solution import MapEstimate
from jaxfilt.runtime.executor import Executor
from jaxfilt.runtime.kernels import kernel, large_kernel

_REFINEMENTS = 9


@large_kernel
def _posterior_precision(problem: Problem, local: Linearised) -> Precision:
    """Each term is taken at its features' expected squares, and not at their most likely ones.

    A prior that keeps edges pins small differences to zero, but is not as sure of them as that.
    """
    state, constraint = local.at.state, problem.constraint
    zero = jnp.zeros_like(state)
    stiffness = constraint.posterior_stiffness(
        constraint.stiffness(state, local.data_gradient, zero, zero)
    )
    majorisers = curvatures(problem.prior, state, zero_duals(problem.prior, state))

    def refine(_: Array, last: tuple[Any, Array]) -> tuple[Any, Array]:
        variance = jnp.where(last[1] > 0, 1 / jnp.where(last[1] > 0, last[1], 1), 0)
        weights = [x.expected_weights(variance) for x in majorisers]
        diagonals = (x.with_weights(w).diagonal() for x, w in zip(majorisers, weights, strict=True))
        return weights, sum(diagonals, local.information + stiffness)

    shapes = jax.eval_shape(lambda: [x.expected_weights(zero) for x in majorisers])
    weights, diagonal = lax.fori_loop(
        0, _REFINEMENTS, refine, (jax.tree.map(jnp.zeros_like, shapes), zero)
    )
    models = [x.with_weights(w) for x, w in zip(majorisers, weights, strict=True)]
    return Precision(problem, local, models, stiffness, problem.support * diagonal)


@large_kernel
def _perturbation(
    precision: Precision, seed: Int[ArrayLike, ""], number: Int[ArrayLike, ""]
) -> Float[Array, "*n"]:
    """Its covariance is the precision, so dividing by that gives a sample of the state's error."""
    problem, local, models, stiffness, _ = precision
    _, weight, transposed = measurement(problem, local, sketched=True)
    like = weight.precision, stiffness, zero_duals(problem.prior, local.at.state)
    of_data, of_bounds, of_terms = random_signs(like, seed, number)
    right = transposed(weight.noise(of_data)) + safe_sqrt(stiffness) * of_bounds
    return sum((x.root(signs) for x, signs in zip(models, of_terms, strict=True)), right)


@kernel
def _of_image(precision: Precision, variance: Float[Array, "*n"]) -> Float[Array, "*n"]:
    problem, state = precision.problem, precision.local.at.state
    # Neither the data nor the prior say anything of an entry that is free but has no curvature.
    unseen = problem.support & ~(precision.diagonal > 0)
    return jnp.where(unseen, jnp.inf, problem.constraint.variance(state, variance))


def posterior_variance(
    problem: Problem,
    estimate: MapEstimate,
    samples: int = 32,
    *,
    seed: int = 0,
    linear_solver: LinearSolver | None = None,
    executor: Executor | None = None,
) -> Float[Array, "*n"]:
    """The variance of each entry of the image. It works under `jit`, `vmap` and `grad`.

    It is that of a Gaussian about the estimate. So it includes what the prior may have smoothed
    away, but neither other optima nor errors of the forward model. `Bounds` do not narrow it.

    Args:
        problem: What was solved.
        estimate: From `solve`.
        samples: Each takes a linear solve. The result's relative error is √(2 / samples).
        seed: Of the samples.
        linear_solver: `ConjugateGradients(500, 0.005)` by default. One that stops early misses the
            least certain directions, and so gives too small a variance. One that can give the
            variance exactly does so, and no sample is drawn.
        executor: Outside `jit`, its threads share the samples. Without one, they come in turn.
    """
    numbers = np.arange(whole_number(samples, "samples"), dtype=np.uint32)
    problem = with_closures(problem, estimate.image.shape)
    solver = ConjugateGradients(500, 0.005) if linear_solver is None else linear_solver
    if (exact := solver.exact_variance(problem, estimate._local.at.state)) is not None:
        return exact
    precision = _posterior_precision(problem, estimate._local)
    zero = floats(np.zeros(estimate.image.shape))

    def squared_error(number: Any) -> Any:
        right = _perturbation(precision, np.array(seed, np.uint32), number)
        return to_host(divide(solver, precision, right, zero)) ** 2

    if is_traced(precision):
        total = lax.scan(lambda total, k: (total + squared_error(k), None), zero, numbers)[0]
    else:
        total = sum((executor.each if executor else map)(squared_error, map(np.array, numbers)))
    return _of_image(precision, total / samples)
