"""What the Gaussian filters share: their state, and the measurement update."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfilt.core.driver import Filter, Observation, StepInfo
from jaxfilt.core.linalg import (
    Factors,
    diagonal,
    factorise,
    is_covariance,
    matmul,
    rounding,
    symmetric,
)
from jaxfilt.core.models import Gaussian, StateSpaceModel
from jaxfilt.core.status import Status, first_failure


class GaussianState(eqx.Module):
    """The estimate after a frame."""

    mean: Float[Array, "*batch n"]
    covariance: Float[Array, "*batch n n"]
    # Nonzero once any update has been lost in rounding, as later frames can hide the damage.
    lost_precision: Float[Array, "*batch"]
    memory: Any = None  # whatever else the filter carries


class Linearisation(NamedTuple):
    """A function of an uncertain x, as value + slope (x - mean) + N(0, remainder)."""

    value: Float[Array, " m"]
    slope: Float[Array, "m n"]
    remainder: Float[Array, "m m"]

    def spread(self, covariance: Float[Array, "n n"]) -> Float[Array, "m m"]:
        """The part of the function's covariance that is linear in x."""
        return symmetric(matmul(self.slope, matmul(covariance, self.slope.T)))


def linearise(
    function: Callable[[Array], Array], belief: Gaussian, order: int = 1
) -> Linearisation:
    """The Taylor expansion about the mean, by automatic differentiation."""
    value, slope = function(belief.mean), jax.jacfwd(function)(belief.mean)
    if order == 1:
        return Linearisation(value, slope, jnp.zeros(2 * value.shape, value.dtype))
    bent = matmul(jax.jacfwd(jax.jacfwd(function))(belief.mean), belief.covariance)
    remainder = matmul(bent.reshape(len(value), -1), bent.mT.reshape(len(value), -1).T) / 2
    return Linearisation(value + jnp.sum(diagonal(bent), 1) / 2, slope, remainder)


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


def _where_measured(measured: Bool[Array, " m"], matrix: Array, missing: float) -> Array:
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
    factors = factorise(_where_measured(measured, forecast.covariance, 1))
    return Innovation(measured, residual, factors)


class Update(NamedTuple):
    belief: Gaussian
    innovation: Innovation
    lost_precision: Bool[Array, ""]
    gain: Float[Array, "n m"]


def condition(
    belief: Gaussian, observed: Linearisation, noise: Float[Array, "m m"], value: Float[Array, " m"]
) -> Update:
    """The Kalman update in Joseph's form, which tolerates a wide prior."""
    slope, noise = observed.slope, noise + observed.remainder
    cross = matmul(belief.covariance, slope.T)
    news = innovation(value, Gaussian(observed.value, observed.spread(belief.covariance) + noise))
    gain = matmul(cross, _where_measured(news.measured, news.factors.inverse(), 0))
    half = belief.covariance - matmul(gain, cross.T)
    excess = matmul(half, slope.T) - matmul(gain, _where_measured(news.measured, noise, 0))
    posterior = Gaussian(
        belief.mean + matmul(gain, news.residual), symmetric(half - matmul(excess, gain.T))
    )
    # The innovation variance is a sum of terms this large, and means nothing below their rounding.
    terms = matmul(slope * slope, diagonal(belief.covariance))
    lost = news.measured & ~(news.factors.pivots > rounding(terms) * jnp.abs(terms))
    return Update(posterior, news, jnp.any(lost), gain)


class GaussianFilter(Filter[StateSpaceModel, GaussianState]):
    """A filter that keeps a mean and a covariance."""

    def init(self, model: StateSpaceModel) -> GaussianState:
        mean, covariance = (jnp.asarray(x, jnp.result_type(x, float)) for x in model.initial())
        if mean.ndim != 1 or covariance.shape != 2 * mean.shape:
            raise ValueError(
                f"The initial mean has shape {mean.shape} and its covariance {covariance.shape}; "
                "they must be (n,) and (n, n)."
            )
        return GaussianState(mean, symmetric(covariance), jnp.zeros((), mean.dtype))

    def linearise(self, function: Callable[[Array], Array], belief: Gaussian) -> Linearisation:
        """How the filter approximates a function of an uncertain state."""
        return linearise(function, belief)

    def status(self, state: GaussianState) -> Int[Array, ""]:
        valid = jnp.all(jnp.isfinite(state.mean)) & is_covariance(state.covariance)
        return first_failure((~valid | (state.lost_precision > 0), Status.NUMERICAL_FAILURE))


def add_process_noise(model: StateSpaceModel, covariance: Array, inputs: Any) -> Array:
    noise = jnp.asarray(model.process_noise(inputs))
    if noise.shape != covariance.shape:
        raise ValueError(f"process_noise has shape {noise.shape}; it must be {covariance.shape}.")
    return symmetric(covariance + noise)


def noise_of(model: StateSpaceModel, observed: Linearisation, inputs: Any) -> Float[Array, "m m"]:
    noise = jnp.asarray(model.observation_noise(observed.value, inputs))
    if noise.shape != observed.remainder.shape:
        raise ValueError(
            f"observation_noise has shape {noise.shape}; it must be {observed.remainder.shape}."
        )
    return noise


def finish_step(
    model: StateSpaceModel,
    state: GaussianState,
    predicted: Gaussian,
    observed: Linearisation,
    observation: Observation,
    memory: Any = None,
) -> tuple[GaussianState, StepInfo]:
    """Take the measurement into a prediction."""
    noise = noise_of(model, observed, observation.inputs)
    update = condition(predicted, observed, noise, observation.value)
    lost = jnp.where(update.lost_precision, 1, state.lost_precision)
    return GaussianState(*update.belief, lost, memory), StepInfo(update.innovation.log_likelihood)
