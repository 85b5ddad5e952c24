"""The SPECT operator."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxfilt.core.arguments import floats
from jaxfilt.core.operators import LinearOperator
from jaxfilt.emission.arrays import attenuation_map, by_pixel
from jaxfilt.emission.projectors.camera import (
    Views,
    attenuated,
    cropped,
    see_frames,
    spread_frames,
    squared,
)
from jaxfilt.emission.projectors.camera_geometry import SpectGeometry


class SpectProjector(LinearOperator):
    """From an image for each frame to (frames, heads, bins): attenuated, blurred integrals in mm.

    Args:
        geometry: The image grid, the heads and their blur.
        mu_per_cm: The attenuation map. It may be traced, and gradients reach it.
        support: Nonzero where activity may be. Other pixels are not seen.
    """

    views: Views
    support: Bool[Array, "ny nx 1"] | None

    def __init__(
        self,
        geometry: SpectGeometry,
        mu_per_cm: Float[ArrayLike, "ny nx"] | None = None,
        support: Bool[ArrayLike, "ny nx"] | None = None,
    ) -> None:
        shape, views, self.support = geometry.image_shape, Views.plan(geometry), None
        if mu_per_cm is not None:
            mu = attenuation_map(mu_per_cm, 1, shape)[0, ..., None]
            views = attenuated(views, floats(mu * geometry.pixel_mm / 10))
        if support is not None:
            self.support = jnp.asarray(by_pixel(support, "support", 1, shape)[0, ..., None] != 0)
        self.views, self.output_shape = views, geometry.counts_shape
        self.input_shape = (len(geometry.angles_deg), *shape)

    def _masked(self, images: Array) -> Array:
        return images if self.support is None else jnp.where(self.support, images, 0)

    def forward(self, x: Array) -> Array:
        return see_frames(self.views, squared(self._masked(x)))

    def backward(self, y: Array) -> Array:
        return self._masked(cropped(spread_frames(self.views, y), self.input_shape[1:]))
