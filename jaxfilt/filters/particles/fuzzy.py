"""The proposal (6) and the generalized fuzzy weights (7), (8) of Zhou, Chen and Wang.

Their equations are for one dimension. Here they hold on each axis, and the weights multiply.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilt.core.driver import Observation
from jaxfilt.core.models import Gaussian, StateSpaceModel
from jaxfilt.core.numerics.linalg import diagonal, factorise, matmul
from jaxfilt.filters.angles import gathered, measurement_near
from jaxfilt.filters.equations import noise_of, observation_of
from jaxfilt.filters.gaussian import linearise
from jaxfilt.filters.particles.proposals import Proposed, forecast
from jaxfilt.filters.update import innovation
from jaxfilt.runtime.compiler.lapack import safe_vmap

COEFFICIENTS = (0.9, 0.5, 0.1)  # a, b, c; the paper asks only that 1 > a > b > c > 0
_NARROWEST = 0.1  # of the process noise's sd, as (6) has no width where y equals the forecast


def fuzzy_log_weights(
    x: Float[Array, "particles *axes"],
    before: Float[Array, "particles *axes"],
    measured: Float[Array, "particles *axes"],
    prior_variance: Float[Array, "particles *axes"],
    noise_variance: Float[Array, "particles *axes"],
) -> Float[Array, "particles *axes"]:
    """The log of (8). Its densities are taken relative to their peaks, so that it has no unit."""
    low, high = jnp.min(x, 0), jnp.max(x, 0)
    side = jnp.where(measured < before, -1, 1).astype(x.dtype)

    def membership(point: Array) -> Array:
        part = (high - point) / jnp.where(high > low, high - low, 1)
        return side * jnp.cos(jnp.pi * jnp.clip(part, 0, 1))

    a, b, c = COEFFICIENTS
    mu, border = membership(x), membership((before + measured) / 2)
    arc = jnp.sqrt(jnp.abs(mu) * (2 - jnp.abs(mu)))  # √(1 - (1 ∓ μ)²) of both outer branches
    is_prior, is_likely = mu <= 0, mu > border
    factor = jnp.where(is_prior, c * arc, jnp.where(is_likely, a * arc, b * mu**2))
    squares = jnp.where(is_likely, (x - measured) ** 2 / noise_variance, 0)
    squares = jnp.where(is_prior, (x - before) ** 2 / prior_variance, squares)
    return jnp.log(factor) - squares / 2


def _measured_state(model: StateSpaceModel, observation: Observation, prior: Gaussian) -> Gaussian:
    """The paper's y is a state: here, the least-squares one. Unseen axes get variance zero."""
    observed = linearise(observation_of(model, observation.inputs), prior)
    noise = noise_of(model, observed.value, observation.inputs)
    value = measurement_near(model, observation.value, observed.value)
    news = innovation(value, Gaussian(observed.value, noise))
    jacobian = jnp.where(news.measured[:, None], observed.jacobian, 0)
    weighted = news.factors.solve(jacobian).T
    covariance = factorise(matmul(weighted, jacobian)).inverse()
    return Gaussian(prior.mean + matmul(covariance, weighted, news.residual), covariance)


def from_fuzzy(
    model: StateSpaceModel, observation: Observation, parents: Proposed, normals: Array
) -> Proposed:
    """GFPF: particles fall between forecast and measurement; an unseen axis follows the prior."""
    prior = safe_vmap(lambda x: forecast(model, x, observation.inputs))(parents.particles)
    prior = prior._replace(mean=gathered(model, prior.mean, parents.log_weights))
    measured = safe_vmap(lambda x: _measured_state(model, observation, x))(prior)
    prior_variance, noise_variance = diagonal(prior.covariance), diagonal(measured.covariance)
    seen = (noise_variance > 0) & (prior_variance > 0)
    half, spread = (measured.mean - prior.mean) / 2, jnp.sqrt(prior_variance)
    width = jnp.maximum(jnp.abs(half), _NARROWEST * spread)
    x = prior.mean + jnp.where(seen, half + width * normals, spread * normals)
    variances = jnp.where(seen, prior_variance, 1), jnp.where(seen, noise_variance, 1)
    log_weights = fuzzy_log_weights(x, prior.mean, measured.mean, *variances)
    return Proposed(x, jnp.sum(jnp.where(seen, log_weights, 0), 1))
