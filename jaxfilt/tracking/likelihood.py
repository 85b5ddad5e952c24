"""The paper's observation: where gradient vector flow and iso-contours put each point (11)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilt.filters.particle import ParticleState
from jaxfilt.tracking.descriptors import similarity
from jaxfilt.tracking.gvf import Flow
from jaxfilt.tracking.profiles import STEP, normals, offsets, rays, sample

SEARCH = offsets(6, 6)
LEVELS = np.linspace(-0.3, 0.3, 13, dtype=np.float32)  # about the contour's mean grey level
K_FLOW = 0.005  # K_pri
K_PARTICLES = 3.0  # K_lik / √N, in pixels
LEAST_SIMILARITY = 0.05  # D divides


class Estimate(NamedTuple):
    offset: Float[Array, " points"]  # y, along the normal
    similarity: Float[Array, " points"]  # D there


def _where_least(cost: Float[Array, "n *batch"], values: Array) -> Float[Array, "*batch"]:
    """The value at the least cost; two plain reductions are faster than `argmin`."""
    return jnp.min(jnp.where(cost == cost.min(0), values, jnp.inf), 0)


def iso_offsets(
    values: Float[Array, "points samples"], levels: Float[Array, " levels"]
) -> Float[Array, "levels points"]:
    """Where each normal meets each level, nearest the contour; failing that, comes closest."""
    above, along = values.T[:, None] - levels[:, None], SEARCH[:, None, None]
    before, after = above[:-1], above[1:]
    crosses = before * after < 0
    where = jnp.where(crosses, along[:-1] + STEP * before / (before - after), jnp.inf)
    nearest = _where_least(jnp.abs(where), where)
    return jnp.where(nearest < jnp.inf, nearest, _where_least(jnp.abs(above), jnp.asarray(along)))


def estimate(
    image: Float[Array, "rows columns"],
    flow: Flow,
    contour: Float[Array, "points 2"],
    level: Float[Array, ""],
    flow_before: Float[Array, "points 2"],
    clouds: ParticleState,
) -> Estimate:
    """Of the iso-contours' points on each normal, the one that maximises (11).

    `contour` and all after it are the frame before's.
    """
    iso = iso_offsets(sample(image, rays(contour, SEARCH)), level + LEVELS)
    lines = contour + iso[..., None] * normals(contour)
    alike = jnp.maximum(similarity(lines, contour), LEAST_SIMILARITY)
    change = jnp.sum((flow.at(lines) - flow_before) ** 2, -1)
    distance = (iso - clouds.mean[:, 0]) ** 2 + clouds.covariance[:, 0, 0]  # mean over particles
    best = jnp.argmin((change / K_FLOW**2 + distance / K_PARTICLES**2) / alike[:, None], 0)
    return Estimate(iso[best, jnp.arange(len(best))], alike[best])
