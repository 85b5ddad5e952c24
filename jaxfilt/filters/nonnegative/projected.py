"""Kalman's filter, with each estimate moved to the nearest non-negative one."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfilt.core.driver import Observation, StepInfo
from jaxfilt.core.models import Gaussian
from jaxfilt.core.numerics.linalg import matmul
from jaxfilt.filters.nonnegative.base import (
    Frame,
    NonnegativeFilter,
    NonnegativeModel,
    NonnegativeState,
    implicit,
)
from jaxfilt.filters.update import innovation

_POWER_STEPS = 12


class ProjectedKalmanFilter(NonnegativeFilter):
    """With Q = σ² I and R = diag(max(z, 1)). Nearness is measured by the estimate's own precision.

    Attributes:
        max_iterations: Of the proximal projection. A run that reaches it gets a status.
        tolerance: It is done when the optimality conditions hold to this share of the state.
        start_variance: Of each entry of the start.
    """

    start_variance: Float[Array, "..."] | float = 0.0

    def init(self, model: NonnegativeModel) -> NonnegativeState:
        covariance = jnp.diag((self.start_variance + 0 * model.start).ravel())
        return dataclasses.replace(super().init(model), covariance=covariance)

    def _multipliers(self, mean: Array, covariance: Array) -> tuple[Array, Array, Array]:
        """The λ ≥ 0 that minimises λᵀPλ / 2 + λᵀx, by accelerated proximal gradient steps."""
        variances = jnp.diagonal(covariance)
        scale = lax.rsqrt(jnp.where(variances > 0, variances, jnp.inf))

        def power(_: Array, x: Array) -> Array:
            return scale * matmul(covariance, scale * x / jnp.linalg.norm(x))

        largest = lax.fori_loop(0, _POWER_STEPS, power, jnp.cos(jnp.arange(len(mean)) ** 2.0))
        length = scale**2 / (1.25 * jnp.linalg.norm(largest))

        def advance(carry: Any, _: Array) -> Any:
            old, ahead, run = carry
            x = mean + matmul(covariance, ahead)
            new = jnp.maximum(ahead - length * x, 0)
            run = jnp.where(jnp.sum(x * (new - old)) > 0, 0, run + 1)  # uphill: drop the momentum
            done = self.settled(jnp.where(new > 0, x, 0), mean)
            return (new, new + run / (run + 3) * (new - old), run), done

        start = jnp.zeros_like(mean), jnp.zeros_like(mean), jnp.zeros((), jnp.int32)
        (multipliers, *_), count, done = self.iterated(advance, start, jnp.all(mean >= 0))
        return multipliers, count, done

    def step(
        self, model: NonnegativeModel, state: NonnegativeState, observation: Observation
    ) -> tuple[NonnegativeState, StepInfo]:
        frame, shape = Frame(model, state.frames, observation.inputs), model.start.shape
        (measured, counts), covariance = frame.checked(observation.value), state.covariance
        assert covariance is not None
        if model.A is not None:
            move = eqx.filter_vmap(lambda x: frame.move(x.reshape(shape)).ravel())
            covariance = move(move(covariance).T)
        covariance = covariance + frame.sigma**2 * jnp.eye(len(covariance))
        forecast = frame.move(state.mean)
        H = jax.vmap(frame.spread)(jnp.diag(measured.astype(counts.dtype))).reshape(len(counts), -1)
        cross = matmul(H, covariance)
        spread = matmul(cross, H.T) + jnp.diag(jnp.maximum(counts, 1))
        news = innovation(
            observation.value, Gaussian(frame.see(forecast) + frame.background, spread)
        )
        root = news.factors.forward(cross) * jnp.sqrt(news.factors.inverse_pivots)[:, None]
        mean = forecast.ravel() + matmul(news.whitened, root)
        covariance = covariance - matmul(root.T, root)

        multipliers, count, done = self._multipliers(*self.frozen((mean, covariance)))
        bound = multipliers > 0

        def moved(multipliers: Array) -> Array:
            return mean + matmul(covariance, bound * multipliers)

        if not self._through_iterations:
            diagonal = bound * jnp.diagonal(covariance)
            multipliers = implicit(lambda x: bound * moved(x), multipliers, diagonal)
        projected = jnp.where(bound, 0, jnp.maximum(moved(multipliers), 0)).reshape(shape)
        tally = state.unconverged + ~done, state.frames + 1
        return NonnegativeState(projected, count, *tally, covariance), StepInfo(news.log_likelihood)
