"""The envelope of the blood pool: a smooth line round its outermost parts.

Papillary muscles dent the pool but never widen it, so edges inside the line count for little.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfilt.core.numerics.linalg import matmul
from jaxfilt.tracking import constants
from jaxfilt.tracking.profiles import STEP, offsets, profiles, rays, sample
from jaxfilt.tracking.shapes import ShapeSpace, by_mode, solve

_SEARCH = offsets(*constants.EDGE_SEARCH)
_PRIOR_SD = by_mode(constants.ENVELOPE_SD)


class Pool(NamedTuple):
    """What the start frame shows."""

    wall: Float[Array, ""]
    blood: Float[Array, ""]
    margin: Float[Array, " n"]  # the envelope minus the drawn contour, by mode
    trust: Float[Array, ""]  # 0 to 1: whether the contour was drawn round a pool at all


def _blood_level(image: Array, contour: Array, radius: Array) -> Float[Array, ""]:
    depths = -radius * constants.BLOOD_DEPTHS
    return jnp.quantile(sample(image, rays(contour, depths)), constants.BLOOD_QUANTILE)


def _edges(values: Float[Array, "points samples"]) -> tuple[Array, Array]:
    """Where the pool ends on each normal, and how clear that edge is, from 0 to 1."""
    is_blood = jax.nn.sigmoid((values - constants.BLOOD_THRESHOLD) / constants.BLOOD_SOFTNESS)
    gain = is_blood - 0.5 + constants.STRAND_REFUND * (_SEARCH < 0) * (1 - is_blood)
    too_far = np.maximum(_SEARCH - constants.FREE_OUTWARD, 0)
    score = STEP * jnp.cumsum(gain, 1) - constants.OUTWARD_COST * too_far**2
    chance = jax.nn.softmax(score / constants.EDGE_TEMPERATURE, 1)
    padded = jnp.pad(is_blood, ((0, 0), (2, 3)), "edge")
    blood_before, blood_after = (jnp.sum(chance * x, 1) for x in (padded[:, :-5], padded[:, 5:]))
    return jnp.sum(chance * _SEARCH, 1), blood_before * (1 - blood_after)


def _envelope(
    space: ShapeSpace, image: Array, contour: Array, wall: Array, blood: Array
) -> tuple[Float[Array, " n"], Float[Array, " points"], Float[Array, " points"]]:
    """The modes that move the contour onto it, how far they move each point, and its clarity."""
    contrast = jnp.where(blood > wall, blood - wall, jnp.inf)
    edges, clear = _edges((profiles(image, contour, _SEARCH) - wall) / contrast)
    jacobian, prior = space.jacobian(contour), jnp.diag((space.reach * _PRIOR_SD) ** -2)

    def reweighted(_: int, x: Array) -> Array:
        beyond = edges - matmul(jacobian, x)
        bulge = 1 / (1 + (beyond / constants.BULGE_SCALE) ** 2)
        dent = constants.DENT_WEIGHT / (1 + (beyond / constants.DENT_SCALE) ** 2)
        weighted = jacobian.T * clear * jnp.where(beyond > 0, bulge, dent) / constants.EDGE_VARIANCE
        return solve(prior + matmul(weighted, jacobian), matmul(weighted, edges))

    x = lax.fori_loop(0, constants.REWEIGHTINGS, reweighted, jnp.zeros_like(jacobian[0]))
    return x, matmul(jacobian, x), clear


def learn_pool(space: ShapeSpace, image: Float[Array, "rows columns"]) -> Pool:
    wall = jnp.median(jnp.min(profiles(image, space.rest, offsets(*constants.WALL_SEARCH)), 1))
    blood = _blood_level(image, space.rest, space.radius)
    margin, moves, clear = _envelope(space, image, space.rest, wall, blood)
    near = jnp.clip(constants.WIDEST_MARGIN + 0.5 - jnp.mean(jnp.abs(moves)), 0, 1)
    return Pool(
        wall, blood, margin, near * jnp.clip(jnp.mean(clear) / constants.LEAST_CLARITY - 1, 0, 1)
    )


def envelope_step(
    pool: Pool, space: ShapeSpace, image: Float[Array, "rows columns"], x: Float[Array, " n"]
) -> Float[Array, " n"]:
    """The modes that move the contour at `x` onto this frame's envelope."""
    contour = space.contour(x)
    # Inflow and partial volume change the blood's level.
    blood = _blood_level(image, contour, space.radius * space.scale(x))
    blood = jnp.maximum(blood, pool.wall + constants.FAINTEST_BLOOD * (pool.blood - pool.wall))
    return _envelope(space, image, contour, pool.wall, blood)[0]
