"""The unbiased minimum-variance (UMV) filter, for measurements with an unknown input."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxfilt.core.driver import Observation, StepInfo
from jaxfilt.core.models import Gaussian, StateSpaceModel
from jaxfilt.core.numerics.linalg import diagonal, factorise, matmul, symmetric
from jaxfilt.errors import InputError
from jaxfilt.filters.angles import measurement_near
from jaxfilt.filters.equations import (
    add_process_noise,
    noise_of,
    observation_of,
    process_noise_of,
    transition_of,
)
from jaxfilt.filters.forms.covariance import GaussianState
from jaxfilt.filters.gaussian import linearise
from jaxfilt.filters.kalman import KalmanFilter
from jaxfilt.filters.update import condition, failure_after
from jaxfilt.filters.vectors import VectorFilter
from jaxfilt.filters.weight import check_rank


class UnknownInputState(GaussianState):
    """The estimate after a frame, with that frame's input."""

    unknown_input: Float[Array, "*batch p"] = None  # type: ignore[assignment]
    input_covariance: Float[Array, "*batch p p"] = None  # type: ignore[assignment]


class UnknownInputFilter(VectorFilter[UnknownInputState]):
    """For y = observe(x) + Q u + noise, where nothing is known of u, and each frame has its own.

    No u can move the estimate, so whatever part of the signal lies in the range of Q is lost. The
    log-likelihood is that of the rest. A model that is not linear is linearised at each frame.

    Args:
        input_matrix: Q, with independent columns. Without it, this is the Kalman filter.
        by_frame: Gives a frame's own Q, of the same shape, from `input_matrix` and its inputs.

    Raises:
        InputError: Q is rank-deficient. If missing entries make it so, the run gets a status.
    """

    input_matrix: Float[Array, "m p"] | None
    by_frame: Callable[[Array, Any], Float[Array, "m p"]] | None

    def __init__(
        self,
        input_matrix: Float[ArrayLike, "m p"] | None = None,
        by_frame: Callable[[Array, Any], Float[Array, "m p"]] | None = None,
    ) -> None:
        if hasattr(input_matrix, "toarray"):
            input_matrix = input_matrix.toarray()  # type: ignore[union-attr]
        if input_matrix is not None:
            input_matrix = jnp.asarray(input_matrix, float)
            if input_matrix.ndim != 2:
                shape = input_matrix.shape
                raise InputError(f"The input matrix has shape {shape}, not (entries, inputs).")
            peaks = jnp.max(jnp.abs(input_matrix), axis=0)
            columns = input_matrix / jnp.where(peaks > 0, peaks, 1)
            check_rank(matmul(columns.T, columns), "input_matrix")
        self.input_matrix = input_matrix if input_matrix is not None and input_matrix.size else None
        self.by_frame = by_frame

    def _init_on_vectors(self, start: Gaussian) -> UnknownInputState:
        state = KalmanFilter()._init_on_vectors(start)
        inputs = 0 if self.input_matrix is None else self.input_matrix.shape[1]
        nothing = jnp.zeros(inputs, state.mean.dtype)
        return UnknownInputState(
            state.mean, state.covariance, state.lost_precision, None, nothing, jnp.diag(nothing)
        )

    def status(self, state: UnknownInputState) -> Int[Array, ""]:
        return KalmanFilter().status(state)

    def _step_on_vectors(
        self, model: StateSpaceModel, state: UnknownInputState, observation: Observation
    ) -> tuple[UnknownInputState, StepInfo]:
        value, inputs = observation
        moved = linearise(transition_of(model, inputs), Gaussian(state.mean, state.covariance))
        spread = add_process_noise(model, moved.spread(state.covariance), inputs)
        predicted = Gaussian(moved.value, spread)
        observed = linearise(observation_of(model, inputs), predicted)
        value = measurement_near(model, value, observed.value)
        update = condition(predicted, observed, noise_of(model, observed.value, inputs), value)
        (mean, covariance), news, lost = update.belief, update.innovation, update.lost_innovation
        unknown, unknown_covariance = state.unknown_input, state.input_covariance
        log_likelihood = news.log_likelihood
        if self.input_matrix is not None:
            columns = self.input_matrix
            columns = self.by_frame(columns, inputs) if self.by_frame else columns
            if columns.shape != (len(value), len(unknown)):
                raise InputError(
                    f"The input matrix has shape {columns.shape}, but a frame has {len(value)} "
                    "entries. It needs a row for each."
                )
            columns = jnp.where(news.measured[:, None], columns.astype(mean.dtype), 0)
            weighted = news.factors.solve(columns)
            information = matmul(columns.T, weighted)
            gram, evidence = factorise(information), matmul(news.residual, weighted)
            unknown, unknown_covariance = gram.solve(evidence), gram.inverse()
            # Take back the part of Kalman's correction that the input explains.
            assert update.gain is not None
            leak = matmul(update.gain, columns)
            mean -= matmul(leak, unknown)
            covariance = symmetric(covariance + matmul(leak, unknown_covariance, leak.T))
            seen = gram.inverse_pivots > 0
            volume = jnp.log(jnp.where(seen, gram.pivots / (2 * jnp.pi), 1)).sum()
            log_likelihood += (matmul(evidence, unknown) - volume) / 2
            lost |= jnp.any(~seen & (diagonal(information) > 0))
            # An input that touched no measured entry harms nothing, and is simply not known.
            unknown = jnp.where(seen, unknown, jnp.nan)
            unknown_covariance = jnp.where(seen[:, None] & seen, unknown_covariance, jnp.nan)
        update = update._replace(belief=Gaussian(mean, covariance), lost_innovation=lost)
        lost = failure_after(
            state.lost_precision, update, process_noise_of(model, len(mean), inputs)
        )
        state = UnknownInputState(mean, covariance, lost, None, unknown, unknown_covariance)
        return state, StepInfo(log_likelihood)
