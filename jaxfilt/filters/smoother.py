"""The Rauch-Tung-Striebel smoother, with the linearisation of whichever filter it follows."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxfilt.core.driver import Solution, as_frames, scan_frames
from jaxfilt.core.linalg import factorise, matmul, symmetric
from jaxfilt.core.models import Gaussian, StateSpaceModel
from jaxfilt.core.status import Status, first_failure
from jaxfilt.core.unroll import compiled
from jaxfilt.filters.gaussian import GaussianFilter, GaussianState, add_process_noise


def _look_back(
    filter: GaussianFilter, model: StateSpaceModel, filtered: Gaussian, later: Gaussian, inputs: Any
) -> Gaussian:
    """A frame's state given all frames, from the next frame's. `inputs` are the next frame's."""
    moved = filter.linearise(lambda x: model.transition(x, inputs), filtered)
    noise = add_process_noise(model, moved.remainder, inputs)
    predicted = factorise(moved.spread(filtered.covariance) + noise)
    gain = predicted.solve(matmul(moved.slope, filtered.covariance)).T
    # Joseph's form, as for the update: errors in the gain enter only to second order.
    half = filtered.covariance - matmul(gain, matmul(moved.slope, filtered.covariance))
    excess = matmul(half, moved.slope.T) - matmul(gain, noise + later.covariance)
    return Gaussian(
        filtered.mean + matmul(gain, later.mean - moved.value),
        symmetric(half - matmul(excess, gain.T)),
    )


@compiled
def run_smoother(
    filter: GaussianFilter,
    model: StateSpaceModel,
    observations: Float[ArrayLike, "frames *m"],
    inputs: Any = None,
) -> Solution[GaussianState]:
    """Like `run_filter`, but its `history` is a `Gaussian` of each frame's state given all frames.

    A Kalman filter gives the RTS smoother, and the others its extended and unscented forms.
    Use `map_voxels` for many series.
    """
    if getattr(filter, "window", None) is not None:
        raise ValueError("An adaptive filter has no smoother. Use window=None.")
    frames = as_frames(observations)
    run = scan_frames(filter, model, frames, inputs, lambda x: Gaussian(x.mean, x.covariance))

    # Each frame's inputs ride along to the frame before, so that no history has to be shifted.
    def step(carry: tuple[Gaussian, Any, Array], frame: Any) -> tuple[Any, Gaussian]:
        (later, later_inputs, is_last), (filtered, inputs) = carry, frame
        smoothed = jax.tree.map(
            lambda last, other: jnp.where(is_last > 0, last, other),
            filtered,
            _look_back(filter, model, filtered, later, later_inputs),
        )
        return (smoothed, inputs, 0 * is_last), smoothed

    last = Gaussian(run.state.mean, run.state.covariance)
    start = (last, jax.tree.map(lambda x: jnp.asarray(x)[-1], inputs), jnp.ones((), frames.dtype))
    checkpointed = jax.checkpoint(step, prevent_cse=False)
    (first, _, _), history = lax.scan(checkpointed, start, (run.history, inputs), reverse=True)
    finite = jnp.all(jnp.isfinite(first.mean)) & jnp.all(jnp.isfinite(first.covariance))
    status = first_failure(
        (run.status != Status.OK, run.status), (~finite, Status.NUMERICAL_FAILURE)
    )
    return dataclasses.replace(run, status=status, history=history)
