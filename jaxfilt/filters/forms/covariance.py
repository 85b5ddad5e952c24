"""The covariance form: a belief is its mean and its covariance matrix."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfilt.core.models import Gaussian
from jaxfilt.core.numerics.linalg import (
    Factors,
    diagonal,
    factorise,
    is_covariance,
    matmul,
    rounding,
    symmetric,
)
from jaxfilt.filters.forms.base import Form, Transition
from jaxfilt.filters.update import Linearisation, condition, condition_in_turn, failure_after

_MOST_SHIFT = 0.2  # of an sd, or of a variance


class GaussianState(eqx.Module):
    """The estimate after a frame. Its mean has the structure of the model's state."""

    mean: Float[Array, "*batch n"]
    covariance: Float[Array, "*batch n n"]
    # The `Status` of an update that was invalid or lost in rounding. Later frames hide the damage.
    lost_precision: Float[Array, "*batch"]
    memory: Any = None  # whatever else the filter carries


class _Hindsight(NamedTuple):
    smoothed: Gaussian
    other: Gaussian  # the same with other rounding, whose effect may grow from frame to frame


def _smoothed(filtered: Gaussian, later: Gaussian, transition: Transition) -> Gaussian:
    moved, noise, subtract = transition
    predicted = factorise(moved.spread(filtered.covariance) + noise)
    gain = predicted.solve(matmul(moved.jacobian, filtered.covariance)).T
    # Joseph's form, as for the update: errors in the gain enter only to second order.
    half = filtered.covariance - matmul(gain, matmul(moved.jacobian, filtered.covariance))
    excess = matmul(half, moved.jacobian.T) - matmul(gain, noise + later.covariance)
    return Gaussian(
        filtered.mean + matmul(gain, subtract(later.mean, moved.value)),
        symmetric(half - matmul(excess, gain.T)),
    )


class CovarianceForm(Form[Gaussian]):
    def adopt(self, state: Any) -> GaussianState:
        if isinstance(state, GaussianState):
            return state
        return GaussianState(state.mean, state.covariance, state.lost_precision, state.memory)

    def belief(self, state: GaussianState) -> Gaussian:
        return Gaussian(state.mean, state.covariance)

    def state(self, belief: Gaussian, lost_precision: Array, memory: Any) -> GaussianState:
        return GaussianState(*belief, lost_precision, memory)

    def is_sound(self, state: GaussianState) -> Bool[Array, ""]:
        return is_covariance(state.covariance)

    def factors(self, belief: Gaussian) -> Factors:
        return factorise(belief.covariance)

    def spread(self, belief: Gaussian, linear: Linearisation) -> Float[Array, "m m"]:
        return linear.unmirrored_spread(belief.covariance)

    def predict(
        self,
        belief: Gaussian,
        moved: Linearisation,
        spread: Float[Array, "n n"],
        factor: Float[Array, ""] | float,
        process_noise: Float[Array, "n n"],
    ) -> Gaussian:
        return Gaussian(moved.value, symmetric(factor * spread + moved.remainder + process_noise))

    def update(
        self,
        predicted: Gaussian,
        observed: Linearisation,
        noise: Float[Array, "m m"],
        value: Float[Array, " m"],
        measured: Bool[Array, " m"],
        process_noise: Float[Array, "n n"],
        lost_precision: Float[Array, ""],
    ) -> tuple[Gaussian, Float[Array, ""], Float[Array, ""]]:
        # All at once, the cost grows with the cube of the entries.
        in_turn = len(value) > len(predicted.mean)
        update = (condition_in_turn if in_turn else condition)(
            predicted, observed, noise, value, measured
        )
        lost = failure_after(lost_precision, update, process_noise)
        return update.belief, lost, update.innovation.log_likelihood

    def hindsight(self, last: Gaussian) -> _Hindsight:
        return _Hindsight(last, last)

    def look_back(
        self, filtered: Gaussian, hindsight: _Hindsight, transition: Callable[[], Transition]
    ) -> tuple[_Hindsight, Gaussian, Bool[Array, ""]]:
        """A singular covariance may be right or a wide one ruined, and no pivot tells which.

        So all steps are taken again, with the variances off by their rounding.
        """
        step = transition()
        smoothed, error = _smoothed(filtered, hindsight.smoothed, step), rounding(step.noise)
        ridged = filtered.covariance + error * jnp.diag(diagonal(filtered.covariance))
        other = _smoothed(Gaussian(filtered.mean, ridged), hindsight.other, step)
        variances = jnp.abs(diagonal(smoothed.covariance)) + diagonal(step.noise)
        allowed = _MOST_SHIFT * jnp.sqrt(variances) + error * jnp.abs(smoothed.mean)
        shifted = jnp.abs(other.mean - smoothed.mean) > allowed
        change = jnp.abs(diagonal(other.covariance - smoothed.covariance))
        lost = jnp.any(shifted | (change > _MOST_SHIFT * variances))
        return _Hindsight(smoothed, other), smoothed, lost
