"""Preconditioned conjugate gradients.

Those of JAX and lineax compile the matrix two and three times, and a projector is slow to compile.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

LinearMap = Callable[[Array], Array]


def jacobi(diagonal: Float[Array, "*n"]) -> LinearMap:
    """The preconditioner for a matrix with about this diagonal. Its zeros hold entries at zero."""
    inverse = 1 / jnp.where(diagonal > 0, diagonal, jnp.inf)
    return lambda x: inverse * x


class _Iterate(NamedTuple):
    steps: Int[Array, ""]
    x: Array
    residual: Array
    direction: Array
    square: Float[Array, ""]  # of the residual, in the preconditioner's norm
    restart: Bool[Array, ""]
    stopped: Bool[Array, ""]


def conjugate_gradients(
    times: LinearMap,
    precondition: LinearMap,
    right: Float[Array, "*n"],
    max_steps: Int[ArrayLike, ""],
    tolerance: Float[ArrayLike, ""],
    guess: Float[Array, "*n"] | None = None,
    descent: bool = False,
) -> tuple[Float[Array, "*n"], Float[Array, ""]]:
    """Solve times(x) = right for a symmetric matrix, and give the relative residual.

    Any multiple of `guess` may be near the solution. With `descent` it stops where the matrix turns
    out not to be positive, so that x still points downhill (Steihaug's rule).
    """
    steepest = precondition(right)
    size = jnp.sqrt(jnp.max(jnp.abs(steepest))) * jnp.sqrt(jnp.max(jnp.abs(right)))
    size = jnp.where(size > 0, size, 1)
    right, steepest = right / size, steepest / size
    first = jnp.sum(right * steepest)

    def step(now: _Iterate) -> _Iterate:
        product = times(now.direction)
        curvature = jnp.sum(now.direction * product)
        usable = curvature > 0 if descent else curvature != 0
        length = jnp.sum(now.direction * now.residual) / jnp.where(usable, curvature, jnp.inf)
        residual = now.residual - length * product
        preconditioned = precondition(residual)
        square = jnp.sum(residual * preconditioned)
        direction = preconditioned + jnp.where(now.restart, 0, square / now.square) * now.direction
        stopped = ~usable & ~now.restart
        if descent:
            length = jnp.where(stopped & (now.steps == 0), 1, length)
        x = now.x + length * now.direction
        return _Iterate(now.steps + 1, x, residual, direction, square, jnp.array(False), stopped)

    def unfinished(now: _Iterate) -> Bool[Array, ""]:
        return (now.steps < max_steps) & (now.square > tolerance**2 * first) & ~now.stopped

    guessed, direction = jnp.array(False), steepest
    if guess is not None:
        guessed = jnp.any(guess != 0)
        direction = jnp.where(guessed, guess / size, steepest)
    zero = jnp.zeros_like(right)
    start = _Iterate(jnp.array(0), zero, right, direction, first, guessed, jnp.array(False))
    last = lax.while_loop(unfinished, step, start)
    return last.x * size, jnp.sqrt(last.square / jnp.where(first > 0, first, 1))
