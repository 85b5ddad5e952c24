"""The unknown-input filter in information form, for a large linear system that does not move."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxfilt.core.arguments import masked_as_nan
from jaxfilt.core.numerics.conjugate import conjugate_gradients, jacobi
from jaxfilt.core.numerics.linalg import matmul
from jaxfilt.core.numerics.probes import random_signs
from jaxfilt.core.operators import Diagonal, LinearOperator, as_operator, broadcasts
from jaxfilt.core.status import Status, first_failure
from jaxfilt.errors import InputError
from jaxfilt.filters.weight import Weight, check_rank, gram_matrix, pseudo_inverse
from jaxfilt.filters.weight import independent as full_rank
from jaxfilt.runtime.kernels import kernel

_TOGETHER = 8  # solves that share each pass over the operator
_PROBES = 16  # for the diagonal that preconditions them
_SAMPLE_TOLERANCE = 1e-3


class StaticEstimate(eqx.Module):
    """The state after all frames, and the input of the last one. Without samples, no variances."""

    mean: Float[Array, "*n"]
    variance: Float[Array, "*n"] | None
    unknown_input: Float[Array, " p"]
    input_covariance: Float[Array, "p p"] | None
    status: Int[Array, ""]


class _Posterior(eqx.Module):
    system: LinearOperator
    prior_root: LinearOperator
    input_matrix: LinearOperator | None
    precision: Float[Array, "frames *m"]
    input_covariance: Float[Array, "frames p p"]

    def weight(self, precision: Array, covariance: Array) -> Weight:
        return Weight(precision, lambda u: _columns(self.input_matrix, u, precision), covariance)

    def summed(self, each: Any, *by_frame: Array) -> Float[Array, "*n"]:
        """Gᵀ of the sum over frames of each(W, ...)."""
        terms = jax.vmap(lambda r, c, *rest: each(self.weight(r, c), *rest))
        return self.system.T(terms(self.precision, self.input_covariance, *by_frame).sum(0))

    def times(self, x: Float[Array, "*n"]) -> Float[Array, "*n"]:
        seen = self.system(x)
        return self.summed(lambda weight: weight(seen)) + self.prior_root.T(self.prior_root(x))

    def perturbation(self, seed: ArrayLike, number: ArrayLike) -> Float[Array, "*n"]:
        """A sample whose covariance is the posterior's precision."""
        like = jnp.zeros(self.prior_root.output_shape), self.precision
        of_prior, of_data = random_signs(like, seed, number)
        return self.prior_root.T(of_prior) + self.summed(Weight.noise, of_data)


def _columns(input_matrix: LinearOperator | None, u: Array, like: Array) -> Array:
    return jnp.zeros_like(like) if input_matrix is None else input_matrix(u).reshape(like.shape)


@kernel
def _grams(input_matrix: LinearOperator | None, precision: Array) -> Float[Array, "frames p p"]:
    inputs = 0 if input_matrix is None else input_matrix.input_shape[0]
    return lax.map(
        lambda r: gram_matrix(r, lambda u: _columns(input_matrix, u, r), inputs), precision
    )


@kernel
def _estimate(
    operators: tuple[Any, ...],
    values: Array,
    precision: Array,
    grams: Array,
    start: Array,
    seed: Int[ArrayLike, ""],
    samples: int,
    steps: int,
    tolerance: float,
) -> StaticEstimate:
    system, prior_root, input_matrix = operators
    covariances = jax.vmap(pseudo_inverse)(grams)
    posterior = _Posterior(system, prior_root, input_matrix, precision, covariances)
    perturbation = functools.partial(posterior.perturbation, seed)
    numbers = np.arange(_PROBES + samples)
    diagonal = lax.stop_gradient(jnp.mean(jax.vmap(perturbation)(numbers[:_PROBES]) ** 2, 0))
    # Few probes scatter, and an entry that is far too small would slow the whole solve.
    diagonal = jnp.maximum(diagonal, jnp.median(diagonal) / 100)

    def solve(right: Array, tolerance: float) -> tuple[Array, Array]:
        def solver(times: Any, b: Array) -> tuple[Array, Array]:
            return conjugate_gradients(times, jacobi(diagonal), b, steps, tolerance)

        return lax.custom_linear_solve(posterior.times, right, solver, symmetric=True, has_aux=True)

    values = jnp.where(precision > 0, values, 0)
    change, left = solve(posterior.summed(Weight.__call__, values - system(start)), tolerance)
    mean, last = start + change, posterior.weight(precision[-1], covariances[-1])
    variance = input_covariance = None
    unfinished, loose = left > tolerance, max(tolerance, _SAMPLE_TOLERANCE)
    if samples:
        errors, lefts = lax.map(
            lambda number: solve(perturbation(number), loose),
            numbers[_PROBES:],
            batch_size=math.gcd(samples, _TOGETHER),
        )
        variance, unfinished = jnp.mean(errors**2, 0), unfinished | jnp.any(lefts > loose)
        shifts = jax.vmap(last.unknown_input)(system(errors))
        input_covariance = last.input_covariance + matmul(shifts.T, shifts) / samples
    status = first_failure(
        (~jnp.any(precision > 0), Status.TOO_FEW_FRAMES),
        (jnp.any(jnp.isinf(values)), Status.INFINITE_DATA),
        (grams.size > 0 and ~full_rank(grams.sum(0)), Status.NUMERICAL_FAILURE),
        (~jnp.all(jnp.isfinite(mean)) | jnp.isnan(left), Status.NUMERICAL_FAILURE),
        (unfinished, Status.NOT_CONVERGED),
    )
    unknown_input = last.unknown_input(values[-1] - system(mean))
    if grams.size:  # the last frame may lack the entries that would fix its input
        unknown_input = jnp.where(full_rank(grams[-1]), unknown_input, jnp.nan)
    return StaticEstimate(mean, variance, unknown_input, input_covariance, status)


