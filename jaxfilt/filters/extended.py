"""The extended Kalman filter of first or second order, with optional adaptive forgetting."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilt.core.models import Gaussian
from jaxfilt.core.numerics.linalg import diagonal
from jaxfilt.filters.gaussian import Forgetting, GaussianFilter, linearise
from jaxfilt.filters.update import Linearisation


class _Window(NamedTuple):
    squares: Float[Array, " window-1"]  # of the latest innovations, newest first
    frames: Float[Array, ""]  # measured so far


def _forgetting_factor(
    window: _Window, forecast: Gaussian, value: Float[Array, " m"]
) -> tuple[Float[Array, ""], _Window]:
    """max(1, ln(seen / forecast innovation variance)). A missing frame changes nothing."""
    measured = value == value
    any_measured = jnp.any(measured)
    square = jnp.sum(jnp.where(measured, value - forecast.mean, 0) ** 2)
    squares = jnp.concatenate([square[None], window.squares])
    count = jnp.where(any_measured, window.frames + 1, window.frames)
    seen = jnp.where(count < len(squares), square, jnp.sum(squares) / len(squares))
    expected = jnp.sum(jnp.where(measured, diagonal(forecast.covariance), 0))
    ratio = jnp.where(any_measured, seen, 0) / jnp.where(any_measured, expected, 1)
    factor = jnp.log(jnp.where(ratio > jnp.e, ratio, jnp.e))
    return factor, _Window(jnp.where(any_measured, squares[:-1], window.squares), count)


class ExtendedKalmanFilter(GaussianFilter):
    """Linearises the model about the current estimate, by automatic differentiation.

    Attributes:
        order: 1, or 2 to add the Hessians' share of the mean and covariance.
        window: Makes the filter adaptive (AEKF): when the innovations of this many frames are
            far larger than forecast, the past is forgotten faster. Cheng et al. use 7.
        square_root: Keep factors of the covariance, for a prior that is wide for the precision.
    """

    order: int = eqx.field(default=1, static=True)
    window: int | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        if self.order not in (1, 2):
            raise ValueError(f"order must be 1 or 2, not {self.order}.")
        if self.window is not None and self.window < 1:
            raise ValueError(f"window must be at least 1, or None, not {self.window}.")

    def linearise(self, function: Callable[[Array], Array], belief: Gaussian) -> Linearisation:
        return linearise(function, belief, self.order)

    def _first_memory(self, zero: Float[Array, ""]) -> _Window | None:
        return None if self.window is None else _Window(jnp.full(self.window - 1, zero), zero)

    @property
    def _forgetting(self) -> Forgetting | None:
        return None if self.window is None else _forgetting_factor
