"""One pass of the iterated filter: what the frames say about the parameters near a point."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxfilt.core.covariances import is_invalid_covariance, is_invalid_start
from jaxfilt.core.driver import Filter, Observation, StepInfo
from jaxfilt.core.models import Gaussian, ParametricModel
from jaxfilt.core.numerics.linalg import diagonal, matmul, symmetric
from jaxfilt.core.numerics.sums import RunningSum
from jaxfilt.core.numerics.tangents import push_forward
from jaxfilt.filters.equations import (
    add_process_noise,
    as_gaussian,
    as_observation,
    as_transition,
    noise_of,
    process_noise_of,
)
from jaxfilt.filters.gaussian import linearise
from jaxfilt.filters.update import condition, innovation

Quadratic = tuple[Float[Array, ""], Float[Array, " p"], Float[Array, "p p"]]
"""Twice the negative log-likelihood, and the gradient and Fisher information of half of that."""


class Evidence(eqx.Module):
    """Sums over the frames so far, of whitened innovations e and the logs v of their sds.

    Their Jacobians are J = de/dθ and K = dv/dθ. While the state is certain, v counts as zero.
    """

    belief: Gaussian  # about the state, were the parameters right
    sensitivity: Gaussian  # its derivative, with a last axis of parameters
    information: Float[Array, "p p"]  # JᵀJ
    score: Float[Array, " p"]  # Jᵀe
    sum_of_squares: RunningSum  # eᵀe
    volume_information: Float[Array, "p p"]  # KᵀK
    volume_score: Float[Array, " p"]  # ΣK
    volume: RunningSum  # Σv, which is half of Σ log|S|
    count: Float[Array, ""]
    uncertain: Bool[Array, ""]  # the state had a variance at the start, or Q has given it one
    invalid: Bool[Array, ""]  # one of the model's covariances is none

    @property
    def squares(self) -> Float[Array, ""]:
        return self.sum_of_squares.total

    def with_errors(
        self, errors: Float[Array, " m"], J: Float[Array, "m p"], measured: Bool[Array, " m"]
    ) -> "Evidence":
        return dataclasses.replace(
            self,
            information=symmetric(self.information + matmul(J.T, J)),
            score=self.score + matmul(errors, J),
            sum_of_squares=self.sum_of_squares.plus(matmul(errors, errors)),
            count=self.count + jnp.sum(jnp.where(measured, 1.0, 0.0).astype(errors.dtype)),
        )

    def at_known_scale(self) -> Quadratic:
        """JᵀJ holds half of what the variances tell, on average, and KᵀK the other half."""
        return (
            self.squares + 2 * self.volume.total,
            self.score + self.volume_score,
            self.information + self.volume_information,
        )

    def at_estimated_scale(self, scale: Float[Array, ""], spare: Float[Array, ""]) -> Quadratic:
        """With a free factor on all covariances, which takes up any change that they share."""
        share, score = spare / self.count, self.score * (1 / scale)
        shared = jnp.outer(score, score) / spare
        shared += jnp.outer(self.volume_score, self.volume_score) / self.count
        information = self.information * (1 / scale) + self.volume_information
        return (
            spare * jnp.log(scale) + 2 * share * self.volume.total,
            score + share * self.volume_score,
            information - jnp.where(self.uncertain, shared, 0),
        )


def _noise(
    model: ParametricModel,
    expected: Array,
    observation: Observation,
    uncertain: Bool[ArrayLike, ""],
) -> Float[Array, "m m"]:
    """R at the forecast or, for least squares, a third of the way to the measurement.

    When R grows with the signal, least squares with R at the forecast is biased upward, and with
    R at the measurement downward. In between the two biases cancel to second order, so one fixed
    cost serves every pass, and it does not rest on R being right. An uncertain state needs log|S|
    in the cost, which takes the bias away itself.
    """
    value = observation.value
    between = expected + jnp.where(value == value, value - expected, 0) * (1 / 3)
    return noise_of(model, jnp.where(uncertain, expected, between), observation.inputs)


def _advance(
    model: ParametricModel,
    observation: Observation,
    uncertain: Bool[Array, ""],
    parameters: Array,
    belief: Gaussian,
) -> tuple[Gaussian, Gaussian]:
    """A Kalman step for known parameters, and its forecast. With no Q it folds to a simulation."""
    inputs = observation.inputs
    moved = linearise(as_transition(lambda x: model.transition(parameters, x, inputs)), belief)
    covariance = add_process_noise(model, moved.spread(belief.covariance), inputs)
    predicted = Gaussian(moved.value, covariance)
    observed = linearise(as_observation(lambda x: model.observe(parameters, x, inputs)), predicted)
    noise = _noise(model, observed.value, observation, uncertain)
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
        belief, sensitivity = push_forward(
            lambda x: as_gaussian(model.initial(x), "initial"),
            (self.parameters,),
            (self._directions,),
        )
        zeros = jnp.zeros_like(self._directions)
        sums = zeros, zeros[0], RunningSum(zeros[0, 0], zeros[0, 0])
        flags = jnp.any(belief.covariance != 0), is_invalid_start(belief.covariance)
        return Evidence(belief, sensitivity, *sums, *sums, zeros[0, 0], *flags)

    def step(
        self, model: ParametricModel, state: Evidence, observation: Observation
    ) -> tuple[Evidence, StepInfo]:
        process_noise = process_noise_of(model, len(state.belief.mean), observation.inputs)
        uncertain = state.uncertain | jnp.any(process_noise != 0)
        (belief, forecast), (sensitivity, forecast_jacobians) = push_forward(
            functools.partial(_advance, model, observation, uncertain),
            (self.parameters, state.belief),
            (self._directions, state.sensitivity),
        )
        size = len(forecast.mean)

        def whiten(flat: Float[Array, " m+m*m"]) -> tuple[tuple[Array, Array], Any]:
            mean, spread = flat[:size], flat[size:].reshape(size, size)
            noise = _noise(model, mean, observation, uncertain)
            news = innovation(observation.value, Gaussian(mean, spread + noise))
            terms = news.whitened, jnp.where(uncertain, jnp.log(news.factors.pivots) / 2, 0)
            return terms, (terms, news, noise)

        # Differentiating once by the forecast is cheaper than once by each parameter.
        by_forecast, ((errors, log_sds), news, noise) = jax.jacfwd(whiten, has_aux=True)(
            jnp.concatenate([part.ravel() for part in forecast])
        )
        columns = len(self.parameters)
        chain = jnp.concatenate([part.reshape(-1, columns) for part in forecast_jacobians])
        J, K = (matmul(part, chain) for part in by_forecast)
        invalid = is_invalid_covariance(noise, among=news.measured)
        if size == 1:  # without a forecast's variance beside it, a negative R fails by itself
            invalid = jnp.where(uncertain, invalid, False)
        invalid |= is_invalid_covariance(process_noise, diagonal(belief.covariance))
        evidence = dataclasses.replace(
            state.with_errors(errors, J, news.measured),
            belief=belief,
            sensitivity=sensitivity,
            volume_information=symmetric(state.volume_information + matmul(K.T, K)),
            volume_score=state.volume_score + jnp.sum(K, 0),
            volume=state.volume.plus(jnp.sum(log_sds)),
            uncertain=uncertain,
            invalid=state.invalid | invalid,
        )
        return evidence, StepInfo(news.log_likelihood)


class DeterministicFilter(SensitivityFilter):
    """For a state that is certain throughout, and an R that is known to be a covariance.

    The unroller folds the general step to this one, but takes three times as long to trace it. The
    derivatives of an optimum are not unrolled, and would carry all its zeros. It leaves out the
    log-likelihood, whose logarithm would be the costliest part of a step.
    """

    def step(
        self, model: ParametricModel, state: Evidence, observation: Observation
    ) -> tuple[Evidence, StepInfo]:
        def advance(parameters: Array, before: Array) -> tuple[Array, Array]:
            after = model.transition(parameters, before, observation.inputs)
            return after, model.observe(parameters, after, observation.inputs)

        def whiten(expected: Float[Array, " m"]) -> tuple[Array, Any]:
            noise = _noise(model, expected, observation, False)
            news = innovation(observation.value, Gaussian(expected, noise))
            return news.whitened, news

        (mean, expected), (sensitivity, chain) = push_forward(
            advance,
            (self.parameters, state.belief.mean),
            (self._directions, state.sensitivity.mean),
        )
        by_forecast, news = jax.jacfwd(whiten, has_aux=True)(expected)
        evidence = dataclasses.replace(
            state.with_errors(news.whitened, matmul(by_forecast, chain), news.measured),
            belief=state.belief._replace(mean=mean),
            sensitivity=state.sensitivity._replace(mean=sensitivity),
        )
        return evidence, StepInfo(jnp.zeros_like(state.count))
