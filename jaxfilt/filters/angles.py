"""Moves angles by whole turns, to where plain subtraction gives their difference.

A model says how by `subtract_observations` and `subtract_states`. Without, nothing is computed.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfilt.core.models import Subtract
from jaxfilt.core.numerics.linalg import matmul, rounding


def near(
    subtract: Subtract | None, x: Float[Array, " n"], centre: Float[Array, " n"]
) -> Float[Array, " n"]:
    """x on the centre's side of the cut. Entries that are there already keep every digit."""
    if subtract is None:
        return x
    fixed, centre = lax.stop_gradient((x, centre))
    plain = fixed - centre
    turns = subtract(fixed, centre) - plain
    # Whole turns are at least 2/3 of the plain difference. Far less is the rounding of the wrap.
    slight = jnp.abs(turns) <= jnp.abs(plain) / 4 + rounding(x) * jnp.abs(centre)
    return x + jnp.where(slight, 0, turns)


def continuous(
    subtract: Subtract | None, function: Callable[[Array], Array], about: Float[Array, " n"]
) -> Callable[[Array], Array]:
    """`function` without its jumps near a point, so that sigma points may straddle the cut."""
    if subtract is None:
        return function
    centre = function(about)
    return lambda x: near(subtract, function(x), centre)


def measurement_near(
    model: Any, value: Float[Array, " m"], expected: Float[Array, " m"]
) -> Float[Array, " m"]:
    """A measurement on its forecast's side of the cut. Missing entries stay NaN, and only they."""
    subtract = model.subtract_observations
    if subtract is None or value.shape != expected.shape:  # the update names such a shape
        return value
    measured = value == value
    moved = expected + subtract(jnp.where(measured, value, expected), expected)
    return jnp.where(measured, jnp.where(moved == moved, moved, jnp.inf), jnp.nan)


def gathered(
    model: Any, particles: Float[Array, "particles n"], log_weights: Float[Array, " particles"]
) -> Float[Array, "particles n"]:
    """The particles on one side of the cut, where their mean and covariance are the plain ones."""
    if (subtract := model.subtract_states) is None:
        return particles
    around = jax.vmap(lambda x, centre: near(subtract, x, centre), (0, None))
    # The heaviest particle may lie at the edge of the cloud, so it only serves to find the middle.
    roughly = around(particles, particles[jnp.argmax(log_weights)])
    return around(particles, matmul(jnp.exp(log_weights), roughly))
