"""Whether a contour still holds the cavity that it was drawn round.

The trackers match edges by correlation, which is blind to grey levels: once a cavity closes, the
wall's outer edge matches as well as its inner one did. So levels are compared here, on the host.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfilt.tracking.polygons import band, evenly_spaced, grey_levels, signed_area

_RINGS = np.sqrt((np.arange(12) + 0.5) / 12)  # of equal area, from the centre to the contour
_WALL_PX = np.arange(4)
_HEART_PX = 16  # beyond the contour; what lies further out shows the frame's gain
_POOL_CONTRAST = 0.5, 1.6  # over the range of levels at a contour that was drawn round a pool

_FAINTEST_POOL = 1 / 3
_LEAST_SHARE = 0.4  # of the contour that the pool fills
_SLIPPED_FILL, _SLIPPED_WALL = 0.7, -0.12
_NEARLY_CLOSED = 0.25  # of the blood in the start frame
_LEAST_AREA = 48.0  # pixels; the trackers follow a blurred cavity no further down
_DOUBTFUL_FILL, _DOUBTFUL_WALL = 0.8, -0.06


class Levels(NamedTuple):
    """Above the start frame's wall, and relative to that frame: there they are 1, 1 and 0."""

    pool: Float[np.ndarray, " frames"]  # the bright part of the contour's middle
    fill: Float[np.ndarray, " frames"]  # the mean of all that it encloses
    wall: Float[np.ndarray, " frames"]  # the dark part just outside it


def _measured(image: np.ndarray, contour: np.ndarray) -> Float[np.ndarray, " 3"]:
    ring = evenly_spaced(contour, 64)
    inside = grey_levels(image, ring.mean(0) + _RINGS[:, None, None] * (ring - ring.mean(0)))
    wall = np.median(band(image, ring, _WALL_PX).min(0))
    return np.array([np.quantile(inside[: len(_RINGS) // 2], 0.8), inside.mean(), wall])


def _surroundings(image: np.ndarray, contour: np.ndarray, reach: float) -> tuple[float, float]:
    """The mean and spread far from the contour."""
    (x, y), (rows, columns) = contour.mean(0), np.ogrid[: len(image), : image.shape[1]]
    far = image[np.hypot(columns - x, rows - y) > reach]
    return (far.mean(), np.hypot(far.std(), 0.01)) if far.size else (0, 1)


class Cavity:
    """`images` are scaled as for the trackers, and `drawn` lies on the one numbered `start`."""

    def __init__(
        self,
        images: Float[np.ndarray, "frames rows columns"],
        drawn: Float[np.ndarray, "points 2"],
        start: int,
    ) -> None:
        self._images, self._area = images, signed_area(drawn)
        pool, fill, self._wall = _measured(images[start], drawn)
        self._units = np.array([pool, fill, pool]) - self._wall
        least, most = _POOL_CONTRAST
        self._is_pool = least < self._units[0] < most and self._units[1] > self._units[0] / 3
        self._reach = np.linalg.norm(drawn - drawn.mean(0), axis=1).max() + _HEART_PX
        self._far = _surroundings(images[start], drawn, self._reach)

    def _levels(self, contours: Float[np.ndarray, "frames points 2"]) -> Levels:
        """Each is as measured or as corrected for the frame's gain, whichever is higher."""
        found = []
        for image, contour in zip(self._images, contours, strict=True):
            levels, (mean, sd) = (
                _measured(image, contour),
                _surroundings(image, contour, self._reach),
            )
            found.append(np.maximum(levels, self._far[0] + (levels - mean) * self._far[1] / sd))
        return Levels(*((np.array(found) - self._wall) / self._units).T)

    def missing(
        self, contours: Float[np.ndarray, "frames points 2"], seen: Bool[np.ndarray, " frames"]
    ) -> Bool[np.ndarray, " frames"]:
        """The `seen` frames whose cavity has closed or faded, or whose contour is in the wall."""
        from scipy.ndimage import binary_propagation

        if not self._is_pool:
            return np.zeros(len(contours), bool)
        pool, fill, wall = self._levels(contours)
        gone = (pool < _FAINTEST_POOL) | (fill < _LEAST_SHARE * pool)
        gone |= (fill < _SLIPPED_FILL) & (wall < _SLIPPED_WALL)
        areas = signed_area(contours)
        gone |= (areas < _LEAST_AREA) & (fill < _LEAST_SHARE)
        # A slip takes a few frames, so weaker signs count next to a clear one.
        outward = (wall < _DOUBTFUL_WALL) | (areas > self._area)
        return seen & binary_propagation(
            gone & seen, mask=gone | (outward & (fill < _DOUBTFUL_FILL))
        )

    def closed(
        self, contours: Float[np.ndarray, "frames points 2"], lost: Bool[np.ndarray, " frames"]
    ) -> Bool[np.ndarray, " frames"]:
        """The `lost` frames that have no pool, and that lie beside a nearly closed cavity."""
        from scipy.ndimage import binary_propagation

        if not (self._is_pool and lost.any()):
            return np.zeros_like(lost)
        pool, fill, _ = self._levels(contours)
        closing = ~lost & (fill * signed_area(contours) < _NEARLY_CLOSED * self._area)
        return lost & binary_propagation(closing, mask=lost & (pool < _FAINTEST_POOL))

    def shrunk(
        self, contours: Float[np.ndarray, "frames points 2"]
    ) -> Float[np.ndarray, "frames points 2"]:
        """Each with the area that the pool fills; one that has faded counts by its signal."""
        pool, fill, _ = self._levels(contours)
        shares = fill / np.where(pool < _FAINTEST_POOL, 1, pool)
        scales = np.sqrt(np.clip(shares, 0.01, 1))[:, None, None]
        centres = contours.mean(1, keepdims=True)
        return centres + scales * (contours - centres)
