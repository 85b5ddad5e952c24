"""What the Gaussian filters share: their state, and how a step ends."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfilt.core.covariances import is_invalid_start
from jaxfilt.core.driver import Filter, Observation, StepInfo
from jaxfilt.core.linalg import (
    diagonal,
    is_covariance,
    matmul,
    symmetric,
)
from jaxfilt.core.models import Gaussian, ParametricModel, StateSpaceModel
from jaxfilt.core.status import Status, first_failure
from jaxfilt.errors import InputError
from jaxfilt.filters.equations import (
    as_gaussian,
    noise_of,
    process_noise_of,
)
from jaxfilt.filters.update import Linearisation, condition, failure_after


class GaussianState(eqx.Module):
    """The estimate after a frame."""

    mean: Float[Array, "*batch n"]
    covariance: Float[Array, "*batch n n"]
    # The `Status` of an update that was invalid or lost in rounding. Later frames hide the damage.
    lost_precision: Float[Array, "*batch"]
    memory: Any = None  # whatever else the filter carries


def linearise(
    function: Callable[[Array], Array], belief: Gaussian, order: int = 1
) -> Linearisation:
    """The Taylor expansion about the mean, by automatic differentiation."""
    value, jacobian = function(belief.mean), jax.jacfwd(function)(belief.mean)
    if order == 1:
        return Linearisation(value, jacobian, jnp.zeros(2 * value.shape, value.dtype))
    bent = matmul(jax.jacfwd(jax.jacfwd(function))(belief.mean), belief.covariance)
    remainder = matmul(bent.reshape(len(value), -1), bent.mT.reshape(len(value), -1).T) / 2
    return Linearisation(value + jnp.sum(diagonal(bent), 1) / 2, jacobian, remainder)


class GaussianFilter(Filter[StateSpaceModel, GaussianState]):
    """A filter that keeps a mean and a covariance."""

    def init(self, model: StateSpaceModel) -> GaussianState:
        if isinstance(model, ParametricModel) or not hasattr(model, "initial"):
            raise InputError(
                f"{type(self).__name__} takes a StateSpaceModel, not {type(model).__name__}. "
                "A ParametricModel goes into Augmented(model), or to run_iterated.",
                "model",
            )
        mean, covariance = as_gaussian(model.initial(), "initial")
        failure = jnp.where(is_invalid_start(covariance), int(Status.INVALID_COVARIANCE), 0)
        return GaussianState(mean, symmetric(covariance), failure.astype(mean.dtype))

    def linearise(self, function: Callable[[Array], Array], belief: Gaussian) -> Linearisation:
        """How the filter approximates a function of an uncertain state."""
        return linearise(function, belief)

    def status(self, state: GaussianState) -> Int[Array, ""]:
        valid = jnp.all(jnp.isfinite(state.mean)) & is_covariance(state.covariance)
        return first_failure(
            (state.lost_precision == int(Status.INVALID_COVARIANCE), Status.INVALID_COVARIANCE),
            (~valid | (state.lost_precision > 0), Status.NUMERICAL_FAILURE),
        )


def finish_step(
    model: StateSpaceModel,
    state: GaussianState,
    predicted: Gaussian,
    observed: Linearisation,
    observation: Observation,
    memory: Any = None,
) -> tuple[GaussianState, StepInfo]:
    """Take the measurement into a prediction."""
    noise = noise_of(model, observed.value, observation.inputs)
    update = condition(predicted, observed, noise, observation.value)
    process_noise = process_noise_of(model, len(state.mean), observation.inputs)
    lost = failure_after(state.lost_precision, update, process_noise)
    return GaussianState(*update.belief, lost, memory), StepInfo(update.innovation.log_likelihood)
