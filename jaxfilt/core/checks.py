"""Checks on a model's shapes and covariances. Each message names the part at fault."""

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
    if array.shape != shape:
        raise InputError(f"{source} has shape {array.shape}; it must be {shape}.", "model")
    return array


def as_transition(method: Callable[[Array], Any]) -> Callable[[Array], Float[Array, " n"]]:
    return lambda state: shaped(method(state), state.shape, "What transition returns")


def as_observation(method: Callable[[Array], Any]) -> Callable[[Array], Float[Array, " m"]]:
    def observe(state: Array) -> Array:
        seen = jnp.asarray(method(state))
        return shaped(seen if seen.ndim else seen[None], (seen.size,), "What observe returns")

    return observe


def is_invalid_covariance(matrix: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether it is clearly asymmetric or has a negative eigenvalue. NaN is neither."""
    matrix = lax.stop_gradient(matrix.astype(jnp.result_type(matrix, float)))
    variances, size = diagonal(matrix), len(matrix)
    negative = jnp.any(variances < 0)
    if size == 1:
        return negative
    scale = lax.rsqrt(jnp.maximum(variances, jnp.finfo(matrix.dtype).tiny))
    itself = jnp.eye(size, dtype=bool)
    correlations = jnp.where(itself, 0, scale[:, None] * matrix * scale)
    wrong = (jnp.abs(correlations - correlations.T) > _SLACK) | (jnp.abs(correlations) > 1 + _SLACK)

    def indefinite() -> Array:
        return jnp.any(factorise(jnp.where(itself, 1 + _SLACK, correlations)).pivots < 0)

    if size <= LARGEST_BY_HAND:
        return negative | jnp.any(wrong) | indefinite()
    # A large one is often diagonal.
    return negative | jnp.any(wrong) | lax.cond(jnp.any(correlations), indefinite, lambda: False)


def _check_covariance(given: Any, name: str) -> None:
    matrix = np.asarray(given, float)
    if matrix.ndim != 2 or matrix.shape != 2 * matrix.shape[:1] or not np.isfinite(matrix).all():
        return  # the run names a shape, and flags NaN
    spreads = np.sqrt(np.abs(np.diag(matrix)))
    bound = np.outer(spreads, spreads)
    if np.any(np.abs(matrix - matrix.T) > _SLACK * bound):
        raise InputError(f"{name} is not symmetric. Give a covariance, not its root.", "model")
    scale = np.where(spreads > 0, spreads, 1)
    if np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0] < -_SLACK:
        raise InputError(
            f"{name} is not positive semi-definite: it gives a negative variance.", "model"
        )


def check_matrices(model: Any) -> None:
    """Refuses a `LinearModel` whose numbers are at hand. Any other model gets a status."""
    if type(model) is LinearModel:
        named = {"The prior's covariance": model.prior[1], "Q": model.Q, "R": model.R}
        for name, matrix in named.items():
            if not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(matrix)):
                _check_covariance(matrix, name)
