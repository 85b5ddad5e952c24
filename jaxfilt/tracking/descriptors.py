"""Fourier descriptors: a contour's shape, apart from its place, size, turn and first point."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilt.core.numerics.linalg import matmul

_ORDERS = np.r_[1, -1, 2:9, -8:-1]


def descriptors(contour: Float[Array, "*batch points 2"]) -> Float[Array, "*batch 15"]:
    """The sizes of the harmonics of x + iy, relative to the first. The area must be positive."""
    count = contour.shape[-2]
    turns = 2 * np.pi * np.outer(np.arange(count) / count, _ORDERS)
    cos, sin = (jnp.asarray(f(turns), contour.dtype) for f in (np.cos, np.sin))
    x, y = jnp.moveaxis(contour - contour.mean(-2, keepdims=True), -1, 0)
    sizes = jnp.hypot(matmul(x, cos) + matmul(y, sin), matmul(y, cos) - matmul(x, sin))
    return sizes[..., 1:] / jnp.where(sizes[..., :1] > 0, sizes[..., :1], 1)


def similarity(
    contours: Float[Array, "*batch points 2"], reference: Float[Array, "points 2"]
) -> Float[Array, "*batch"]:
    """The paper's ρ: the correlation of descriptors about zero, which lies between 0 and 1."""
    own, wanted = descriptors(contours), descriptors(reference)
    sizes = jnp.linalg.norm(own, axis=-1) * jnp.linalg.norm(wanted)
    return jnp.sum(own * wanted, -1) / jnp.where(sizes > 0, sizes, 1)
