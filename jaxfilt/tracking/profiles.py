"""The image along a contour's normals. Contours here are evenly spaced, with a positive area."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, Float

from jaxfilt.core.numerics.linalg import matmul
from jaxfilt.tracking import constants

STEP = 0.5  # pixels between samples


def offsets(inward: float, outward: float) -> Float[np.ndarray, " samples"]:
    return np.arange(-inward, outward + STEP / 2, STEP, dtype=np.float32)


def smoothed(values: Float[Array, "points k"], harmonics: float) -> Float[Array, "points k"]:
    """Round the contour, by a Gaussian that leaves 1/e of that harmonic."""
    count = len(values)
    kernel = np.fft.irfft(np.exp(-((np.arange(count // 2 + 1) / harmonics) ** 2)), count)
    circulant = kernel[np.subtract.outer(np.arange(count), np.arange(count))]
    return matmul(jnp.asarray(circulant, values.dtype), values)


def normals(contour: Float[Array, "points 2"]) -> Float[Array, "points 2"]:
    """Outward, and blind to the jitter of a drawn line."""
    smooth = smoothed(contour, constants.NORMAL_HARMONICS)
    along = jnp.roll(smooth, -1, 0) - jnp.roll(smooth, 1, 0)
    length = jnp.linalg.norm(along, axis=1, keepdims=True)
    return jnp.stack([along[:, 1], -along[:, 0]], 1) / jnp.where(length > 0, length, 1)


def sample(image: Float[Array, "rows columns"], points: Float[Array, "*n 2"]) -> Float[Array, "*n"]:
    return map_coordinates(image, [points[..., 1], points[..., 0]], 1, mode="nearest")


def rays(
    contour: Float[Array, "points 2"], along: Float[np.ndarray | Array, " samples"]
) -> Float[Array, "points samples 2"]:
    return contour[:, None] + normals(contour)[:, None] * along[:, None]


def profiles(
    image: Float[Array, "rows columns"], contour: Float[Array, "points 2"], along: np.ndarray
) -> Float[Array, "points samples"]:
    """Each also takes in the image half way to its neighbours, so that no pixel is passed over."""
    points = rays(contour, along)
    own, between = sample(image, jnp.stack([points, (points + jnp.roll(points, 1, 0)) / 2]))
    return own / 2 + (between + jnp.roll(between, -1, 0)) / 4
