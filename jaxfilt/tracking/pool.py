"""The envelope of the blood pool: a smooth line round its outermost parts.

Papillary muscles dent the pool but never widen it, so edges inside the line count for little.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfilt.core.linalg import matmul
from jaxfilt.tracking.profiles import STEP, offsets, profiles, rays, sample
from jaxfilt.tracking.shapes import ShapeSpace, by_mode, solve

_SEARCH = offsets(8, 6)
_THRESHOLD = 0.4  # of the way from the wall's level to the pool's
_DENT_WEIGHT = 1 / 8
_PRIOR_SD = by_mode(shift=0.2, size=0.2, oval=0.07, falloff=2)
_WIDEST_MARGIN = 3.0  # pixels; a contour further from the pool than this is not its border


class Pool(NamedTuple):
    """What the start frame shows."""

    wall: Float[Array, ""]
    blood: Float[Array, ""]
    margin: Float[Array, " n"]  # the envelope minus the drawn contour, by mode
    trust: Float[Array, ""]  # 0 to 1: whether the contour was drawn round a pool at all


def _blood_level(image: Array, contour: Array, radius: Array) -> Float[Array, ""]:
    depths = -radius * np.array([0.3, 0.45, 0.6, 0.8], np.float32)
    return jnp.quantile(sample(image, rays(contour, depths)), 0.7)


def _edges(values: Float[Array, "points samples"]) -> tuple[Array, Array]:
    """Where the pool ends on each normal, and how clear that edge is, from 0 to 1."""
    is_blood = jax.nn.sigmoid((values - _THRESHOLD) / 0.05)
    # Muscle inside the contour costs half as much as blood gains, so thin strands are passed.
    gain = is_blood - 0.5 + 0.25 * (_SEARCH < 0) * (1 - is_blood)
    score = STEP * jnp.cumsum(gain, 1) - 0.15 * np.maximum(_SEARCH - 1.5, 0) ** 2
    chance = jax.nn.softmax(score / 0.08, 1)
    padded = jnp.pad(is_blood, ((0, 0), (2, 3)), "edge")
    blood_before, blood_after = (jnp.sum(chance * x, 1) for x in (padded[:, :-5], padded[:, 5:]))
    return jnp.sum(chance * _SEARCH, 1), blood_before * (1 - blood_after)


def _envelope(
    space: ShapeSpace, image: Array, contour: Array, wall: Array, blood: Array
) -> tuple[Float[Array, " n"], Float[Array, " points"], Float[Array, " points"]]:
    """The modes that move the contour onto it, how far they move each point, and its clarity."""
    contrast = jnp.where(blood > wall, blood - wall, jnp.inf)
    edges, clear = _edges((profiles(image, contour, _SEARCH) - wall) / contrast)
    slope, prior = space.slope(contour), jnp.diag((space.reach * _PRIOR_SD) ** -2)

    def reweighted(_: int, x: Array) -> Array:
        beyond = edges - matmul(slope, x)
        bulge, dent = 1 / (1 + (beyond / 3) ** 2), _DENT_WEIGHT / (1 + (beyond / 1.5) ** 2)
        weighted = slope.T * clear * jnp.where(beyond > 0, bulge, dent) / 4
        return solve(prior + matmul(weighted, slope), matmul(weighted, edges))

    x = lax.fori_loop(0, 4, reweighted, jnp.zeros_like(slope[0]))
    return x, matmul(slope, x), clear


def learn_pool(space: ShapeSpace, image: Float[Array, "rows columns"]) -> Pool:
    wall = jnp.median(jnp.min(profiles(image, space.rest, offsets(-1, 3)), 1))
    blood = _blood_level(image, space.rest, space.radius)
    margin, moves, clear = _envelope(space, image, space.rest, wall, blood)
    near = jnp.clip(_WIDEST_MARGIN + 0.5 - jnp.mean(jnp.abs(moves)), 0, 1)
    return Pool(wall, blood, margin, near * jnp.clip(4 * jnp.mean(clear) - 1, 0, 1))


def envelope_step(
    pool: Pool, space: ShapeSpace, image: Float[Array, "rows columns"], x: Float[Array, " n"]
) -> Float[Array, " n"]:
    """The modes that move the contour at `x` onto this frame's envelope."""
    contour = space.contour(x)
    # Inflow and partial volume change the blood's level; a closed cavity has none to measure.
    blood = _blood_level(image, contour, space.radius * space.scale(x))
    blood = jnp.maximum(blood, pool.wall + 0.4 * (pool.blood - pool.wall))
    return _envelope(space, image, contour, pool.wall, blood)[0]
