"""The shear projector: line integrals within 45° of an image's columns, without a stored matrix.

In such a view all pixel centres of a row are evenly spaced across the bins. So each row is added
whole, at its offset, to a fine profile, which is vector work on neighbouring memory. A small table
then spreads the profile over the bins with the exact footprint of a square pixel.

The profile is stored by phase: sample k is at [k % PHASES, k // PHASES].
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfilt.core.operators.sparse import weighted_rows
from jaxfilt.core.operators.transposes import on_device
from jaxfilt.runtime.compiler.backend import loops_are_kernels
from jaxfilt.runtime.compiler.fusion import stored

PHASES = 4  # samples of the profile in a pixel
_TOGETHER = 4  # views that the adjoint sums in registers


def footprint(distance: np.ndarray, *widths: Any) -> np.ndarray:
    """The convolution of boxes of these widths, each of unit area."""
    shifts, signs = [np.zeros(())], [1]
    for width in widths:
        shifts = [x + side * width / 2 for x in shifts for side in (1, -1)]
        signs = [sign * side for sign in signs for side in (1, -1)]
    power = len(widths) - 1
    # On the rising side few terms are active, so little cancels.
    total = sum(
        sign * np.maximum(shift - np.abs(distance), 0) ** power
        for sign, shift in zip(signs, shifts, strict=True)
    )
    scale = np.prod(np.arange(1, power + 1)) * np.prod(np.broadcast_arrays(*widths), axis=0)
    return np.maximum(total / scale, 0)


def _by_target(
    index: Int[np.ndarray, "views taps bins"], weights: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The transposed table: for each sample of the profile, the bins that it reaches."""
    view, tap, source = np.nonzero(weights)
    key = view * size + index[view, tap, source]
    order = np.argsort(key, kind="stable")
    view, tap, source, key = view[order], tap[order], source[order], key[order]
    rank = np.arange(len(key)) - np.searchsorted(key, key)
    shape = (len(index), rank.max(initial=0) + 1, size)
    new_index, new_weights = np.zeros(shape, np.int32), np.zeros(shape)
    new_index[view, rank, key % size] = source
    new_weights[view, rank, key % size] = weights[view, tap, source]
    return new_index, new_weights


class Shear(NamedTuple):
    """The tables of one view, or of many along a leading axis."""

    row_start: Int[Array, "*views rows"]
    sample_of_bin: Int[Array, "*views taps bins"]
    weight_of_bin: Float[Array, "*views taps bins"]
    bin_of_sample: Int[Array, "*views reach samples"]
    weight_of_sample: Float[Array, "*views reach samples"]

    @classmethod
    def plan(
        cls,
        shape: tuple[int, int],
        pixel: float,
        along_row: Float[np.ndarray, " views"],
        across_rows: Float[np.ndarray, " views"],
        bins: Float[np.ndarray, "*views_by_1 bins"],
        widths: Float[np.ndarray, " bins"],
    ) -> "Shear":
        """In NumPy, for s = x × along_row + y × across_rows, where |along_row| is the larger."""
        rows, columns = shape
        along, across = along_row[:, None, None], across_rows[:, None, None]
        length = rows + columns
        slope = (across_rows / along_row)[:, None]
        shifts = np.rint(PHASES * slope * np.arange(rows)).astype(int)
        # Rounding shifts every row the same way in some views, and that much can be undone.
        bias = np.mean(shifts / PHASES - slope * (np.arange(rows) - (rows - 1) / 2), axis=1)
        lowest = shifts.min(axis=1)
        shifts -= lowest[:, None]
        centre = (PHASES * ((columns - 1) / 2 + bias) - lowest)[:, None, None]

        step = pixel * np.abs(along) / PHASES
        # A footprint with upright sides would hit or miss a ray on the border of two pixels.
        boxes = [
            np.maximum(np.abs(x), 1e-3 * step) for x in (pixel * along, pixel * across, widths)
        ]
        reach = sum(boxes) / 2 / step
        position = centre + bins / (pixel * along) * PHASES
        sample = np.ceil(position - reach) + np.arange(int(2 * reach.max()) + 1)[:, None]
        weights = pixel**2 * footprint((sample - position) * step, *boxes)
        weights *= (sample >= 0) & (sample < PHASES * length) & (weights > 1e-6 * weights.max())

        def stored(k: np.ndarray) -> np.ndarray:
            k = np.clip(k, 0, PHASES * length - 1).astype(np.int32)
            return k % PHASES * length + k // PHASES

        tables = stored(sample), weights, *_by_target(stored(sample), weights, PHASES * length)
        return cls(stored(shifts), *tables)  # type: ignore[arg-type]


