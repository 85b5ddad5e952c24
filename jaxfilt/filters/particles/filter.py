"""The particle filter: sequential importance sampling, with systematic resampling."""

import dataclasses
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from jaxfilt.core.covariances import is_invalid_covariance
from jaxfilt.core.driver import Observation, StepInfo
from jaxfilt.core.layout import Layout
from jaxfilt.core.models import Gaussian, StateSpaceModel
from jaxfilt.core.numerics.linalg import matmul
from jaxfilt.core.status import Status, first_failure
from jaxfilt.filters.angles import gathered, measurement_near
from jaxfilt.filters.equations import noise_of, observation_of, process_noise_of
from jaxfilt.filters.kalman import KalmanFilter
from jaxfilt.filters.particles.fuzzy import from_fuzzy
from jaxfilt.filters.particles.proposals import (
    Proposed,
    draw,
    from_prior,
    from_taylor,
    from_unscented,
)
from jaxfilt.filters.update import innovation
from jaxfilt.filters.vectors import VectorFilter

PROPOSALS = {"gfpf": from_fuzzy, "upf": from_unscented, "taylor": from_taylor, "sir": from_prior}
_MOST_WEIGHT, _ALL_WEIGHT = 0.5, 0.999
_FAR = 6  # sds of a chi-square; for one measurement, a residual of three sds


class ParticleState(eqx.Module):
    """The weighted particles after a frame, before they are resampled.

    `particles` and `mean` have the structure of the model's state.
    """

    particles: Float[Array, "*batch particles n"]
    log_weights: Float[Array, "*batch particles"]  # their exponentials sum to one
    key_data: UInt32[Array, "*batch words"]  # plain numbers, which NumPy can hold too
    covariances: Float[Array, "*batch particles n n"] | None = None  # the UPF's
    # The `Status` of the first frame that went wrong, as resampling hides the damage.
    _failure: Int[Array, "*batch"] = eqx.field(
        default_factory=lambda: np.zeros((), np.int32), repr=False, kw_only=True
    )

    @property
    def _layout(self) -> Layout:
        return Layout.of(self.particles, self.log_weights.ndim)

    @property
    def _flat_mean(self) -> Float[Array, "*batch n"]:
        particles = self._layout.flatten(self.particles)
        return jnp.sum(jnp.exp(self.log_weights)[..., None] * particles, -2)

    @property
    def mean(self) -> Float[Array, "*batch n"]:
        return self._layout.unflatten(self._flat_mean)

    @property
    def covariance(self) -> Float[Array, "*batch n n"]:
        offsets = self._layout.flatten(self.particles) - self._flat_mean[..., None, :]
        return matmul(offsets.mT, jnp.exp(self.log_weights)[..., None] * offsets)

    @property
    def effective_size(self) -> Float[Array, "*batch"]:
        """1 / Σ w²: from 1, if one particle has all the weight, to their number."""
        return 1 / jnp.sum(jnp.exp(2 * self.log_weights), -1)


def systematic_resample(
    log_weights: Float[Array, " particles"], uniform: Float[Array, ""]
) -> Int[Array, " particles"]:
    """The particles under evenly spaced points of the cumulative weight, in order."""
    count = len(log_weights)
    cumulative = jnp.cumsum(jnp.exp(log_weights))
    # Counting the points below each particle's upper end saves a search for each point.
    ends = jnp.ceil(count * cumulative / cumulative[-1] - uniform).astype(jnp.int32)
    chosen = jnp.cumsum(jnp.zeros(count, jnp.int32).at[ends].add(1, mode="drop"))
    return jnp.minimum(chosen, count - 1)


def _copies_dominate(
    cloud: ParticleState, parents: Float[Array, "particles n"], noiseless: Bool[Array, ""]
) -> Bool[Array, ""]:
    """Whether one value has most of the weight, where no process noise will part its copies again.

    That is a constant's value, or a whole particle's. The effective size does not see copies.
    """
    weights, x = jnp.exp(cloud.log_weights), cloud.particles
    # Resampling keeps copies side by side, so such a group holds the middle of the weight.
    same = x == x[jnp.argmax(jnp.cumsum(weights) >= _MOST_WEIGHT)]
    lasting = jnp.append(jnp.all(x == parents, 0), noiseless)
    same = jnp.column_stack([same, jnp.all(same, 1)])
    dominant = matmul(weights, same.astype(weights.dtype)) > _MOST_WEIGHT
    return jnp.any(dominant & lasting & ~jnp.all(same, 0))


