"""A model's equations as the filters call them. An error names the one whose shape is wrong."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilt.core.layout import shaped
from jaxfilt.core.models import Gaussian, StateSpaceModel, flat_gaussian
from jaxfilt.core.numerics.linalg import symmetric


def as_gaussian(given: Any, source: str) -> Gaussian:
    """What the model's method of that name returned, in floating point."""
    return flat_gaussian(given, source)[1]


def as_transition(method: Callable[[Array], Any]) -> Callable[[Array], Float[Array, " n"]]:
    return lambda state: shaped(method(state), state.shape, "What transition returns")


def as_observation(method: Callable[[Array], Any]) -> Callable[[Array], Float[Array, " m"]]:
    def observe(state: Array) -> Array:
        seen = jnp.asarray(method(state))
        return shaped(seen, (seen.size,), "What observe returns")

    return observe


def transition_of(model: StateSpaceModel, inputs: Any) -> Callable[[Array], Float[Array, " n"]]:
    return as_transition(lambda x: model.transition(x, inputs))


def observation_of(model: StateSpaceModel, inputs: Any) -> Callable[[Array], Float[Array, " m"]]:
    return as_observation(lambda x: model.observe(x, inputs))


def process_noise_of(model: Any, size: int, inputs: Any) -> Float[Array, "n n"]:
    return shaped(model.process_noise(inputs), (size, size), "process_noise")


def add_process_noise(model: Any, covariance: Array, inputs: Any) -> Array:
    return symmetric(covariance + process_noise_of(model, len(covariance), inputs))


def noise_of(model: Any, expected: Float[Array, " m"], inputs: Any) -> Float[Array, "m m"]:
    return shaped(
        model.observation_noise(expected, inputs), 2 * expected.shape, "observation_noise"
    )