def _broadcast(value: ArrayLike, shape: tuple[int, ...], name: str) -> Array:
    array = jnp.asarray(value, float)
    if not broadcasts(array.shape, shape):
        raise InputError(f"{name} has shape {array.shape}, which does not fit {shape}.", name)
    return jnp.broadcast_to(array, shape)


def _positive(value: ArrayLike, shape: tuple[int, ...], name: str, used: Any = True) -> Array:
    array = _broadcast(value, shape, name)
    wrong = jnp.any(used & ~(array > 0))
    if not isinstance(wrong, jax.core.Tracer) and wrong:
        raise InputError(f"{name} must be positive. For counts, try maximum(counts, 1).", name)
    return array


def run_information(
    system: Any,
    observations: Float[ArrayLike, "*frames_then_m"],
    noise_variance: Float[ArrayLike, "..."],
    *,
    prior_mean: Float[ArrayLike, "..."] = 0.0,
    prior_variance: Float[ArrayLike, "..."] | None = None,
    prior_root: Any = None,
    input_matrix: Any = None,
    samples: int = 64,
    max_steps: int = 2000,
    tolerance: float | None = None,
    seed: int = 0,
) -> StaticEstimate:
    """Estimate x from frames y = G x + Q u + noise, with a new unknown u in each.

    It gives what `UnknownInputFilter` does, but forms no matrix over the state or the measurement.
    It works under `jit` and `grad`.

    Args:
        system: G, as a `LinearOperator`, an array or a SciPy sparse matrix.
        observations: One frame in the shape of G's output, or many along a leading axis. NaN marks
            an entry as missing.
        noise_variance: The diagonal of R, broadcast to the observations.
        prior_mean: The state before any frame.
        prior_variance: The diagonal of P0.
        prior_root: In its place, a matrix or operator D with P0⁻¹ = DᵀD, such as differences.
        input_matrix: Q, with a row for each entry of a frame. Without it, this is Kalman's filter.
        samples: Perturb-and-MAP samples for the variances, whose relative error is √(2 / samples).
        max_steps: Of conjugate gradients.
        tolerance: Their relative residual; by default near the rounding error.
        seed: Of the samples.

    Raises:
        InputError: Shapes do not fit, a variance is not positive, or Q is rank-deficient.
    """
    system, values = as_operator(system), jnp.asarray(masked_as_nan(observations), float)
    shape = system.output_shape
    if shape not in (values.shape, values.shape[1:]) or not values.size:
        raise InputError(f"Observations have shape {values.shape}, but a frame has {shape}.")
    if (prior_variance is None) == (prior_root is None):
        raise InputError("Give either prior_variance or prior_root.")
    if samples < 0:
        raise InputError(f"samples must be 0 or more, not {samples}.", "samples")
    if prior_variance is not None:
        variance = _positive(prior_variance, system.input_shape, "prior_variance")
        prior_root = Diagonal(lax.rsqrt(variance))
    prior_root = as_operator(prior_root, input_shape=system.input_shape)
    if input_matrix is not None:
        input_matrix = as_operator(input_matrix, output_shape=shape)
    measured = values == values
    noise = _positive(noise_variance, values.shape, "noise_variance", measured)
    precision = (1 / jnp.where(measured, noise, jnp.inf)).reshape(-1, *shape)
    grams = _grams(input_matrix, precision)
    check_rank(grams.sum(0), "input_matrix")
    return _estimate(
        (system, prior_root, input_matrix),
        values.reshape(precision.shape),
        precision,
        grams,
        _broadcast(prior_mean, system.input_shape, "prior_mean"),
        jnp.asarray(seed % 2**32, jnp.uint32),
        samples,
        max_steps,
        10 * float(jnp.finfo(jnp.result_type(float)).eps) if tolerance is None else tolerance,
    )