_ADD_WINDOWS = lax.ScatterDimensionNumbers((1,), (), (0,))
_TAKE_WINDOWS = lax.GatherDimensionNumbers((1,), (), (0,))


class Layers(NamedTuple):
    """Keeps depth apart: each row is shared between a layer and the next, by linear weights."""

    lower: Int[Array, " rows"]
    upper_share: Float[Array, " rows"]

    @classmethod
    def evenly(cls, rows: int, depth: int) -> "Layers":
        """With the first and last of `depth` layers on the first and last row."""
        position = np.linspace(0, depth - 1, rows)
        lower = np.minimum(position.astype(np.int32), depth - 2)
        return on_device(cls(lower, position - lower))  # type: ignore[arg-type]


def _added(profile: Array, starts: Array, rows: Float[Array, "rows window"], alone: bool) -> Array:
    """A scatter splits the loops around it into many kernels, which a single view cannot repay."""
    if not (alone and loops_are_kernels()):
        at = starts[:, None]
        return lax.scatter_add(profile, at, rows, _ADD_WINDOWS, mode="promise_in_bounds")

    def add(profile: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        at, values = (row[0],), row[1]
        values += lax.dynamic_slice(profile, at, values.shape, allow_negative_indices=False)
        return lax.dynamic_update_slice(profile, values, at, allow_negative_indices=False), None

    return lax.scan(add, profile, (starts, rows))[0]


def project(
    views: Shear, image: Float[Array, "rows columns lanes"], layers: Layers | None, depth: int
) -> Float[Array, "views bins depth lanes"]:
    samples, lanes = views.bin_of_sample.shape[-1], image.shape[-1]
    rows, starts = image.reshape(len(image), -1), views.row_start
    if layers is not None:
        starts, share = starts + layers.lower * samples, layers.upper_share[:, None]
        rows = jnp.concatenate([(1 - share) * rows, share * rows])
        starts = jnp.concatenate([starts, starts + samples], axis=1)

    def one(view: Shear) -> Array:
        empty = jnp.zeros(depth * samples * lanes, image.dtype)
        profile = _added(empty, lanes * view.row_start, rows, alone=len(starts) == 1)
        profile = profile.reshape(depth, samples, lanes).swapaxes(0, 1).reshape(samples, -1)
        return weighted_rows(profile, view.sample_of_bin, view.weight_of_bin)

    return lax.map(one, views._replace(row_start=starts)).reshape(len(starts), -1, depth, lanes)


def _grouped(arrays: Any, size: int) -> Any:
    return jax.tree.map(lambda x: x.reshape(-1, size, *x.shape[1:]), arrays)


def back_project(
    views: Shear, values: Float[Array, "views bins depth lanes"], layers: Layers | None
) -> Float[Array, "rows columns lanes"]:
    (count, bins, depth, lanes), rows = values.shape, views.row_start.shape[-1]
    samples = views.bin_of_sample.shape[-1]
    window = (samples // PHASES - rows) * lanes

    def take(profile: Array, start: Array) -> Array:
        at = lanes * start[:, None]
        return lax.gather(profile, at, _TAKE_WINDOWS, (window,), mode="promise_in_bounds")

    def rows_of(profile: Array, start: Array) -> Array:
        if layers is None:
            return take(profile, start)
        start, share = start + layers.lower * samples, layers.upper_share[:, None]
        return (1 - share) * take(profile, start) + share * take(profile, start + samples)

    def add_rows(image: Array, few: Any) -> tuple[Array, None]:
        return image + sum(map(rows_of, *few)), None

    def add_views(image: Array, some: Any) -> tuple[Array, None]:
        # Each stage is kept apart, or XLA would compute it again for every row.
        profiles = lax.map(lambda x: weighted_rows(*x), some[1:])
        profiles = stored(profiles) if count == 1 else profiles
        if depth > 1:
            profiles = lax.map(lambda x: x.reshape(-1, depth, lanes).swapaxes(0, 1), profiles)
        flat = profiles.reshape(len(profiles), -1)
        flat = stored(flat) if count == 1 and depth > 1 else flat
        return lax.scan(add_rows, image, _grouped((flat, some[0]), together))

    together = math.gcd(count, _TOGETHER)
    flat = values.reshape(count, bins, -1)
    tables = (views.row_start, flat, views.bin_of_sample, views.weight_of_sample)
    # The profiles of all views fit the cache, unless they have layers.
    groups = _grouped(tables, count if layers is None else together)
    image = lax.scan(add_views, jnp.zeros((rows, window), values.dtype), groups)[0]
    return image.reshape(rows, -1, lanes)
