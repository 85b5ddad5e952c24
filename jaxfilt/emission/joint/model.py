"""The counts of a slice, given its activity and its attenuation."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilt.core.operators import LinearOperator
from jaxfilt.emission.joint.outline import WATER_PER_CM
from jaxfilt.emission.likelihood import Counts
from jaxfilt.filters.static import Estimate, Likelihood

FAINT = 0.15  # of the mean activity; above it the state is a logarithm, and below it linear
_WATER_PER_MM = WATER_PER_CM / 10
_AT_BOUND = 1e-3


def activity_of(state: Float[Array, "2 ny nx"]) -> Float[Array, "ny nx"]:
    return FAINT * jnp.expm1(state[0])


class AttenuatedCounts(Likelihood):
    """The state is log(1 + activity / FAINT) and μ over water's. Neither may be negative.

    On a logarithm the prior has no opinion of the activity's scale, which the data leave open.
    """

    unattenuated: Counts
    lines: LinearOperator  # without time of flight
    dispersion: Float[Array, "views *bins"]  # a bin's variance over its mean
    highest: Float[Array, "2 1 1"]

    def _counts(self, state: Float[Array, "2 ny nx"]) -> Counts:
        survival = jnp.exp(-_WATER_PER_MM * self.lines(state[1]))
        survival = survival.reshape(survival.shape + (1,) * (self.dispersion.ndim - 2))
        return eqx.tree_at(lambda x: x.factor, self.unattenuated, replace_fn=survival.__mul__)

    def observe(self, estimate: Estimate) -> Float[Array, "views *bins"]:
        state = estimate.state
        return self._counts(state).observe(estimate._replace(state=activity_of(state)))

    def variance(self, expected: Array) -> Array:
        return self.dispersion * self.unattenuated.variance(expected)

    def misfit(self, expected: Array, value: Array) -> Array:
        return self.unattenuated.misfit(expected, value) / self.dispersion

    def information(self, estimate: Estimate, precision: Array) -> Float[Array, "2 ny nx"]:
        counts, activity = self._counts(estimate.state), activity_of(estimate.state)
        by_activity = counts.information(estimate, precision)
        by_line = precision * counts.trues(activity) ** 2
        by_line = by_line.reshape(*self.lines.output_shape, -1).sum(-1)
        lengths = counts.squared_lengths.reshape(*self.lines.output_shape, -1).sum(-1)
        by_mu = self.lines.T(by_line * lengths)
        return jnp.stack([(activity + FAINT) ** 2 * by_activity, _WATER_PER_MM**2 * by_mu])

    def stiffness(self, state: Array, slope: Array, prior_slope: Array) -> Array:
        """Coleman and Li's scaling: a step cannot run far past the bound that it heads for."""
        slope += prior_slope
        return jnp.abs(slope) / (jnp.where(slope > 0, state, self.highest - state) + _AT_BOUND)

    def confine(self, state: Array) -> Array:
        return jnp.clip(state, 0, self.highest)
