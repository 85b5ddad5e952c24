"""The filter protocol, and the one loop that runs any filter over time."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxfilt.core.arguments import masked_as_nan
from jaxfilt.core.covariances import check_matrices
from jaxfilt.core.numerics.sums import RunningSum
from jaxfilt.core.precision import in_one_precision
from jaxfilt.core.status import Status, first_failure
from jaxfilt.errors import InputError
from jaxfilt.runtime.scalars import with_traced_floats
from jaxfilt.runtime.unroll import compiled

Model = TypeVar("Model")
State = TypeVar("State")


class Observation(NamedTuple):
    """One frame. NaN in `value` means that the entry was not measured."""

    value: Float[Array, " m"]
    inputs: Any = None

    @property
    def measured(self) -> Bool[Array, " m"]:
        return self.value == self.value


class StepInfo(eqx.Module):
    """What a step reports beside its state."""

    log_likelihood: Float[Array, ""]


class Filter(eqx.Module, Generic[Model, State]):
    """Pure functions from one state of knowledge to the next."""

    @abc.abstractmethod
    def init(self, model: Model) -> State:
        """The state before any frame."""

    @abc.abstractmethod
    def step(self, model: Model, state: State, observation: Observation) -> tuple[State, StepInfo]:
        """Advance by one frame, then take in its measurement."""

    def status(self, state: State) -> Int[Array, ""]:
        """Whether the last state of a run can be trusted."""
        finite = jnp.array([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(state)])
        return first_failure((~jnp.all(finite), Status.NUMERICAL_FAILURE))

    def _resumed(self, state: Any) -> State:
        """The last state of an earlier run, which another filter may have made, as one's own."""
        return state


class Solution(eqx.Module, Generic[State]):
    """The result of a run. Outputs that were not asked for are None."""

    state: State
    status: Int[Array, "*batch"]
    log_likelihood: Float[Array, "*batch"] | None
    history: Any
    # What rounding has kept out of the log-likelihood, for a run that continues this one.
    _remainder: Float[Array, "*batch"] | None = eqx.field(default=None, repr=False, kw_only=True)


def without_history(run: Solution[State]) -> Solution[State]:
    return dataclasses.replace(run, history=None)


def as_frames(observations: Float[ArrayLike, "frames *m"]) -> Float[Array, "frames m"]:
    """Floating-point observations with an axis for the entries of a frame."""
    values = jnp.asarray(masked_as_nan(observations))
    if values.ndim not in (1, 2):
        raise ValueError(
            f"Observations have shape {values.shape}, but one series is (frames,) or "
            "(frames, entries). Use run_batch for many series."
        )
    if not values.size:
        raise ValueError(f"Observations have shape {values.shape}, and so no frame.")
    values = values if values.dtype == np.float32 else values.astype(float)
    return values[:, None] if values.ndim == 1 else values


def as_inputs(inputs: Any, frames: int) -> Any:
    """Arrays with a row for each frame. A list of numbers is one such array."""
    if isinstance(inputs, list) and all(map(np.isscalar, inputs)):
        inputs = np.array(inputs)
    for leaf in jax.tree.leaves(inputs):
        if np.shape(leaf)[:1] != (frames,):
            raise InputError(
                f"inputs holds an array of shape {np.shape(leaf)}, but each needs a row for each "
                f"of the {frames} frames. Put what all frames share into the model.",
                "inputs",
            )
    return jax.tree.map(masked_as_nan, inputs)


def check_run(filter: Any, model: Any) -> None:
    if isinstance(filter, type):
        raise InputError(
            f"The filter is a class. Write {filter.__name__}(), an instance.", "filter"
        )
    if not hasattr(filter, "step"):
        raise InputError(
            f"The first argument is a filter, such as KalmanFilter(), not {type(filter).__name__}.",
            "filter",
        )
    check_matrices(model)


def scan_frames(
    filter: Filter[Model, State],
    model: Model,
    observations: Float[Array, "frames m"],
    inputs: Any,
    history: Callable[[State], Any] | None = None,
    after: Solution[State] | None = None,
) -> Solution[State]:
    """`run_filter` without its compilation, for use inside a larger unrolled function."""

    def step(carry: tuple[State, RunningSum, Array], observation: Observation) -> tuple[Any, Any]:
        state, total, largest = carry
        state, info = filter.step(model, state, observation)
        size = jnp.abs(observation.value)
        largest = jnp.max(jnp.where(size > largest, size, largest))
        kept = history(state) if history else None
        return (state, total.plus(info.log_likelihood), largest), kept

    zero = jnp.zeros((), observations.dtype)
    start: Any = (filter.init(model), RunningSum(zero, zero), zero - 1)
    if after is not None:
        seen = jnp.where(after.status == Status.INFINITE_DATA, jnp.inf, zero)
        seen = jnp.where(after.status == Status.TOO_FEW_FRAMES, -1, seen)
        so_far = (zero if x is None else x for x in (after.log_likelihood, after._remainder))
        start = (after.state, RunningSum(*so_far), seen)
    # A gradient keeps only each frame's state, and computes the step again from it.
    checkpointed = jax.checkpoint(step, prevent_cse=False)
    (state, total, largest), kept = lax.scan(checkpointed, start, Observation(observations, inputs))
    status = first_failure(
        (largest < 0, Status.TOO_FEW_FRAMES),
        (largest == jnp.inf, Status.INFINITE_DATA),
        (True, filter.status(state)),
    )
    return Solution(state, status, total.total, kept, _remainder=total.remainder)


@with_traced_floats
@compiled
def _run(
    filter: Filter[Model, State],
    model: Model,
    observations: Float[Array, "frames m"],
    inputs: Any,
    history: bool | Callable[[State], Any],
    log_likelihood: bool,
    after: Solution[State] | None,
) -> Solution[State]:
    keep = history if callable(history) else (lambda state: state) if history else None
    if after is not None and isinstance(filter, Filter):
        after = dataclasses.replace(after, state=filter._resumed(after.state))
    filter, model, observations, after = in_one_precision(
        filter, model, observations, inputs, after
    )
    result = scan_frames(filter, model, observations, inputs, keep, after)
    return result if log_likelihood else Solution(result.state, result.status, None, result.history)


def run_filter(
    filter: Filter[Model, State],
    model: Model,
    observations: Float[ArrayLike, "frames *m"],
    inputs: Any = None,
    *,
    history: bool | Callable[[State], Any] = False,
    log_likelihood: bool = True,
    after: Solution[State] | None = None,
    unroll: bool | None = None,
) -> Solution[State]:
    """Run a filter over one series. Works under `jit`, `vmap` and `grad`.

    Args:
        filter: The method, such as `KalmanFilter()`.
        model: The system.
        observations: One row for each frame. NaN or a NumPy mask marks an entry as missing.
        inputs: Arrays with a leading axis of frames; the model gets one frame's slice.
        history: True keeps every state; a function keeps what it picks from each.
        log_likelihood: False leaves that sum out, which saves a logarithm at each frame.
        after: An earlier run to continue, as if these frames had followed its own.
        unroll: True compiles one operation for each entry of the matrices, which skips their
            zeros. False keeps them as arrays, which compiles sooner. By default, cost decides.
    """
    check_run(filter, model)
    frames = as_frames(observations)
    if after is not None:
        if log_likelihood and after.log_likelihood is None:
            raise ValueError("The earlier run kept no log-likelihood. Pass log_likelihood=False.")
        after = without_history(after)
    inputs = as_inputs(inputs, len(frames))
    return _run(filter, model, frames, inputs, history, log_likelihood, after, unroll=unroll)
