"""The paper's observation: where gradient vector flow and iso-contours put each point (11)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilt.tracking.descriptors import similarity
from jaxfilt.tracking.profiles import STEP, normals, offsets, rays, sample

SEARCH = offsets(6, 6)
LEVELS = np.linspace(-0.3, 0.3, 13, dtype=np.float32)  # about the contour's mean grey level
K_FLOW = 0.005  # K_pri
K_PARTICLES = 3.0  # K_lik / √N, in pixels
LEAST_SIMILARITY = 0.05  # D divides


class Estimate(NamedTuple):
    offset: Float[Array, " points"]  # y, along the normal
    similarity: Float[Array, " points"]  # D there


def flow_at(flow: Float[Array, "2 rows columns"], points: Float[Array, "*n 2"]) -> Array:
    return jax.vmap(sample, (0, None), -1)(flow, points)


def iso_offsets(
    values: Float[Array, "points samples"], levels: Float[Array, " levels"]
) -> Float[Array, "levels points"]:
    """Where each normal meets each level, nearest the contour; failing that, comes closest."""
    above = values - levels[:, None, None]
    before, after = above[..., :-1], above[..., 1:]
    crosses = before * after < 0
    where = SEARCH[:-1] + STEP * before / jnp.where(crosses, before - after, 1)
    nearest = jnp.argmin(jnp.where(crosses, jnp.abs(where), jnp.inf), -1, keepdims=True)
    closest = jnp.asarray(SEARCH)[jnp.argmin(jnp.abs(above), -1)]
    return jnp.where(crosses.any(-1), jnp.take_along_axis(where, nearest, -1)[..., 0], closest)


def estimate(
    image: Float[Array, "rows columns"],
    flow: Float[Array, "2 rows columns"],
    contour: Float[Array, "points 2"],
    level: Float[Array, ""],
    flow_before: Float[Array, "points 2"],
    particles: Float[Array, "points particles"],
) -> Estimate:
    """Of the iso-contours' points on each normal, the one that maximises (11).

    `contour` and all after it are the frame before's.
    """
    iso = iso_offsets(sample(image, rays(contour, SEARCH)), level + LEVELS)
    lines = contour + iso[..., None] * normals(contour)
    alike = jnp.maximum(similarity(lines, contour), LEAST_SIMILARITY)
    change = jnp.sum((flow_at(flow, lines) - flow_before) ** 2, -1)
    distance = (iso - particles.mean(1)) ** 2 + particles.var(1)  # their mean square
    best = jnp.argmin((change / K_FLOW**2 + distance / K_PARTICLES**2) / alike[:, None], 0)
    return Estimate(iso[best, jnp.arange(len(best))], alike[best])
