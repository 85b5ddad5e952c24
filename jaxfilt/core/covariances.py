"""Whether a model's covariances are any: in a kernel for a status, on the host for an error."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilt.core.layout import is_numbers
from jaxfilt.core.models import LinearModel
from jaxfilt.core.numerics.linalg import diagonal, factorise, is_correlated
from jaxfilt.errors import InputError
from jaxfilt.runtime.unroll import ARRAY_FORM, tracing_for

# In correlations. A covariance typed with four digits, or computed in float32, stays within it.
_SLACK = 1e-3
_SOLVER_ERROR = 1e-10  # of the largest variance: a stationary covariance has such traces for zeros


def is_invalid_covariance(
    matrix: Float[Array, "n n"],
    beside: Float[Array, "#n"] | None = None,
    among: Bool[Array, " n"] | None = None,
) -> Bool[Array, ""]:
    """Whether it is clearly asymmetric or has a negative eigenvalue. NaN is neither.

    A fault that is slight `beside` some variances passes: Q = P - A P Aᵀ has the rounding of P. So
    does one that is not `among` the chosen entries. Those two differ from voxel to voxel and frame
    to frame, and are looked at only if the matrix by itself is suspect, which is tested once.
    """
    matrix, beside = lax.stop_gradient((matrix.astype(jnp.result_type(matrix, float)), beside))
    variances = diagonal(matrix)
    below = variances < 0
    if beside is not None:
        below = beside < jnp.where(below, variances * (-1 / _SLACK), -jnp.inf)
    # Where the variances are constants, the first test folds the second away.
    negative = jnp.any(variances < 0) & jnp.any(below if among is None else below & among)
    if len(matrix) == 1:
        return negative
    suspect = _test_if(is_correlated(matrix), lambda: _is_invalid(matrix, variances, nan=True))

    def in_context() -> Array:
        part = matrix if among is None else jnp.where(among[:, None] & among, matrix, 0)
        sizes = diagonal(part) if beside is None else jnp.maximum(diagonal(part), beside)
        return _is_invalid(part, sizes)

    return negative | _test_if(suspect, in_context)


def is_invalid_start(covariance: Float[Array, "n n"]) -> Bool[Array, ""]:
    matrix = lax.stop_gradient(covariance.astype(jnp.result_type(covariance, float)))
    variances = diagonal(matrix)
    sizes = jnp.maximum(variances, _SOLVER_ERROR * jnp.max(variances))
    negative = jnp.any(variances + _SLACK * sizes < 0)
    return negative | _test_if(is_correlated(matrix), lambda: _is_invalid(matrix, sizes))


def _test_if(suspect: Bool[Array, ""], test: Callable[[], Array]) -> Bool[Array, ""]:
    """A test that rarely runs is kept in loops, which compile soonest."""
    with tracing_for(ARRAY_FORM):
        return lax.cond(suspect, test, lambda: False)


def _is_invalid(
    matrix: Float[Array, "n n"], sizes: Float[Array, " n"], nan: bool = False
) -> Bool[Array, ""]:
    """`nan` is the answer for a matrix that holds NaN, where a part of it may yet be invalid."""
    itself = jnp.eye(len(matrix), dtype=bool)
    variances = diagonal(matrix) + _SLACK * sizes

    def correlations(variances: Array) -> Array:
        scale = lax.rsqrt(jnp.maximum(variances, jnp.finfo(matrix.dtype).tiny))
        return jnp.where(itself, 1, scale[:, None] * matrix * scale)

    plain, widened = correlations(sizes), correlations(variances)
    wrong = (jnp.abs(plain - plain.T) > _SLACK) | (jnp.abs(widened) > 1)
    wrong |= (variances < 0) | (factorise(widened).pivots < 0)
    return jnp.any(wrong | jnp.isnan(matrix) if nan else wrong)


def _check_covariance(matrix: np.ndarray, name: str, beside: np.ndarray | float) -> None:
    variances = matrix.diagonal()
    if np.count_nonzero(matrix) == np.count_nonzero(variances > 0):  # as it mostly is
        return
    spreads = np.sqrt(np.maximum(np.abs(variances), beside))
    scale = np.where(spreads > 0, spreads, 1)
    scaled = matrix / np.outer(scale, scale)
    if np.any(np.abs(scaled - scaled.T) > _SLACK):
        raise InputError(f"{name} is not symmetric. Give a covariance, not its root.", "model")
    try:
        np.linalg.cholesky(scaled + _SLACK * np.eye(len(scaled)))
    except np.linalg.LinAlgError:
        raise InputError(
            f"{name} is not positive semi-definite: it gives a negative variance.", "model"
        ) from None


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
