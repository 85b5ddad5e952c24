"""What the heads see of an image: dimmed on the way to them, and blurred by their distance."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilt.core.operators.transposes import Linear, on_device, with_transpose
from jaxfilt.emission.projectors.blur import Blur
from jaxfilt.emission.projectors.camera_geometry import SpectGeometry, static_views
from jaxfilt.emission.projectors.geometry import bin_spacing, strip_widths
from jaxfilt.emission.projectors.shear import Layers, Shear, back_project, project
from jaxfilt.runtime.compiler.fusion import stored
from jaxfilt.runtime.kernels import kernel


class Views(NamedTuple):
    """The tables of one view, or of many along leading axes. Images are square, with lanes last."""

    shear: Shear
    blur: Blur | None
    transposed: Bool[Array, "*views"]  # the view shears the image's columns
    slope: Float[Array, "*views"]  # pixels along a row, for each row that a ray crosses
    upward: Bool[Array, "*views"]  # the head lies beyond the last row
    survival: Float[Array, "*views side side 1"] | None  # in the view's own orientation

    @classmethod
    def plan(cls, geometry: SpectGeometry) -> "Views":
        """With axes (frames, heads), and no attenuation."""
        flat = static_views(geometry)
        cos, sin = np.cos(np.radians(flat.angles_deg)), np.sin(np.radians(flat.angles_deg))
        steep = np.abs(sin) > np.abs(cos)
        along, across, sign = np.where(steep, sin, cos), np.where(steep, cos, sin), 1 - 2 * steep
        square, blur = (max(flat.image_shape),) * 2, None
        # Padding to a square moves the centre by half a pixel if the sides differ by an odd number.
        dy, dx = (np.subtract(square, flat.image_shape) % 2) * flat.pixel_mm / 2
        bins = flat.bins_mm - (dx * cos + dy * sin)[:, None, None]
        widths = strip_widths(flat)
        if geometry.fwhm_mm or geometry.fwhm_slope:
            blur, widths = Blur.plan(geometry, along, across, sign), bin_spacing(flat)
        shear = Shear.plan((square[0], square[1]), flat.pixel_mm, along, across, bins, widths)
        views = cls(shear, blur, steep, -across / along, sign * along > 0, None)
        by_frame = geometry.angles_deg.shape
        return on_device(jax.tree.map(lambda x: x.reshape(*by_frame, *x.shape[1:]), views))

    def _oriented(self, image: Array) -> Array:
        return lax.cond(self.transposed, lambda x: x.swapaxes(0, 1), lambda x: x, image)

    def _layers(self) -> tuple[Layers | None, int]:
        depth = 1 if self.blur is None else self.blur.to_bins.shape[-1]
        return Layers.evenly(len(self.shear.row_start), depth) if depth > 1 else None, depth

    def forward(self, image: Float[Array, "side side lanes"]) -> Float[Array, "bins lanes"]:
        return self.detect(self.dim(image))

    def backward(self, values: Float[Array, "bins lanes"]) -> Float[Array, "side side lanes"]:
        return self.dim_transposed(self.detect_transposed(values))

    def dim(self, image: Float[Array, "side side lanes"]) -> Float[Array, "side side lanes"]:
        """What reaches the head from each pixel, in the view's own orientation."""
        image = self._oriented(image)
        return image if self.survival is None else image * self.survival

    def dim_transposed(self, image: Float[Array, "side side lanes"]) -> Array:
        return self._oriented(image if self.survival is None else image * self.survival)

    def detect(self, image: Float[Array, "side side lanes"]) -> Float[Array, "bins lanes"]:
        layered = project(jax.tree.map(lambda x: x[None], self.shear), image, *self._layers())[0]
        return layered[:, 0] if self.blur is None else self.blur.forward(stored(layered))

    def detect_transposed(self, values: Float[Array, "bins lanes"]) -> Array:
        layered = (
            values[:, None] if self.blur is None else stored(self.blur.backward(stored(values)))
        )
        shear = jax.tree.map(lambda x: x[None], self.shear)
        return back_project(shear, layered[None], self._layers()[0])


