"""The measurement update of a Gaussian belief."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfilt.core.covariances import is_invalid_covariance
from jaxfilt.core.linalg import Factors, diagonal, factorise, matmul, rounding, symmetric
from jaxfilt.core.models import Gaussian
from jaxfilt.core.status import Status


class Linearisation(NamedTuple):
    """A function of an uncertain x, as value + jacobian (x - mean) + N(0, remainder)."""

    value: Float[Array, " m"]
    jacobian: Float[Array, "m n"]
    remainder: Float[Array, "m m"]

    def spread(self, covariance: Float[Array, "n n"]) -> Float[Array, "m m"]:
        """The part of the function's covariance that is linear in x."""
        return symmetric(matmul(self.jacobian, matmul(covariance, self.jacobian.T)))


class Innovation(NamedTuple):
    """A measurement minus its forecast; missing entries are zero with unit variance."""

    measured: Bool[Array, " m"]
    residual: Float[Array, " m"]
    factors: Factors

    @property
    def whitened(self) -> Float[Array, " m"]:
        return self.factors.forward(self.residual) * jax.lax.rsqrt(self.factors.pivots)

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        squares = self.factors.forward(self.residual) ** 2 * self.factors.inverse_pivots
        terms = squares + jnp.log(self.factors.pivots) + math.log(2 * math.pi)
        return -jnp.sum(jnp.where(self.measured, terms, 0)) / 2


def where_measured(measured: Bool[Array, " m"], matrix: Array, missing: float) -> Array:
    itself = jnp.eye(len(matrix), dtype=bool)
    both = jnp.where(itself, measured, measured[:, None] & measured)
    return jnp.where(both, matrix, missing * itself.astype(matrix.dtype))


def innovation(value: Float[Array, " m"], forecast: Gaussian) -> Innovation:
    if value.shape != forecast.mean.shape or forecast.covariance.shape != 2 * value.shape:
        raise ValueError(
            f"A frame has shape {value.shape}, but the model observes shape "
            f"{forecast.mean.shape} with noise of shape {forecast.covariance.shape}."
        )
    measured = value == value
    residual = jnp.where(measured, value - forecast.mean, 0)
    factors = factorise(where_measured(measured, forecast.covariance, 1))
    return Innovation(measured, residual, factors)


class Update(NamedTuple):
    belief: Gaussian
    innovation: Innovation
    lost_innovation: Bool[Array, ""]
    gain: Float[Array, "n m"]
    noise: Float[Array, "m m"]  # R where it counts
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
    invalid |= is_invalid_covariance(update.noise)
    now = jnp.where(lost, float(Status.NUMERICAL_FAILURE), 0)
    now = jnp.where(invalid, float(Status.INVALID_COVARIANCE), now)
    return jnp.where(earlier > 0, earlier, now)


def condition(
    belief: Gaussian, observed: Linearisation, noise: Float[Array, "m m"], value: Float[Array, " m"]
) -> Update:
    """The Kalman update in Joseph's form, which tolerates a wide prior."""
    jacobian, own_noise, noise = observed.jacobian, noise, noise + observed.remainder
    cross = matmul(belief.covariance, jacobian.T)
    news = innovation(value, Gaussian(observed.value, observed.spread(belief.covariance) + noise))
    gain = matmul(cross, where_measured(news.measured, news.factors.inverse(), 0))
    half = belief.covariance - matmul(gain, cross.T)
    excess = matmul(half, jacobian.T) - matmul(gain, where_measured(news.measured, noise, 0))
    posterior = Gaussian(
        belief.mean + matmul(gain, news.residual), symmetric(half - matmul(excess, gain.T))
    )
    # The innovation variance is a sum of terms this large, and means nothing below their rounding.
    terms = matmul(jacobian * jacobian, diagonal(belief.covariance))
    lost = news.measured & ~(news.factors.pivots > rounding(terms) * jnp.abs(terms))
    left = 1 - jnp.sum(gain * jacobian.T, 1)
    error = left * left * diagonal(belief.covariance)
    error *= jnp.where(is_exact(own_noise, news.measured), 0, 2 * rounding(error))
    own_noise = where_measured(news.measured, own_noise, 0)
    return Update(
        posterior, news, jnp.any(lost), gain, own_noise, diagonal(belief.covariance), error
    )
