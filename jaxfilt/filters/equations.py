"""A model's equations as the filters call them. An error names the one whose shape is wrong."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilt.core.linalg import symmetric
from jaxfilt.core.models import Gaussian, StateSpaceModel
from jaxfilt.errors import InputError


def as_gaussian(given: Any, source: str) -> Gaussian:
    """What the model's method of that name returned, in floating point."""
    mean, covariance = (jnp.asarray(x, jnp.result_type(jnp.asarray(x), float)) for x in given)
    if mean.ndim != 1 or covariance.shape != 2 * mean.shape:
        raise InputError(
            f"The {source} mean has shape {mean.shape} and its covariance {covariance.shape}; "
            "they must be (n,) and (n, n).",
            "model",
        )
    return Gaussian(mean, covariance)


def _shaped(value: Any, shape: tuple[int, ...], source: str) -> Array:
    """What the model's method of that name returned."""
    array = jnp.asarray(value)
    if array.size == math.prod(shape) == 1 or (isinstance(value, int | float) and value == 0):
        return jnp.broadcast_to(array.ravel()[0], shape)
    if array.shape != shape:
        raise InputError(f"{source} has shape {array.shape}; it must be {shape}.", "model")
    return array


def as_transition(method: Callable[[Array], Any]) -> Callable[[Array], Float[Array, " n"]]:
    return lambda state: _shaped(method(state), state.shape, "What transition returns")


def as_observation(method: Callable[[Array], Any]) -> Callable[[Array], Float[Array, " m"]]:
    def observe(state: Array) -> Array:
        seen = jnp.asarray(method(state))
        return _shaped(seen, (seen.size,), "What observe returns")

    return observe


def transition_of(model: StateSpaceModel, inputs: Any) -> Callable[[Array], Float[Array, " n"]]:
    return as_transition(lambda x: model.transition(x, inputs))


def observation_of(model: StateSpaceModel, inputs: Any) -> Callable[[Array], Float[Array, " m"]]:
    return as_observation(lambda x: model.observe(x, inputs))


def process_noise_of(model: Any, size: int, inputs: Any) -> Float[Array, "n n"]:
    return _shaped(model.process_noise(inputs), (size, size), "process_noise")


def add_process_noise(model: Any, covariance: Array, inputs: Any) -> Array:
    return symmetric(covariance + process_noise_of(model, len(covariance), inputs))


def noise_of(model: Any, expected: Float[Array, " m"], inputs: Any) -> Float[Array, "m m"]:
    return _shaped(
        model.observation_noise(expected, inputs), 2 * expected.shape, "observation_noise"
    )