def _padding(shape: tuple[int, ...]) -> list[tuple[int, int]]:
    return [((max(shape) - size) // 2, (max(shape) - size + 1) // 2) for size in shape]


def squared(images: Float[Array, "*frames ny nx lanes"]) -> Float[Array, "*frames side side lanes"]:
    return jnp.pad(images, [(0, 0)] * (images.ndim - 3) + _padding(images.shape[-3:-1]) + [(0, 0)])


def cropped(images: Float[Array, "*frames side side lanes"], shape: tuple[int, ...]) -> Array:
    (top, _), (left, _) = _padding(shape)
    return images[..., top : top + shape[0], left : left + shape[1], :]


def _resampled(rows: Float[Array, "rows n lanes"], at: Float[Array, "rows m"]) -> Array:
    """Each row at its own positions, and zero beyond its ends."""
    padded, at = jnp.pad(rows, ((0, 0), (1, 2), (0, 0))), jnp.clip(at + 1, 0, rows.shape[1] + 1)
    row, low, share = np.arange(len(rows))[:, None], at.astype(int), (at % 1)[..., None]
    return (1 - share) * padded[row, low] + share * padded[row, low + 1]


@kernel
def attenuated(views: Views, mu_per_pixel: Float[Array, "ny nx 1"]) -> Views:
    """With each pixel's chance to reach each head. Differentiable in the map.

    Rows are shifted until the rays are columns.
    """
    mu = squared(mu_per_pixel)
    side = len(mu)
    centred, columns = jnp.arange(side)[:, None] - (side - 1) / 2, jnp.arange(2 * side) - side // 2

    def survival(view: Views) -> Array:
        sheared = _resampled(view._oriented(mu), columns + view.slope * centred)
        below = lax.scan(lambda total, row: (total + row, total + row / 2), 0 * sheared[0], sheared)
        path = jnp.where(view.upward, below[0] - below[1], below[1]) * jnp.hypot(1, view.slope)
        return jnp.exp(-_resampled(path, jnp.arange(side) + side // 2 - view.slope * centred))

    return views._replace(survival=lax.map(lambda heads: lax.map(survival, heads), views))


def _frame_forward(heads: Views, image: Array) -> Float[Array, "heads bins lanes"]:
    return lax.map(lambda view: view.forward(image), heads)


def _frame_backward(heads: Views, values: Array) -> Float[Array, "side side lanes"]:
    def add(image: Array, head: Any) -> tuple[Array, None]:
        return image + head[0].backward(head[1]), None

    side = heads.shear.row_start.shape[-1]
    empty = jnp.zeros((side, side, values.shape[-1]), values.dtype)
    return lax.scan(add, empty, (heads, values))[0]


# For derivatives by the attenuation, it is applied outside the written-out transpose. That holds an
# image for each view, which the forms above avoid.
_detect = with_transpose(Views.detect, Views.detect_transposed)
_detect_transposed = with_transpose(Views.detect_transposed, Views.detect)


def _frame_forward_by_mu(heads: Views, image: Array) -> Float[Array, "heads bins lanes"]:
    return lax.map(lambda view: _detect(view._replace(survival=None), view.dim(image)), heads)


def _frame_backward_by_mu(heads: Views, values: Array) -> Float[Array, "side side lanes"]:
    def spread(head: tuple[Views, Array]) -> Array:
        view, seen = head
        return view.dim_transposed(_detect_transposed(view._replace(survival=None), seen))

    return lax.map(spread, (heads, values)).sum(0)


def _each_frame(function: Linear) -> Linear:
    return lambda views, arrays: lax.map(lambda frame: function(*frame), (views, arrays))


_FRAME = _frame_forward, _frame_backward
_FRAME_BY_MU = _frame_forward_by_mu, _frame_backward_by_mu
_STUDY = _each_frame(_frame_forward), _each_frame(_frame_backward)
_STUDY_BY_MU = _each_frame(_frame_forward_by_mu), _each_frame(_frame_backward_by_mu)

see_frame = with_transpose(*_FRAME, _FRAME_BY_MU)  # (side, side, lanes) to (heads, bins, lanes)
see_frames = with_transpose(*_STUDY, _STUDY_BY_MU)  # likewise, after an axis of frames
spread_frames = with_transpose(*_STUDY[::-1], _STUDY_BY_MU[::-1])