def _lasting_failure(
    model: StateSpaceModel,
    observation: Observation,
    parents: Float[Array, "particles n"],
    cloud: ParticleState,
    may_collapse: bool,
) -> Int[Array, ""]:
    """A cloud recovers from a frame with few good particles, but not from one with none."""
    value, inputs = observation
    heaviest = cloud.particles[jnp.argmax(cloud.log_weights)]
    expected = observation_of(model, inputs)(heaviest)
    R, Q = noise_of(model, expected, inputs), process_noise_of(model, len(heaviest), inputs)
    news = innovation(measurement_near(model, value, expected), Gaussian(expected, R))
    invalid = is_invalid_covariance(R, among=news.measured)
    invalid |= is_invalid_covariance(Q, jnp.var(cloud.particles, 0))
    count, weight = jnp.sum(news.measured), jnp.exp(jnp.max(cloud.log_weights))
    far = jnp.sum(news.whitened**2) > count + _FAR * jnp.sqrt(2.0 * count)
    collapsed = weight > jnp.where(far, _MOST_WEIGHT, _ALL_WEIGHT)
    collapsed |= _copies_dominate(cloud, parents, jnp.all(Q == 0))
    return first_failure(
        (invalid, Status.INVALID_COVARIANCE),
        (collapsed & (not may_collapse), Status.PARTICLES_COLLAPSED),
    )


class ParticleFilter(VectorFilter[ParticleState]):
    """Follows any distribution of the state, however bent the model is.

    Attributes:
        key: From `jax.random.key`. The same key gives the same result.
        particles: How many.
        method: The proposal: "sir" (the prior), "taylor", "upf" (needs a regular Q) or "gfpf".
            GFPF's weights are no importance weights: its spread is not a posterior's, and its
            log-likelihood is NaN.
        resample_below: Resample when the effective size is below this part of the particles.
    """

    key: PRNGKeyArray
    particles: int = eqx.field(default=1000, static=True)
    method: str = eqx.field(default="sir", static=True)
    resample_below: float = eqx.field(default=0.5, static=True)

    _vectors: ClassVar[tuple[str, int]] = "particles", 1

    def __check_init__(self) -> None:
        if self.method not in PROPOSALS:
            raise ValueError(f"method must be one of {', '.join(PROPOSALS)}, not {self.method!r}.")
        if self.particles < 2:
            raise ValueError(f"particles must be at least 2, not {self.particles}.")
        if not 0 <= self.resample_below <= 1:
            raise ValueError(f"resample_below must be from 0 to 1, not {self.resample_below}.")

    def _init_on_vectors(self, belief: Gaussian) -> ParticleState:
        start = KalmanFilter()._init_on_vectors(belief)
        key, drawing = jax.random.split(self.key)
        shape, dtype = (self.particles, len(start.mean)), start.mean.dtype
        normals = jax.random.normal(drawing, shape, dtype)
        return ParticleState(
            jax.vmap(lambda x: draw(Gaussian(start.mean, start.covariance), x))(normals),
            jnp.full(self.particles, -math.log(self.particles), dtype),
            jax.random.key_data(key),
            jnp.zeros((*shape, shape[1]), dtype) if self.method == "upf" else None,
            _failure=start.lost_precision.astype(jnp.int32),
        )

    def _parents(self, state: ParticleState, key: PRNGKeyArray) -> Proposed:
        uniform = jax.random.uniform(key, dtype=state.log_weights.dtype)
        # NaN weights compare as false, and so stay to be found by `status`.
        due = state.effective_size < self.resample_below * self.particles
        chosen = systematic_resample(state.log_weights, uniform)
        chosen = jnp.where(due, chosen, jnp.arange(self.particles, dtype=chosen.dtype))
        return Proposed(
            state.particles[chosen],
            jnp.where(due, -math.log(self.particles), state.log_weights),
            None if state.covariances is None else state.covariances[chosen],
        )

    def _step_on_vectors(
        self, model: StateSpaceModel, state: ParticleState, observation: Observation
    ) -> tuple[ParticleState, StepInfo]:
        key = jax.random.wrap_key_data(state.key_data, impl=jax.random.key_impl(self.key))
        key, choosing, drawing = jax.random.split(key, 3)
        parents = self._parents(state, choosing)
        normals = jax.random.normal(drawing, state.particles.shape, state.particles.dtype)
        proposed = PROPOSALS[self.method](model, observation, parents, normals)
        log_weights = parents.log_weights + proposed.log_weights
        total = logsumexp(log_weights)
        particles = gathered(model, proposed.particles, log_weights - total)
        cloud = ParticleState(
            particles, log_weights - total, jax.random.key_data(key), proposed.covariances
        )
        fuzzy = self.method == "gfpf"  # whose spread means nothing, wide or not
        failure = _lasting_failure(model, observation, parents.particles, cloud, fuzzy)
        failure = jnp.where(state._failure != Status.OK, state._failure, failure)
        cloud = dataclasses.replace(cloud, _failure=failure)
        return cloud, StepInfo(jnp.full_like(total, jnp.nan) if fuzzy else total)

    def status(self, state: ParticleState) -> Int[Array, ""]:
        heaviest = jnp.exp(jnp.max(state.log_weights))
        return first_failure(
            (state._failure != Status.OK, state._failure),
            (~jnp.all(jnp.isfinite(state._flat_mean)), Status.NUMERICAL_FAILURE),
            (self.method != "gfpf" and heaviest > _MOST_WEIGHT, Status.PARTICLES_COLLAPSED),
        )
