"""The step of every Gaussian filter.

A filter says how it linearises, and its form how a belief is predicted and updated.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfilt.core.covariances import is_invalid_start
from jaxfilt.core.driver import Observation, StepInfo
from jaxfilt.core.models import Gaussian
from jaxfilt.core.numerics.linalg import diagonal, matmul, symmetric
from jaxfilt.core.numerics.tangents import cheap_push
from jaxfilt.core.status import Status, first_failure
from jaxfilt.filters.angles import continuous, measurement_near
from jaxfilt.filters.equations import noise_of, observation_of, process_noise_of, transition_of
from jaxfilt.filters.forms.base import Form
from jaxfilt.filters.forms.covariance import CovarianceForm, GaussianState
from jaxfilt.filters.forms.square_root import SquareRootForm, SquareRootState
from jaxfilt.filters.update import Linearisation, Pushed
from jaxfilt.filters.vectors import Flattened, VectorFilter

Forgetting = Callable[[Any, Gaussian, Float[Array, " m"]], tuple[Float[Array, ""], Any]]
"""From a memory, a forecast and a measurement: a factor on the past's spread, and the memory."""


def linearise(
    function: Callable[[Array], Array], belief: Gaussian, order: int = 1
) -> Linearisation:
    """The Taylor expansion about the mean, by automatic differentiation."""
    value, jacobian = function(belief.mean), jax.jacfwd(function)(belief.mean)
    if order == 1:
        remainder = jnp.zeros(2 * value.shape, value.dtype)
        return Pushed(value, jacobian, remainder).by(cheap_push(function, belief.mean))
    bent = matmul(jax.jacfwd(jax.jacfwd(function))(belief.mean), belief.covariance)
    remainder = matmul(bent.reshape(len(value), -1), bent.mT.reshape(len(value), -1).T) / 2
    return Linearisation(value + jnp.sum(diagonal(bent), 1) / 2, jacobian, remainder)


class GaussianFilter(VectorFilter[GaussianState]):
    """A filter that keeps a mean, and a covariance or its factors."""

    square_root: bool = eqx.field(default=False, static=True, kw_only=True)

    def linearise(self, function: Callable[[Array], Array], belief: Gaussian) -> Linearisation:
        """How the filter approximates a function of an uncertain state."""
        return linearise(function, belief)

    def _transform(
        self, function: Callable[[Array], Array], belief: Gaussian
    ) -> tuple[Linearisation, Float[Array, "m m"]]:
        """The linearisation with its `spread`, which a filter may have a cheaper way to."""
        linear = self.linearise(function, belief)
        return linear, self._form.spread(belief, linear)

    def _first_memory(self, zero: Float[Array, ""]) -> Any:
        return None

    @property
    def _forgetting(self) -> Forgetting | None:
        return None

    @property
    def _form(self) -> Form:
        return SquareRootForm() if self.square_root else CovarianceForm()

    def _init_on_vectors(self, start: Gaussian) -> GaussianState:
        mean, covariance = start
        failure = jnp.where(is_invalid_start(covariance), int(Status.INVALID_COVARIANCE), 0)
        memory = self._first_memory(jnp.zeros((), mean.dtype))
        state = GaussianState(mean, symmetric(covariance), failure.astype(mean.dtype), memory)
        return self._form.adopt(state)

    def _resumed(self, state: Any) -> GaussianState:
        ours = isinstance(state, GaussianState | SquareRootState)
        return self._form.adopt(state) if ours else state

    def _step_on_vectors(
        self, model: Flattened, state: GaussianState, observation: Observation
    ) -> tuple[GaussianState, StepInfo]:
        form, inputs, memory = self._form, observation.inputs, state.memory
        belief = form.belief(form.adopt(state))
        transition = continuous(model.subtract_states, transition_of(model, inputs), belief.mean)
        moved, spread = self._transform(transition, belief)
        process_noise = process_noise_of(model, len(belief.mean), inputs)

        def look_ahead(factor: Array | float) -> tuple[Any, Linearisation, Array, Array]:
            predicted = form.predict(belief, moved, spread, factor, process_noise)
            observe = observation_of(model, inputs)
            observe = continuous(model.subtract_observations, observe, predicted.mean)
            observed, _ = self._transform(observe, predicted)
            value = measurement_near(model, observation.value, observed.value)
            return predicted, observed, noise_of(model, observed.value, inputs), value

        predicted, observed, noise, value = look_ahead(1.0)
        if self._forgetting is not None:
            covariance = form.spread(predicted, observed) + (observed.remainder + noise)
            factor, memory = self._forgetting(memory, Gaussian(observed.value, covariance), value)
            predicted, observed, noise, value = look_ahead(factor)
        belief, lost, log_likelihood = form.update(
            predicted,
            observed,
            noise,
            value,
            observation.measured,
            process_noise,
            state.lost_precision,
        )
        return form.state(belief, lost, memory), StepInfo(log_likelihood)

    def status(self, state: GaussianState) -> Int[Array, ""]:
        valid = self._form.is_sound(state)
        for leaf in jax.tree.leaves(state.mean):
            valid &= jnp.all(jnp.isfinite(leaf))
        return first_failure(
            (state.lost_precision == int(Status.INVALID_COVARIANCE), Status.INVALID_COVARIANCE),
            (~valid | (state.lost_precision > 0), Status.NUMERICAL_FAILURE),
        )
