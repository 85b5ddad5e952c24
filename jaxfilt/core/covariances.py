"""Whether a model's covariances are any: in a kernel for a status, on the host for an error."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilt.core.layout import is_numbers
from jaxfilt.core.linalg import LARGEST_BY_HAND, diagonal, factorise
from jaxfilt.core.models import LinearModel
from jaxfilt.errors import InputError

# In correlations. A covariance typed with four digits, or computed in float32, stays within it.
_SLACK = 1e-3
_SOLVER_ERROR = 1e-10  # of the largest variance: a stationary covariance has such traces for zeros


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
    if not (is_numbers(mean := model.prior[0]) or getattr(mean, "ndim", 0) == 1):
        return  # a pytree, whose covariances need not be matrices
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
