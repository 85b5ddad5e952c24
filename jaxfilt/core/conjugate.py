"""Conjugate gradients. JAX's own compiles the matrix twice, and does not say if it converged."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def conjugate_gradients(
    times: Callable[[Array], Array],
    diagonal: Float[Array, "*n"],
    right: Float[Array, "*n"],
    steps: int | Array,
    tolerance: float | Array,
    guess: Float[Array, "*n"] | None = None,
) -> tuple[Float[Array, "*n"], Float[Array, ""]]:
    """Solve times(x) = right, and give the size of the residual over that of `right`.

    `diagonal` is roughly the matrix's, and entries where it is zero are held at zero. Any multiple
    of `guess` may be near the solution.
    """
    scale = lax.rsqrt(jnp.where(diagonal > 0, diagonal, jnp.inf))
    size = jnp.max(jnp.abs(scale * right))
    size = jnp.where(size > 0, size, 1)
    right = scale * right / size
    first = jnp.sum(right**2)

    def step(carry: Any) -> Any:
        count, x, residual, direction, square, restart = carry
        product = scale * times(scale * direction)
        curvature = jnp.sum(direction * product)
        length = jnp.sum(direction * residual) / jnp.where(curvature > 0, curvature, jnp.inf)
        residual -= length * product
        new = jnp.sum(residual**2)
        onward = residual + jnp.where(restart, 0, new / square) * direction
        return count + 1, x + length * direction, residual, onward, new, jnp.array(False)

    guessed, direction = jnp.array(False), right
    if guess is not None:
        guessed = jnp.any(guess != 0)
        direction = jnp.where(guessed, guess * jnp.sqrt(diagonal) / size, right)
    _, x, _, _, square, _ = lax.while_loop(
        lambda carry: (carry[0] < steps) & (carry[4] > tolerance**2 * first),
        step,
        (jnp.array(0), jnp.zeros_like(right), right, direction, first, guessed),
    )
    return scale * x * size, jnp.sqrt(square / jnp.where(first > 0, first, 1))
