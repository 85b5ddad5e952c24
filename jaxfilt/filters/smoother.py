"""The Rauch-Tung-Striebel smoother, with the linearisation and form of the filter it follows."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxfilt.core.driver import (
    Filter,
    Observation,
    Solution,
    StepInfo,
    as_frames,
    as_inputs,
    check_run,
    scan_frames,
)
from jaxfilt.core.layout import Layout
from jaxfilt.core.models import Gaussian, StateSpaceModel
from jaxfilt.core.precision import in_one_precision
from jaxfilt.core.status import Status, first_failure
from jaxfilt.errors import InputError
from jaxfilt.filters.angles import continuous, near
from jaxfilt.filters.equations import add_process_noise, noise_of, observation_of, transition_of
from jaxfilt.filters.forms.base import Form, Transition
from jaxfilt.filters.forms.covariance import CovarianceForm, GaussianState
from jaxfilt.filters.forms.square_root import SquareRootForm, SquareRootState
from jaxfilt.filters.gaussian import GaussianFilter
from jaxfilt.filters.update import is_exact
from jaxfilt.filters.vectors import Flattened
from jaxfilt.runtime.scalars import with_traced_floats
from jaxfilt.runtime.unroll import compiled


def _form_of(state: Any) -> Form:
    """By the state, since a user's filter may hold another."""
    return SquareRootForm() if isinstance(state, SquareRootState) else CovarianceForm()


class _ForwardPass(Filter):
    """A filter whose states keep what its form needs on the way back."""

    filter: GaussianFilter

    def init(self, model: StateSpaceModel) -> Any:
        state = self.filter.init(model)
        return _form_of(state).for_smoothing(state)

    def step(self, model: Any, state: Any, observation: Observation) -> tuple[Any, StepInfo]:
        return self.filter.step(model, state, observation)

    def status(self, state: Any) -> Int[Array, ""]:
        return self.filter.status(state)


def _flat_belief(state: Any) -> Any:
    belief = _form_of(state).belief(state)
    return belief._replace(mean=Layout.of(belief.mean).flatten(belief.mean))


def _transition(filter: GaussianFilter, model: Flattened, belief: Any, inputs: Any) -> Transition:
    subtract = model.subtract_states
    function = continuous(subtract, transition_of(model, inputs), belief.mean)
    moved = filter.linearise(function, belief)
    noise = add_process_noise(model, moved.remainder, inputs)
    return Transition(moved, noise, lambda a, b: near(subtract, a, b) - b)


def run_smoother(
    filter: GaussianFilter,
    model: StateSpaceModel,
    observations: Float[ArrayLike, "frames *m"],
    inputs: Any = None,
    *,
    unroll: bool | None = None,
) -> Solution[GaussianState]:
    """Like `run_filter`, but its `history` is a `Gaussian` of each frame's state given all frames.

    A Kalman filter gives the RTS smoother, and the others its extended and unscented forms.
    Use `map_voxels` for many series.
    """
    check_run(filter, model)
    if not hasattr(filter, "linearise"):
        raise InputError(
            f"{type(filter).__name__} has no smoother. Use a Kalman, extended or unscented filter.",
            "filter",
        )
    if getattr(filter, "window", None) is not None:
        raise ValueError("An adaptive filter has no smoother. Use window=None.")
    frames = as_frames(observations)
    return _smooth(filter, model, frames, as_inputs(inputs, len(frames)), unroll=unroll)


@with_traced_floats
@compiled
def _smooth(
    filter: GaussianFilter, model: StateSpaceModel, frames: Float[Array, "frames m"], inputs: Any
) -> Solution[GaussianState]:
    forward, model, frames, _ = in_one_precision(_ForwardPass(filter), model, frames, inputs)
    run = scan_frames(forward, model, frames, inputs, _flat_belief)
    form, layout = _form_of(run.state), Layout.of(run.state.mean)
    flat, measured = Flattened(model, layout), jnp.any(frames == frames, 0)

    # Each frame's inputs ride along to the frame before, so that no history has to be shifted.
    def step(carry: tuple[Any, Array, Any, Array, Array], frame: Any) -> tuple[Any, Gaussian]:
        (hindsight, later, later_inputs, is_last, lost), (filtered, inputs) = carry, frame
        hindsight, smoothed, lost_now = jax.tree.map(
            lambda last, other: jnp.where(is_last > 0, last, other),
            (form.hindsight(filtered), Gaussian(filtered.mean, filtered.covariance), False),
            form.look_back(
                filtered, hindsight, lambda: _transition(filter, flat, filtered, later_inputs)
            ),
        )
        noise = noise_of(flat, observation_of(flat, later_inputs)(later), later_inputs)
        lost |= lost_now & ~is_exact(noise, measured)
        return (hindsight, smoothed.mean, inputs, 0 * is_last, lost), smoothed

    last, last_inputs = _flat_belief(run.state), jax.tree.map(lambda x: jnp.asarray(x)[-1], inputs)
    start = form.hindsight(last), last.mean, last_inputs, jnp.ones((), layout.dtype), False
    checkpointed = jax.checkpoint(step, prevent_cse=False)
    (*first, _, _, lost), history = lax.scan(
        checkpointed, start, (run.history, inputs), reverse=True
    )
    finite = jnp.all(jnp.array([jnp.all(jnp.isfinite(x)) for x in jax.tree.leaves(first)]))
    status = first_failure(
        (run.status != Status.OK, run.status), (lost | ~finite, Status.NUMERICAL_FAILURE)
    )
    history = history._replace(mean=layout.unflatten(history.mean))
    return dataclasses.replace(
        run, state=form.for_filtering(run.state), status=status, history=history
    )
