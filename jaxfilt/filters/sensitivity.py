"""One pass of the iterated filter: what the frames say about the parameters near a point."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilt.core.driver import Filter, Observation, StepInfo
from jaxfilt.core.linalg import matmul, symmetric
from jaxfilt.core.models import Gaussian, ParametricModel
from jaxfilt.core.tangents import push_forward
from jaxfilt.filters.gaussian import condition, innovation, linearise


class Evidence(eqx.Module):
    """Sums over the frames so far of whitened innovations e and their slopes J = de/dθ."""

    belief: Gaussian  # about the state, were the parameters right
    sensitivity: Gaussian  # its derivative, with a last axis of parameters
    information: Float[Array, "p p"]  # JᵀJ
    score: Float[Array, " p"]  # Jᵀe
    squares: Float[Array, ""]  # eᵀe
    count: Float[Array, ""]


def _noise(model: ParametricModel, expected: Array, observation: Observation) -> Array:
    """R, taken a third of the way from the forecast to the measurement.

    When R grows with the signal, least squares with R at the forecast is biased upward, and with
    R at the measurement downward. Here the two biases cancel to second order, so one fixed cost
    serves every pass and a step can be tested against it.
    """
    value = observation.value
    between = expected + jnp.where(value == value, value - expected, 0) * (1 / 3)
    return model.observation_noise(between, observation.inputs)


def _advance(
    model: ParametricModel, observation: Observation, parameters: Array, belief: Gaussian
) -> tuple[Gaussian, Gaussian]:
    """A Kalman step for known parameters, and its forecast. With no Q it folds to a simulation."""
    inputs = observation.inputs
    moved = linearise(lambda x: model.transition(parameters, x, inputs), belief)
    covariance = symmetric(moved.spread(belief.covariance) + model.process_noise(inputs))
    predicted = Gaussian(moved.value, covariance)
    observed = linearise(lambda x: model.observe(parameters, x, inputs), predicted)
    noise = _noise(model, observed.value, observation)
    updated = condition(predicted, observed, noise, observation.value).belief
    return updated, Gaussian(observed.value, observed.spread(covariance))


class SensitivityFilter(Filter[ParametricModel, Evidence]):
    """A two-stage filter: Kalman on the state, information form on the parameters.

    It stays linearised at `parameters` for the whole pass.
    """

    parameters: Float[Array, " p"]

    @property
    def _directions(self) -> Float[Array, "p p"]:
        return jnp.eye(len(self.parameters), dtype=self.parameters.dtype)

    def init(self, model: ParametricModel) -> Evidence:
        belief, sensitivity = push_forward(model.initial, (self.parameters,), (self._directions,))
        zeros = jnp.zeros_like(self._directions)
        return Evidence(belief, sensitivity, zeros, zeros[0], zeros[0, 0], zeros[0, 0])

    def step(
        self, model: ParametricModel, state: Evidence, observation: Observation
    ) -> tuple[Evidence, StepInfo]:
        (belief, forecast), (sensitivity, forecast_slopes) = push_forward(
            functools.partial(_advance, model, observation),
            (self.parameters, state.belief),
            (self._directions, state.sensitivity),
        )
        size = len(forecast.mean)

        def whiten(flat: Float[Array, " m+m*m"]) -> tuple[Array, tuple[Array, Array, Array]]:
            mean, spread = flat[:size], flat[size:].reshape(size, size)
            noisy = Gaussian(mean, spread + _noise(model, mean, observation))
            news = innovation(observation.value, noisy)
            return news.whitened, (news.whitened, news.measured, news.log_likelihood)

        # Differentiating once by the forecast is cheaper than once by each parameter.
        by_forecast, (errors, measured, log_likelihood) = jax.jacfwd(whiten, has_aux=True)(
            jnp.concatenate([part.ravel() for part in forecast])
        )
        columns = len(self.parameters)
        slopes = matmul(
            by_forecast, jnp.concatenate([part.reshape(-1, columns) for part in forecast_slopes])
        )
        evidence = Evidence(
            belief,
            sensitivity,
            symmetric(state.information + matmul(slopes.T, slopes)),
            state.score + matmul(errors, slopes),
            state.squares + matmul(errors, errors),
            state.count + jnp.sum(jnp.where(measured, 1.0, 0.0).astype(errors.dtype)),
        )
        return evidence, StepInfo(log_likelihood)
