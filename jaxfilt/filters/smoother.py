"""The Rauch-Tung-Striebel smoother, with the linearisation of whichever filter it follows."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxfilt.core.driver import Solution, as_frames, as_inputs, check_run, scan_frames
from jaxfilt.core.linalg import diagonal, factorise, matmul, rounding, symmetric
from jaxfilt.core.models import Gaussian, StateSpaceModel
from jaxfilt.core.status import Status, first_failure
from jaxfilt.errors import InputError
from jaxfilt.filters.equations import add_process_noise, noise_of, observation_of, transition_of
from jaxfilt.filters.gaussian import GaussianFilter, GaussianState
from jaxfilt.filters.update import Linearisation, is_exact
from jaxfilt.runtime.unroll import compiled

_MOST_SHIFT = 0.2  # of an sd, or of a variance


def _smoothed(
    filtered: Gaussian, later: Gaussian, moved: Linearisation, noise: Float[Array, "n n"]
) -> Gaussian:
    predicted = factorise(moved.spread(filtered.covariance) + noise)
    gain = predicted.solve(matmul(moved.jacobian, filtered.covariance)).T
    # Joseph's form, as for the update: errors in the gain enter only to second order.
    half = filtered.covariance - matmul(gain, matmul(moved.jacobian, filtered.covariance))
    excess = matmul(half, moved.jacobian.T) - matmul(gain, noise + later.covariance)
    return Gaussian(
        filtered.mean + matmul(gain, later.mean - moved.value),
        symmetric(half - matmul(excess, gain.T)),
    )


def _look_back(
    filter: GaussianFilter,
    model: StateSpaceModel,
    filtered: Gaussian,
    later: Gaussian,
    inputs: Any,
    measured: Bool[Array, " m"],
) -> tuple[Gaussian, Bool[Array, ""]]:
    """A frame's state given all frames, from the next frame's, and whether rounding decides it.

    `inputs` are the next frame's. A singular covariance may be right or a wide one ruined, and no
    pivot tells which. So the step is taken again, with the variances off by their rounding.
    """
    moved = filter.linearise(transition_of(model, inputs), filtered)
    noise = add_process_noise(model, moved.remainder, inputs)
    smoothed = _smoothed(filtered, later, moved, noise)
    ridge = rounding(noise) * jnp.diag(diagonal(filtered.covariance))
    other = _smoothed(Gaussian(filtered.mean, filtered.covariance + ridge), later, moved, noise)
    variances = jnp.abs(diagonal(smoothed.covariance)) + diagonal(noise)
    allowed = _MOST_SHIFT * jnp.sqrt(variances) + rounding(noise) * jnp.abs(smoothed.mean)
    shifted = jnp.abs(other.mean - smoothed.mean) > allowed
    widened = jnp.abs(diagonal(other.covariance - smoothed.covariance)) > _MOST_SHIFT * variances
    exact = is_exact(noise_of(model, observation_of(model, inputs)(later.mean), inputs), measured)
    return smoothed, jnp.any(shifted | widened) & ~exact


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
    check_run(filter, model)
    if not hasattr(filter, "linearise"):
        raise InputError(
            f"{type(filter).__name__} has no smoother. Use a Kalman, extended or unscented filter.",
            "filter",
        )
    if getattr(filter, "window", None) is not None:
        raise ValueError("An adaptive filter has no smoother. Use window=None.")
    frames = as_frames(observations)
    return _smooth(filter, model, frames, as_inputs(inputs, len(frames)))


@compiled
def _smooth(
    filter: GaussianFilter, model: StateSpaceModel, frames: Float[Array, "frames m"], inputs: Any
) -> Solution[GaussianState]:
    run = scan_frames(filter, model, frames, inputs, lambda x: Gaussian(x.mean, x.covariance))

    measured = jnp.any(frames == frames, 0)

    # Each frame's inputs ride along to the frame before, so that no history has to be shifted.
    def step(carry: tuple[Gaussian, Any, Array, Array], frame: Any) -> tuple[Any, Gaussian]:
        (later, later_inputs, is_last, lost), (filtered, inputs) = carry, frame
        smoothed, lost_now = jax.tree.map(
            lambda last, other: jnp.where(is_last > 0, last, other),
            (filtered, False),
            _look_back(filter, model, filtered, later, later_inputs, measured),
        )
        return (smoothed, inputs, 0 * is_last, lost | lost_now), smoothed

    last = Gaussian(run.state.mean, run.state.covariance)
    last_inputs = jax.tree.map(lambda x: jnp.asarray(x)[-1], inputs)
    start = (last, last_inputs, jnp.ones((), frames.dtype), jnp.array(False))
    checkpointed = jax.checkpoint(step, prevent_cse=False)
    (first, *_, lost), history = lax.scan(checkpointed, start, (run.history, inputs), reverse=True)
    finite = jnp.all(jnp.isfinite(first.mean)) & jnp.all(jnp.isfinite(first.covariance))
    status = first_failure(
        (run.status != Status.OK, run.status), (lost | ~finite, Status.NUMERICAL_FAILURE)
    )
    return dataclasses.replace(run, status=status, history=history)
