"""Where a particle filter puts its particles, and the importance weights that make up for it."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilt.core.driver import Observation
from jaxfilt.core.models import Gaussian, StateSpaceModel
from jaxfilt.core.numerics.linalg import factorise, matmul
from jaxfilt.filters.angles import measurement_near
from jaxfilt.filters.equations import add_process_noise, noise_of, observation_of, transition_of
from jaxfilt.filters.forms.covariance import GaussianState
from jaxfilt.filters.gaussian import linearise
from jaxfilt.filters.unscented import UnscentedKalmanFilter
from jaxfilt.filters.update import condition, innovation
from jaxfilt.runtime.compiler.lapack import safe_vmap


class Proposed(NamedTuple):
    particles: Float[Array, "*particles n"]
    log_weights: Float[Array, "*particles"]  # what this frame adds
    covariances: Float[Array, "*particles n n"] | None = None


def draw(belief: Gaussian, normal: Float[Array, " n"]) -> Float[Array, " n"]:
    """A sample from standard normal numbers. The covariance may be singular."""
    factors = factorise(belief.covariance)
    spans = factors.inverse_pivots > 0
    roots = jnp.where(spans, jnp.sqrt(jnp.where(spans, factors.pivots, 1)), 0)
    return belief.mean + matmul(factors.lower, roots * normal)


def _log_density(belief: Gaussian, x: Float[Array, " n"]) -> Float[Array, ""]:
    """Within the directions that have variance."""
    factors = factorise(belief.covariance)
    spans = factors.inverse_pivots > 0
    squares = factors.forward(x - belief.mean) ** 2 * factors.inverse_pivots
    return -jnp.sum(squares + jnp.log(jnp.where(spans, 2 * math.pi * factors.pivots, 1))) / 2


def forecast(model: StateSpaceModel, parent: Float[Array, " n"], inputs: Any) -> Gaussian:
    """p(x | parent)."""
    none = jnp.zeros(2 * parent.shape, parent.dtype)
    return Gaussian(transition_of(model, inputs)(parent), add_process_noise(model, none, inputs))


def log_likelihood(
    model: StateSpaceModel, x: Float[Array, " n"], observation: Observation
) -> Float[Array, ""]:
    expected = observation_of(model, observation.inputs)(x)
    noise = noise_of(model, expected, observation.inputs)
    value = measurement_near(model, observation.value, expected)
    return innovation(value, Gaussian(expected, noise)).log_likelihood


def _weighed(
    model: StateSpaceModel,
    observation: Observation,
    prior: Gaussian,
    proposal: Gaussian,
    normal: Float[Array, " n"],
) -> Proposed:
    x = draw(proposal, normal)
    ratio = _log_density(prior, x) - _log_density(proposal, x)
    return Proposed(x, log_likelihood(model, x, observation) + ratio)


def from_prior(
    model: StateSpaceModel, observation: Observation, parents: Proposed, normals: Array
) -> Proposed:
    """SIR: the proposal is blind to the measurement."""

    def one(parent: Array, normal: Array) -> Proposed:
        x = draw(forecast(model, parent, observation.inputs), normal)
        return Proposed(x, log_likelihood(model, x, observation))

    return safe_vmap(one)(parents.particles, normals)


def from_taylor(
    model: StateSpaceModel, observation: Observation, parents: Proposed, normals: Array
) -> Proposed:
    """The Gaussian with the gradient and Gauss-Newton curvature of log prior + log likelihood."""

    def one(parent: Array, normal: Array) -> Proposed:
        prior = forecast(model, parent, observation.inputs)
        observed = linearise(observation_of(model, observation.inputs), prior)
        noise = noise_of(model, observed.value, observation.inputs)
        value = measurement_near(model, observation.value, observed.value)
        proposal = condition(prior, observed, noise, value).belief
        return _weighed(model, observation, prior, proposal, normal)

    return safe_vmap(one)(parents.particles, normals)


def from_unscented(
    model: StateSpaceModel, observation: Observation, parents: Proposed, normals: Array
) -> Proposed:
    """UPF: each particle carries a covariance, and takes one step of its own unscented filter."""

    def one(parent: Array, covariance: Any, normal: Array) -> Proposed:
        before = GaussianState(parent, covariance, jnp.zeros((), parent.dtype))
        after, _ = UnscentedKalmanFilter().step(model, before, observation)
        prior = forecast(model, parent, observation.inputs)
        proposal = Gaussian(after.mean, after.covariance)
        x, log_weight, _ = _weighed(model, observation, prior, proposal, normal)
        # This proposal leaves the subspace of a singular Q, where no weight is right.
        regular = jnp.all(factorise(prior.covariance).inverse_pivots > 0)
        return Proposed(x, jnp.where(regular, log_weight, jnp.nan), after.covariance)

    return safe_vmap(one)(parents.particles, parents.covariances, normals)
