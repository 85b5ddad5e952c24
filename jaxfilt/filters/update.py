"""The measurement update of a Gaussian belief."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilt.core.covariances import is_invalid_covariance
from jaxfilt.core.models import Gaussian
from jaxfilt.core.numerics.linalg import (
    Factors,
    diagonal,
    factorise,
    factorise_often_diagonal,
    matmul,
    rounding,
    symmetric,
)
from jaxfilt.core.numerics.tangents import Push
from jaxfilt.core.status import Status
from jaxfilt.runtime.unroll import longest_unrolled_axis


class Linearisation(NamedTuple):
    """A function of an uncertain x, as value + jacobian (x - mean) + N(0, remainder)."""

    value: Float[Array, " m"]
    jacobian: Float[Array, "m n"]
    remainder: Float[Array, "m m"]

    def times(self, rows: Float[Array, "k n"]) -> Float[Array, "k m"]:
        """rows @ jacobianᵀ."""
        return matmul(rows, self.jacobian.T)

    def cross(self, covariance: Float[Array, "n n"]) -> Float[Array, "n m"]:
        """The covariance of x with the function."""
        return self.times(covariance)

    def spread(self, covariance: Float[Array, "n n"]) -> Float[Array, "m m"]:
        """The part of the function's covariance that is linear in x."""
        return symmetric(self.unmirrored_spread(covariance))

    def unmirrored_spread(self, covariance: Float[Array, "n n"]) -> Float[Array, "m m"]:
        """Symmetric but for rounding, which saves a pass where the caller mirrors a sum."""
        return self.times(self.cross(covariance).T).T


class Pushed(Linearisation):
    """One that may apply its Jacobian as a function, where that costs less than the matrix."""

    _push: Push | None = None  # a copy, whose Jacobian may have been changed, does not have it

    def by(self, push: Push | None) -> "Pushed":
        self._push = push
        return self

    def times(self, rows: Float[Array, "k n"]) -> Float[Array, "k m"]:
        return super().times(rows) if self._push is None else self._push(rows.T).T

    def cross(self, covariance: Float[Array, "n n"]) -> Float[Array, "n m"]:
        return self.times(covariance if self._push is None else covariance.T)


class Innovation(NamedTuple):
    """A measurement minus its forecast; missing entries are zero with unit variance."""

    measured: Bool[Array, " m"]
    residual: Float[Array, " m"]
    factors: Factors
    decorrelated: Float[Array, " m"] | None = None  # L⁻¹ residual, where it is at hand

    @property
    def _independent(self) -> Float[Array, " m"]:
        if self.decorrelated is None:
            return self.factors.forward(self.residual)
        return self.decorrelated

    @property
    def whitened(self) -> Float[Array, " m"]:
        return self._independent * jax.lax.rsqrt(self.factors.pivots)

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        squares = self._independent**2 * self.factors.inverse_pivots
        terms = squares + jnp.log(self.factors.pivots) + math.log(2 * math.pi)
        return -jnp.sum(jnp.where(self.measured, terms, 0)) / 2


def where_measured(measured: Bool[Array, " m"], matrix: Array, missing: float) -> Array:
    itself = jnp.eye(len(matrix), dtype=bool)
    both = jnp.where(itself, measured, measured[:, None] & measured)
    return jnp.where(both, matrix, missing * itself.astype(matrix.dtype))


def _check_frame(value: Float[Array, " m"], forecast: Gaussian) -> None:
    if value.shape != forecast.mean.shape or forecast.covariance.shape != 2 * value.shape:
        raise ValueError(
            f"A frame has shape {value.shape}, but the model observes shape "
            f"{forecast.mean.shape} with noise of shape {forecast.covariance.shape}."
        )


def innovation(
    value: Float[Array, " m"], forecast: Gaussian, measured: Bool[Array, " m"] | None = None
) -> Innovation:
    _check_frame(value, forecast)
    measured = value == value if measured is None else measured
    residual = jnp.where(measured, value - forecast.mean, 0)
    factors = factorise(where_measured(measured, forecast.covariance, 1))
    return Innovation(measured, residual, factors)


class Update(NamedTuple):
    belief: Gaussian
    innovation: Innovation
    lost_innovation: Bool[Array, ""]
    gain: Float[Array, "n m"] | None  # None if the entries were taken in turn
    noise: Float[Array, "m m"]  # R
    predicted_variances: Float[Array, " n"]
    inherited_error: Float[Array, " n"]  # of each new variance, from the rounding of the old one


def is_exact(noise: Float[Array, "m m"], measured: Bool[Array, " m"]) -> Bool[Array, ""]:
    """Such a measurement may rightly leave no variance, against which any rounding looks large."""
    return jnp.any(jnp.where(diagonal(noise) == 0, measured, False))


