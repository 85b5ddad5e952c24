"""Checks on a model's shapes and covariances. Each message names the part at fault."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilt.core.linalg import LARGEST_BY_HAND, diagonal, factorise
from jaxfilt.core.models import Gaussian, LinearModel
from jaxfilt.errors import InputError

# In correlations. A covariance typed with four digits, or computed in float32, stays within it.
_SLACK = 1e-3
_SOLVER_ERROR = 1e-10  # of the largest variance: a stationary covariance has such traces for zeros


def as_gaussian(given: Any, source: str) -> Gaussian:
    """What the model's method of that name returned, in floating point."""
    mean, covariance = (jnp.asarray(x, jnp.result_type(jnp.asarray(x), float)) for x in given)
    if mean.ndim != 1 or covariance.shape != 2 * mean.shape:
        raise InputError(
            f"The {source} mean has shape {mean.shape} and its covariance {covariance.shape}; "
            "they must be (n,) and (n, n).",
            "model",
        )
    return Gaussian(mean, covariance)


def shaped(value: Any, shape: tuple[int, ...], source: str) -> Array:
    """What the model's method of that name returned."""
    array = jnp.asarray(value)
    if array.size == math.prod(shape) == 1 or (isinstance(value, int | float) and value == 0):
        return jnp.broadcast_to(array.ravel()[0], shape)
    if array.shape != shape:
        raise InputError(f"{source} has shape {array.shape}; it must be {shape}.", "model")
    return array


def as_transition(method: Callable[[Array], Any]) -> Callable[[Array], Float[Array, " n"]]:
    return lambda state: shaped(method(state), state.shape, "What transition returns")


def as_observation(method: Callable[[Array], Any]) -> Callable[[Array], Float[Array, " m"]]:
    def observe(state: Array) -> Array:
        seen = jnp.asarray(method(state))
        return shaped(seen, (seen.size,), "What observe returns")

    return observe


def is_invalid_covariance(
    matrix: Float[Array, "n n"], beside: Float[Array, "#n"] | None = None
) -> Bool[Array, ""]:
    """Whether it is clearly asymmetric or has a negative eigenvalue. NaN is neither.

    A fault that is slight `beside` some variances passes: Q = P - A P Aᵀ has the rounding of P.
    """
    matrix = lax.stop_gradient(matrix.astype(jnp.result_type(matrix, float)))
    alone = _is_invalid(matrix, diagonal(matrix))
    if beside is None:
        return alone
    # Where the first test is on constants, the unroller drops the second.
    return jnp.where(alone, _is_invalid(matrix, jnp.maximum(diagonal(matrix), beside)), False)


def is_invalid_start(covariance: Float[Array, "n n"]) -> Bool[Array, ""]:
    return is_invalid_covariance(covariance, _SOLVER_ERROR * jnp.max(diagonal(covariance)))


def _is_invalid(matrix: Float[Array, "n n"], sizes: Float[Array, " n"]) -> Bool[Array, ""]:
    variances = diagonal(matrix) + _SLACK * sizes
    negative = jnp.any(variances < 0)
    if len(matrix) == 1:
        return negative

    def correlations(variances: Array) -> Array:
        scale = lax.rsqrt(jnp.maximum(variances, jnp.finfo(matrix.dtype).tiny))
        return jnp.where(jnp.eye(len(matrix), dtype=bool), 0, scale[:, None] * matrix * scale)

    def indefinite() -> Array:
        return jnp.any(factorise(widened + jnp.eye(len(matrix), dtype=matrix.dtype)).pivots < 0)

    plain, widened = correlations(sizes), correlations(variances)
    wrong = negative | jnp.any((jnp.abs(plain - plain.T) > _SLACK) | (jnp.abs(widened) > 1))
    if len(matrix) <= LARGEST_BY_HAND:
        return wrong | indefinite()
    return wrong | lax.cond(jnp.any(plain), indefinite, lambda: False)  # it is often diagonal


def _check_covariance(matrix: np.ndarray, name: str, beside: np.ndarray | float) -> None:
    spreads = np.sqrt(np.maximum(np.abs(np.diag(matrix)), beside))
    scale = np.where(spreads > 0, spreads, 1)
    scaled = matrix / np.outer(scale, scale)
    if np.any(np.abs(scaled - scaled.T) > _SLACK):
        raise InputError(f"{name} is not symmetric. Give a covariance, not its root.", "model")
    if np.linalg.eigvalsh(scaled)[0] < -_SLACK:
        raise InputError(
            f"{name} is not positive semi-definite: it gives a negative variance.", "model"
        )


def check_matrices(model: Any) -> None:
    """Refuses a `LinearModel` whose numbers are at hand. Any other model gets a status."""
    if type(model) is not LinearModel:
        return
    given = model.prior[1], model.Q, model.R
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(given)):
        return
    P, Q, R = matrices = [np.asarray(x, float) for x in given]
    square = all(x.ndim == 2 and len(x) == x.shape[1] > 0 for x in matrices)
    # The run names a shape, and flags NaN.
    if square and P.shape == Q.shape and all(np.isfinite(x).all() for x in matrices):
        _check_covariance(P, "The prior's covariance", _SOLVER_ERROR * P.max())
        _check_covariance(Q, "Q", np.diag(P))
        _check_covariance(R, "R", 0)
