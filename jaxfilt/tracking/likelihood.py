"""The paper's observation: where gradient vector flow and iso-contours put each point (11)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfilt.filters.particles.filter import ParticleState
from jaxfilt.runtime.compiler.fusion import stored
from jaxfilt.tracking import constants
from jaxfilt.tracking.descriptors import similarity
from jaxfilt.tracking.gvf import Flow
from jaxfilt.tracking.profiles import STEP, normals, offsets, rays, sample

SEARCH = offsets(*constants.ISO_SEARCH)
LEAST_SIMILARITY = 0.05  # D divides


class Estimate(NamedTuple):
    offset: Float[Array, " points"]  # y, along the normal
    similarity: Float[Array, " points"]  # D there


def moment(clouds: ParticleState, order: int) -> Float[Array, " points"]:
    """Of each point's particles, without the last axis of one that makes `clouds.mean` slow."""
    return stored(jnp.sum(jnp.exp(clouds.log_weights) * clouds.particles[..., 0] ** order, 1))


def iso_offsets(
    values: Float[Array, "points samples"], levels: Float[Array, " levels"]
) -> Float[Array, "levels points"]:
    """Where each normal meets each level, nearest the contour; failing that, comes closest."""

    def advance(best: Any, step: Any) -> tuple[Any, None]:
        (crossing, closest, gap), along = best, step[0]
        before, after = (x - levels[:, None] for x in step[1:])
        where = jnp.where(before * after < 0, along - STEP * after / (after - before), jnp.inf)
        crossing = jnp.where(jnp.abs(where) < jnp.abs(crossing), where, crossing)
        closest = jnp.where(jnp.abs(after) < gap, along, closest)
        return (crossing, closest, jnp.minimum(gap, jnp.abs(after))), None

    gap = jnp.abs(values[:, 0] - levels[:, None])
    start = jnp.full_like(gap, jnp.inf), jnp.full_like(gap, SEARCH[0]), gap
    crossing, closest, _ = lax.scan(advance, start, (SEARCH[1:], values.T[:-1], values.T[1:]))[0]
    return jnp.where(crossing < jnp.inf, crossing, closest)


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
    iso = iso_offsets(sample(image, rays(contour, SEARCH)), level + constants.ISO_LEVELS)
    lines = contour + iso[..., None] * normals(contour)
    alike = jnp.maximum(similarity(lines, contour), LEAST_SIMILARITY)
    change = jnp.sum((flow.at(lines) - flow_before) ** 2, -1)
    mean, square = moment(clouds, 1), moment(clouds, 2)
    distance = iso**2 - 2 * iso * mean + square  # the mean over particles
    cost = change / constants.K_FLOW**2 + distance / constants.K_PARTICLES**2
    best = jnp.argmin(cost / alike[:, None], 0)
    return Estimate(stored(iso[best, jnp.arange(len(best))]), stored(alike[best]))
