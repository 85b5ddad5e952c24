"""The smooth deformations of a contour: a shift, a change of size, and waves along its normals."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float

from jaxfilt.core.numerics.linalg import matmul
from jaxfilt.tracking import constants
from jaxfilt.tracking.polygons import signed_area
from jaxfilt.tracking.profiles import normals

_HARMONICS = np.arange(2, constants.HIGHEST_WAVE + 1)
_SIZE = 2  # the mode's place, after the two shifts
_LEAST_SCALE = 0.1


def by_mode(values: constants.ByMode) -> Float[np.ndarray, " n"]:
    """A number for each mode."""
    shift, size, oval, falloff = values
    waves = oval * (2 / np.repeat(_HARMONICS, 2)) ** falloff
    return np.r_[shift, shift, size, waves].astype(np.float32)


def solve(precision: Float[Array, "n n"], right: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
    return cho_solve(cho_factor(precision), right)


class ShapeSpace(NamedTuple):
    """Contours as rest + modes @ x, where x is in pixels."""

    rest: Float[Array, "points 2"]
    modes: Float[Array, "points 2 n"]
    radius: Float[Array, ""]  # of a disc of the same area

    @property
    def reach(self) -> Float[Array, ""]:
        """The length that priors on motion are parts of."""
        return jnp.maximum(self.radius, constants.LEAST_RADIUS)

    def contour(self, x: Float[Array, " n"]) -> Float[Array, "points 2"]:
        return self.rest + matmul(self.modes, x)

    def scale(self, x: Float[Array, " n"]) -> Float[Array, ""]:
        return 1 + x[_SIZE] / self.radius

    def upright(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """Keeps a cavity that closes from turning inside out."""
        return x.at[_SIZE].max((_LEAST_SCALE - 1) * self.radius)

    def jacobian(self, contour: Float[Array, "points 2"]) -> Float[Array, "points n"]:
        """How far each mode moves each point along its normal."""
        return jnp.sum(normals(contour)[:, :, None] * self.modes, 1)


def shape_space(rest: Float[Array, "points 2"]) -> ShapeSpace:
    radius = jnp.sqrt(signed_area(rest) / jnp.pi)  # type: ignore[arg-type]
    turns = 2 * np.pi * np.outer(np.arange(len(rest)) / len(rest), _HARMONICS)
    waves = np.stack([np.cos(turns), np.sin(turns)], -1).reshape(len(rest), 1, -1)
    modes = [
        jnp.broadcast_to(jnp.eye(2, dtype=rest.dtype), (len(rest), 2, 2)),
        (rest - rest.mean(0))[..., None] / radius,
        normals(rest)[..., None] * waves.astype(rest.dtype),
    ]
    return ShapeSpace(rest, jnp.concatenate(modes, -1), radius)
