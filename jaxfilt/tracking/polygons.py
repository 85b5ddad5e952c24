"""Closed polygons on the host: size, spacing, overlap, the image near them, a mask's outline."""

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from jaxfilt.errors import InputError, warn

_MOST_LABELS = 16  # a mask with more values than this has soft edges, not labels


def signed_area(contours: Float[np.ndarray, "*batch points 2"]) -> Float[np.ndarray, "*batch"]:
    """Positive if the points turn from +x towards +y. Takes JAX arrays too."""
    centred = contours - contours.mean(-2, keepdims=True)
    after = centred[..., np.roll(np.arange(contours.shape[-2]), -1), :]
    return (centred[..., 0] * after[..., 1] - centred[..., 1] * after[..., 0]).sum(-1) / 2


def positions(contour: Float[np.ndarray, "points 2"]) -> Float[np.ndarray, " points"]:
    """How far round the contour each point lies, from 0 to 1."""
    sides = np.linalg.norm(np.roll(contour, -1, 0) - contour, axis=1)
    return (np.cumsum(sides) - sides) / sides.sum()


def interpolate(
    contour: Float[np.ndarray, "points 2"], known: np.ndarray, wanted: Float[np.ndarray, " m"]
) -> Float[np.ndarray, "m 2"]:
    """The points at `wanted` positions, given those of the contour's own."""
    closed = np.r_[contour, contour[:1]]
    return np.stack([np.interp(wanted, np.r_[known, 1], axis) for axis in closed.T], -1)


def evenly_spaced(contour: Float[np.ndarray, "points 2"], count: int) -> Float[np.ndarray, "m 2"]:
    return interpolate(contour, positions(contour), np.arange(count) / count)


def grey_levels(
    image: Float[np.ndarray, "rows columns"], points: Float[np.ndarray, "*n 2"]
) -> Float[np.ndarray, "*n"]:
    from scipy.ndimage import map_coordinates

    return map_coordinates(image, [points[..., 1], points[..., 0]], order=1, mode="nearest")


def band(
    image: Float[np.ndarray, "rows columns"], ring: Float[np.ndarray, "points 2"], out: np.ndarray
) -> Float[np.ndarray, "out points"]:
    """The image at so many pixels outside an evenly spaced contour."""
    along = np.roll(ring, -1, 0) - np.roll(ring, 1, 0)
    outward = np.copysign(1, signed_area(ring)) * along[:, ::-1] * [1, -1]
    outward /= np.linalg.norm(outward, axis=1).mean()
    return grey_levels(image, ring + out[:, None, None] * outward)


def crosses_itself(contour: Float[np.ndarray, "points 2"]) -> bool:
    corners = contour[:, 0] + 1j * contour[:, 1]
    sides = np.roll(corners, -1) - corners
    left = (sides.conj()[:, None] * (corners - corners[:, None])).imag
    # Corners on a side's own line are on neither side of it, whatever rounding says.
    left[np.abs(left) < 1e-4 * np.mean(np.abs(sides) ** 2)] = 0
    straddles = left * np.roll(left, -1, 1) < 0
    return bool(np.any(straddles & straddles.T))


def outline(mask: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "points 2"]:
    """The outer edge of a mask's largest part, half way between pixels inside and outside."""
    from skimage.measure import find_contours

    mask = np.nan_to_num(mask.astype(float))
    values = np.unique(mask[mask > 0])
    if not len(values):
        raise InputError("The mask is empty. Give the start frame's.", "contour")
    if 1 < len(values) <= _MOST_LABELS and np.all(values % 1 == 0):
        labels = ", ".join(f"{x:g}" for x in values)
        raise InputError(f"The mask has the labels {labels}. Keep only one of them.", "contour")
    edges = [x[:-1, ::-1] - 1 for x in find_contours(np.pad(mask, 1), values[-1] / 2)]
    if len(edges) > 1:
        warn("The mask has several parts or holes. Only its largest outline is tracked.")
    return max(edges, key=lambda edge: abs(signed_area(edge)))


def _filled(
    contour: Float[np.ndarray, "points 2"], xs: np.ndarray, ys: np.ndarray
) -> Bool[np.ndarray, " n"]:
    from skimage.measure import points_in_poly

    return points_in_poly(np.stack(np.meshgrid(xs, ys), -1).reshape(-1, 2), contour)


def dice(first: Float[ArrayLike, "n 2"], second: Float[ArrayLike, "m 2"]) -> float:
    """Twice the area that two contours share, over the sum of theirs; accurate to about 0.002."""
    contours = np.asarray(first, float), np.asarray(second, float)
    both = np.concatenate(contours)
    xs, ys = (both.min(0) + np.ptp(both, axis=0) * (np.arange(160)[:, None] + 0.5) / 160).T
    one, other = (_filled(contour, xs, ys) for contour in contours)
    return float(2 * np.sum(one & other) / max(one.sum() + other.sum(), 1))


def contour_rmse(first: Float[ArrayLike, "n 2"], second: Float[ArrayLike, "m 2"]) -> float:
    """The root mean square distance between evenly spaced points of two contours.

    This is the e(t) of Zhou et al., with the points paired so that it is least.
    """
    contours = np.asarray(first, float), np.asarray(second, float)
    one, other = (evenly_spaced(x if signed_area(x) > 0 else x[::-1], 480) for x in contours)
    squares = (np.sum((one - np.roll(other, k, 0)) ** 2, 1).mean() for k in range(len(one)))
    return float(np.sqrt(min(squares)))