def failure_after(
    earlier: Float[Array, ""], update: Update, process_noise: Float[Array, "n n"]
) -> Float[Array, ""]:
    """A state's `lost_precision`. An error far below Q harms nothing."""
    variances = jnp.abs(diagonal(update.belief.covariance)) + diagonal(process_noise)
    lost = update.lost_innovation | jnp.any(update.inherited_error > variances)
    invalid = is_invalid_covariance(process_noise, update.predicted_variances)
    invalid |= is_invalid_covariance(update.noise, among=update.innovation.measured)
    return earliest_failure(earlier, invalid, lost)


def earliest_failure(
    earlier: Float[Array, ""], invalid: Bool[Array, ""], lost: Bool[Array, ""]
) -> Float[Array, ""]:
    """A state's `lost_precision` after a frame with an invalid covariance or a lost variance."""
    now = jnp.where(lost, float(Status.NUMERICAL_FAILURE), 0)
    now = jnp.where(invalid, float(Status.INVALID_COVARIANCE), now)
    return jnp.where(earlier > 0, earlier, now)


def _is_rounding(
    pivots: Float[Array, " m"], jacobian: Float[Array, "m n"], variances: Float[Array, " n"]
) -> Bool[Array, " m"]:
    """An innovation variance is a sum of terms, and means nothing below their rounding."""
    terms = matmul(jacobian * jacobian, variances)
    return ~(pivots > rounding(terms) * jnp.abs(terms))


def condition(
    belief: Gaussian,
    observed: Linearisation,
    noise: Float[Array, "m m"],
    value: Float[Array, " m"],
    measured: Bool[Array, " m"] | None = None,
) -> Update:
    """The Kalman update in Joseph's form, which tolerates a wide prior."""
    jacobian, own_noise, noise = observed.jacobian, noise, noise + observed.remainder
    cross = observed.cross(belief.covariance)
    forecast = Gaussian(observed.value, observed.spread(belief.covariance) + noise)
    news = innovation(value, forecast, measured)
    inverse, inverse_lower = news.factors.inverses()
    if len(value) > longest_unrolled_axis():  # there, a product is faster than substitution
        news = news._replace(decorrelated=matmul(inverse_lower, news.residual))
    gain = matmul(cross, where_measured(news.measured, inverse, 0))
    half = belief.covariance - matmul(gain, cross.T)
    excess = observed.times(half) - matmul(gain, where_measured(news.measured, noise, 0))
    posterior = Gaussian(
        belief.mean + matmul(gain, news.residual), symmetric(half - matmul(excess, gain.T))
    )
    lost = news.measured & _is_rounding(news.factors.pivots, jacobian, diagonal(belief.covariance))
    left = 1 - jnp.sum(gain * jacobian.T, 1)
    error = left * left * diagonal(belief.covariance)
    error *= jnp.where(is_exact(own_noise, news.measured), 0, 2 * rounding(error))
    return Update(
        posterior, news, jnp.any(lost), gain, own_noise, diagonal(belief.covariance), error
    )


def condition_in_turn(
    belief: Gaussian,
    observed: Linearisation,
    noise: Float[Array, "m m"],
    value: Float[Array, " m"],
    measured: Bool[Array, " m"],
) -> Update:
    """The same update, one entry at a time. Correlated entries are first made independent."""
    _check_frame(value, Gaussian(observed.value, noise))
    factors = factorise_often_diagonal(where_measured(measured, noise + observed.remainder, 1))
    rows = factors.forward(jnp.where(measured[:, None], observed.jacobian, 0))
    residuals = factors.forward(jnp.where(measured, value - observed.value, 0))
    variances = diagonal(belief.covariance)

    def step(carry: tuple[Gaussian, Array], entry: Any) -> tuple[Any, Any]:
        (shifted, error), (row, variance, residual, seen) = carry, entry
        one = Linearisation(matmul(row, shifted.mean), row, jnp.zeros_like(variance))
        update = condition(shifted, one, variance, residual, seen)
        left = 1 - update.gain[:, 0] * row[0]  # type: ignore[index]
        news = update.innovation
        found = news.residual[0], news.factors.pivots[0], news.factors.inverse_pivots[0]
        carry = update.belief, left * left * error + update.inherited_error
        return carry, (*found, update.lost_innovation)

    entries = rows[:, None], factors.pivots[:, None, None], residuals[:, None], measured[:, None]
    start = Gaussian(jnp.zeros_like(belief.mean), belief.covariance), jnp.zeros_like(variances)
    (shifted, error), (residuals, pivots, inverse_pivots, lost) = lax.scan(step, start, entries)
    # An exact entry that earlier ones have fixed has nothing but their rounding as its variance.
    lost |= (factors.inverse_pivots == 0) & _is_rounding(pivots, rows, variances)
    lost |= factors.pivots < -rounding(noise) * jnp.abs(diagonal(noise))
    unit = jnp.eye(len(value), dtype=pivots.dtype)
    news = Innovation(measured, residuals, Factors(unit, pivots, inverse_pivots), residuals)
    posterior = Gaussian(belief.mean + shifted.mean, shifted.covariance)
    error = jnp.where(is_exact(noise, measured), 0, error)
    return Update(posterior, news, jnp.any(lost), None, noise, variances, error)
