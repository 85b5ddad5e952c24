"""The body outline, from the counts or from a rough attenuation map.

Finding it takes the host. The hull and the comparison of two shapes also work on tracers.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxfilt.core.numerics.linalg import matmul
from jaxfilt.core.tracing import namespace, to_host
from jaxfilt.emission.joint import constants
from jaxfilt.emission.joint.constants import MARGIN_MM, OUTLINE_LEVEL, WATER_PER_CM
from jaxfilt.emission.pet.background import between_outermost, by_line
from jaxfilt.emission.pet.modelling import Modeller
from jaxfilt.emission.pet.scan import Scan
from jaxfilt.emission.projectors.geometry import bin_spacing
from jaxfilt.emission.slices import Sinogram
from jaxfilt.emission.smoothing import smoothed

Mask = Bool[Any, "ny nx"]


def _grown(mask: Mask, pixels: int) -> Mask:
    from scipy.ndimage import binary_dilation

    return binary_dilation(mask, np.ones((3, 3), bool), pixels)


def shrunk(mask: Mask, pixels: int) -> Mask:
    for _ in range(pixels):
        wide = namespace(mask).pad(mask, 1)
        mask = mask & wide[:-2, 1:-1] & wide[2:, 1:-1] & wide[1:-1, :-2] & wide[1:-1, 2:]
    return mask


def quantile_where(values: Float[Any, "*n"], used: Bool[Any, "*n"], share: float) -> Float[Any, ""]:
    """Of all the values, if none is used."""
    xp = namespace(values, used)
    return xp.nanquantile(xp.where(used | ~used.any(), values, np.nan), share)


def _solid(mask: Mask) -> Mask:
    """Without holes, gaps in the outline, or specks."""
    from scipy.ndimage import binary_closing, binary_fill_holes, binary_opening, label

    reach = max(round(max(mask.shape) / 32), 1)
    closed = binary_closing(np.pad(mask, reach), iterations=reach)[reach:-reach, reach:-reach]
    parts, _ = label(binary_opening(binary_fill_holes(closed)))
    areas = np.bincount(parts.ravel())
    return (parts > 0) & (areas[parts] > constants.SMALLEST_PART * areas[1:].sum())


def _within_the_skin(image: Float[np.ndarray, "ny nx"], depth: int) -> Mask:
    """The threshold falls or rises until it fits the activity just inside its own outline."""
    # A quantile and not a mean, which a hot organ would lift above the whole body.
    threshold, body = np.quantile(image[image > 0], 0.7) / 5, image > np.inf
    for _ in range(12):
        found = _solid(image > threshold)
        skin = shrunk(found, 1) & ~shrunk(found, 1 + depth)
        if not skin.any():
            break
        threshold, body = np.median(image[skin]) * OUTLINE_LEVEL, found
    return body


def _moving_mean(values: Float[Any, "n k"], window: Float[Any, ""]) -> Float[Any, "n k"]:
    """Along the first axis, mirrored at its ends. Unlike SciPy's, the window may be traced."""
    xp, size = namespace(values, window), len(values)
    own, other = np.ogrid[:size, :size]
    lags = np.stack([other - own, -1 - other - own, 2 * size - 1 - other - own]) + window // 2
    weights = ((lags >= 0) & (lags < window)).sum(0) / window
    return weights @ values if xp is np else matmul(weights, values)


def activity_hull(scan: Scan, data: Sinogram) -> Mask:
    """The pixels that lie between the outermost bins with activity, in nearly every view."""
    assert scan.geometry is not None
    xp = namespace(data)
    measured = xp.isfinite(data.counts)
    parts = data.counts - data.background, data.background, data.factor
    sums = [by_line(xp.where(measured, x, 0)) for x in parts]
    pooled = constants.POOLED_COUNTS / xp.maximum(quantile_where(sums[0], sums[0] > 0, 0.5), 1)
    least = max(round(MARGIN_MM / np.median(bin_spacing(scan.geometry))), 1)
    bins = xp.maximum(xp.round(pooled**0.5), least)
    views = xp.maximum(xp.round(pooled / bins), max(len(measured) // 40, 1))
    trues, variance, factor = (_moving_mean(_moving_mean(x, views).T, bins).T for x in sums)
    lines = trues / xp.where(factor > 1e-6 * factor.max(), factor, np.inf)
    hit = trues > 3 * xp.sqrt(xp.maximum(variance * views * bins, 0.25)) / (views * bins)
    hit &= lines > constants.FAINTEST_LINE * quantile_where(lines, hit, 0.5)
    empty = ~between_outermost(hit) & (by_line(measured) > 0)
    against, of_all = (to_host(scan.study._lines.T(x)) for x in (empty, np.ones(empty.shape)))
    return (against < constants.EMPTY_VIEWS * of_all) & (lines.max() > 0)


def tissue_in(rough: Float[Any, "ny nx"]) -> Mask:
    soft = namespace(rough).minimum(quantile_where(rough, rough > 0, 0.9), WATER_PER_CM)
    return rough > OUTLINE_LEVEL * soft


def find_outline(
    modeller: Modeller, data: Sinogram, support: Mask, rough: Float[np.ndarray, "ny nx"]
) -> tuple[Mask, Mask]:
    """The body, and where its maps may change. The counts may widen only the second of a rough map.

    `data` have no attenuation correction, so the outline is bright in their image.
    """
    from scipy.ndimage import binary_fill_holes

    reach = MARGIN_MM / modeller.scan.pixel_mm
    margin = max(round(reach), 1)
    # With the shapes of attenuated data, one compiled MLEM serves both.
    data = modeller.scan.attenuated(data, 0 * rough)
    image = modeller.rough_image(data, support, constants.OUTLINE_ITERATIONS)
    image = smoothed(image, reach, support)
    seen = _within_the_skin(image, margin) if np.ptp(image) else image > 0
    if not rough.any():
        return seen, _grown(seen, margin)
    inside = binary_fill_holes(tissue_in(rough))
    return inside, _grown(inside | shrunk(seen, margin), margin)


def has_moved(before: Mask, now: Mask, pixel_mm: float) -> Bool[Any, ""]:
    """A shape's outer edge moves, on average, by the area between the two over its length."""
    xp = namespace(before, now)
    before, now = (between_outermost(x) & between_outermost(x.T).T for x in (before, now))
    length = xp.sqrt(4 * np.pi * before.sum())  # of a circle with that area
    return (before != now).sum() > length * max(
        constants.MOVED_MM / pixel_mm, constants.MOVED_PIXELS
    )
