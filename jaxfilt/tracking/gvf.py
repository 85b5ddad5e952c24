"""Gradient vector flow: the gradient of an edge map, diffused into the flat parts of the image."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfilt.runtime.compiler.fusion import stored
from jaxfilt.tracking import constants
from jaxfilt.tracking.profiles import sample


def _shifted(field: Float[Array, "*k rows columns"], axis: int, by: int) -> Array:
    """The border repeats. Padding by "edge" would copy the field several times."""
    widths = [(by, -by, 0) if k == axis else (0, 0, 0) for k in range(field.ndim)]
    border = lax.broadcasted_iota(int, field.shape, axis) == (
        0 if by > 0 else field.shape[axis] - 1
    )
    return jnp.where(border, field, lax.pad(field, jnp.zeros((), field.dtype), widths))


def _neighbours(field: Float[Array, "*k rows columns"]) -> list[Array]:
    """Left, right, above and below."""
    return [_shifted(field, field.ndim - axis, by) for axis in (1, 2) for by in (1, -1)]


def _gradient(image: Float[Array, "rows columns"]) -> Float[Array, "2 rows columns"]:
    left, right, above, below = _neighbours(image)
    return jnp.stack([right - left, below - above]) / 2


def gradient_vector_flow(
    image: Float[Array, "rows columns"], sweeps: int = constants.FLOW_SWEEPS
) -> Float[Array, "2 rows columns"]:
    """Its x and y parts, by Jacobi sweeps on μ ∇²U = |∇f|² (U - ∇f), with f = |∇image|."""
    image = stored(image)
    smooth = stored((4 * image + sum(_neighbours(image))) / 8)
    force = _gradient(stored(jnp.sqrt(jnp.sum(_gradient(smooth) ** 2, 0))))
    strength = jnp.sum(force**2, 0)
    # Each pixel keeps a fifth of its own value, which damps the chequerboard of plain Jacobi.
    share = constants.FLOW_SMOOTHNESS / (5 * constants.FLOW_SMOOTHNESS + strength)
    source = force * strength * share / constants.FLOW_SMOOTHNESS

    def sweep(_: int, flow: Array) -> Array:
        return source + share * (flow + sum(_neighbours(flow)))

    return lax.fori_loop(0, sweeps, sweep, force)


class Flow(NamedTuple):
    """The flow in a window of the image, whose first pixel is at `corner`."""

    field: Float[Array, "2 rows columns"]
    corner: Float[Array, " 2"]

    def at(self, points: Float[Array, "*n 2"]) -> Float[Array, "*n 2"]:
        return jax.vmap(sample, (0, None), -1)(self.field, points - self.corner)


def window_side(contour: Float[np.ndarray, "points 2"]) -> int:
    """Room for the contour to double. Few sizes occur, as each is compiled anew."""
    return 128 * int(np.ceil(2 * np.ptp(contour, axis=0).max() / 128))


def flow_round(
    image: Float[Array, "rows columns"], contour: Float[Array, "points 2"], side: int
) -> Flow:
    width, height = size = np.minimum(side, image.shape[::-1])
    corner = jnp.clip(contour.mean(0) - side / 2, 0, image.shape[::-1] - size).astype(int)
    window = lax.dynamic_slice(image, corner[::-1], (height, width))
    return Flow(gradient_vector_flow(window), corner.astype(contour.dtype))
