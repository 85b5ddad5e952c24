"""The counts of a slice, given its activity and the unknown inputs."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfilt.core.operators import LinearOperator
from jaxfilt.filters.static import Estimate, Likelihood

SMALLEST_ROOT = 1e-3  # a root of exactly zero could never grow again


def variance_floor(counts: Float[np.ndarray, "*bins"]) -> np.ndarray:
    return np.asarray(0.03 * max(np.nanmean(counts), 1 / counts.size), jnp.result_type(float))


class Disturbances(NamedTuple):
    """The input matrix. The inputs are those of `columns`, then of `own`, then a gain a view."""

    columns: Float[Array | np.ndarray, "p views *bins"]
    own: LinearOperator | None
    gain_of_view: Int[Array | np.ndarray, " views"] | None
    gain_shares: Float[Array | np.ndarray, " views"] | None  # of each view in the mean gain

    def __call__(self, inputs: Float[Array, " inputs"], trues: Array) -> Array:
        """What they add to the counts."""
        smooth, rest = jnp.split(inputs, [len(self.columns)])
        added = sum(u * column for u, column in zip(smooth, self.columns, strict=True))
        if self.own is not None:
            own, rest = jnp.split(rest, self.own.input_shape)
            added += self.own(own)
        if self.gain_of_view is not None and self.gain_shares is not None:
            gains = rest[self.gain_of_view]
            gains -= jnp.sum(self.gain_shares * gains)
            added += gains.reshape(-1, *[1] * (trues.ndim - 1)) * trues
        return added + jnp.zeros_like(trues)


class Poisson(Likelihood):
    floor: Float[Array, ""]  # below this mean, the variance stays at it

    def variance(self, expected: Array) -> Array:
        return jnp.maximum(expected, self.floor)

    def misfit(self, expected: Array, value: Array) -> Array:
        """Poisson's, continued below the floor as a parabola, and near zero at a perfect fit."""
        variance, level = self.variance(expected), self.variance(value)
        above, below = variance - level, expected - variance
        poisson = above - value * jnp.log1p(above / level)
        return poisson + below * (variance - value + below / 2) / variance


class Counts(Poisson):
    """To be non-negative, the activity is the square of the state."""

    system: LinearOperator
    disturbances: Disturbances
    nonnegative: bool = eqx.field(static=True)
    factor: Float[Array, "..."]
    background: Float[Array, "..."]
    squared_lengths: Float[Array, "views *bins"]  # make the adjoint that of the squared system

    def activity(self, state: Float[Array, "ny nx"]) -> Float[Array, "ny nx"]:
        return state**2 if self.nonnegative else state

    def trues(self, state: Float[Array, "ny nx"]) -> Float[Array, "views *bins"]:
        return self.factor * self.system(self.activity(state))

    def observe(self, estimate: Estimate) -> Float[Array, "views *bins"]:
        trues = self.trues(estimate.state)
        return trues + self.background + self.disturbances(estimate.unknown_input, trues)

    def information(self, estimate: Estimate, precision: Array) -> Float[Array, "ny nx"]:
        by_activity = self.system.T(precision * self.factor**2 * self.squared_lengths)
        return 4 * estimate.state**2 * by_activity if self.nonnegative else by_activity

    def stiffness(self, state: Array, slope: Array, prior_slope: Array) -> Array:
        if not self.nonnegative:
            return jnp.zeros_like(state)
        return jnp.abs(slope) / jnp.maximum(state, SMALLEST_ROOT)

    def confine(self, state: Array) -> Array:
        return (
            jnp.where(state == 0, 0, jnp.maximum(state, SMALLEST_ROOT))
            if self.nonnegative
            else state
        )


def squared_lengths(system: LinearOperator) -> Float[np.ndarray, "*bins"]:
    """Weights with which the adjoint is about that of the squared system."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], system.input_shape)
    lengths, probe = (np.asarray(system(x), float) for x in (np.ones_like(signs), signs))
    return (lengths * np.sum(probe**2) / np.sum(lengths**2)).astype(jnp.result_type(float))
