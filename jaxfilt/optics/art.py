"""The algebraic reconstruction technique, on all frames at once."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxfilt.core.arguments import floats, whole_number
from jaxfilt.core.numerics.linalg import matmul
from jaxfilt.core.tracing import namespace
from jaxfilt.errors import InputError
from jaxfilt.runtime.kernels import kernel


@kernel
def _sweep(
    rows: Float[Array, "m n"],
    data: Float[Array, "frames m"],
    start: Array,
    relaxation: np.ndarray,
    sweeps: int,
) -> Float[Array, "frames n"]:
    """The image is `start` plus a sum of rows, so only their multiples are updated."""
    sizes = lax.stop_gradient(jnp.max(jnp.abs(rows), axis=1))
    sizes = jnp.where(sizes > 0, sizes, jnp.inf)  # so that the squares below cannot underflow
    rows = rows / sizes[:, None]
    measured = ~jnp.isnan(data)
    wanted = (jnp.where(measured, data, 0) / sizes - matmul(start, rows.T)).T
    gram = matmul(rows, rows.T)
    steps = relaxation / jnp.where(jnp.isinf(sizes), 1, jnp.diagonal(gram))[:, None] * measured.T

    def project(turn: Array, multiples: Array) -> Array:
        row = turn % len(rows)
        return multiples.at[row].add(steps[row] * (wanted[row] - matmul(gram[row], multiples)))

    multiples = lax.fori_loop(0, sweeps * len(rows), project, jnp.zeros_like(wanted))
    return start + matmul(multiples.T, rows)


def art(
    matrix: Float[ArrayLike, "m n"],
    data: Float[ArrayLike, "frames m"],
    relaxation: float,
    sweeps: int,
    start: Float[ArrayLike, "#frames #n"] = 0.0,
) -> Float[Array, "frames n"]:
    """Kaczmarz's method: move the image toward each row's equation in turn.

    Args:
        matrix: A row for each reading, in the order that they are taken in.
        data: The readings of each frame. NaN skips that row in that frame.
        relaxation: The share of the way that each move goes, between 0 and 2.
        sweeps: How often to go through the rows.
        start: The first images.
    """
    rows, values = floats(matrix), floats(data)
    if rows.ndim != 2 or values.shape[1:] != rows.shape[:1]:
        raise InputError(f"A matrix of shape {rows.shape} does not give frames of {values.shape}.")
    if not 0 < relaxation < 2:
        raise InputError(f"relaxation must lie between 0 and 2, not {relaxation}.", "relaxation")
    first = namespace(start).broadcast_to(floats(start), (len(values), rows.shape[1]))
    return _sweep(
        rows, values, first, np.asarray(relaxation, rows.dtype), whole_number(sweeps, "sweeps")
    )
