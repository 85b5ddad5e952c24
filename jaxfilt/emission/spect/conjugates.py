"""Compares conjugate views: those that see the same lines, from the same or the opposite side.

Attenuation and kinetics change how bright an edge is, but not where it lies. So views are reduced
to their edges, and compared by a local correlation.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Views = Float[np.ndarray, "*views bins"]  # on an even grid about the axis; NaN where unknown

_WINDOW = 3  # of the local correlation, in widths of the edge filter
_WIDEST_STEP_DEG = 15.0  # between views that are interpolated
_NOISIEST = 0.15  # the mismatch that noise alone may give a view that is used
SAME_DEG = 0.1


def _smoothed(values: Views, width: float) -> Views:
    from scipy.ndimage import gaussian_filter1d

    return gaussian_filter1d(values, width, mode="constant", truncate=3)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return top / np.where(bottom > 0, bottom, np.nan)


def _edges(rates: Views, width: float) -> Views:
    """The gradient of the square root, whose Poisson noise is alike everywhere; of unit norm."""
    known = np.isfinite(rates)
    mean = _ratio(_smoothed(np.where(known, rates, 0), width), _smoothed(1.0 * known, width))
    edges = np.where(known, np.gradient(np.sqrt(np.maximum(mean, 0)), axis=-1), np.nan)
    return _ratio(edges, np.sqrt(np.nansum(edges**2, -1, keepdims=True)))


def mismatch(one: Views, other: Views, width: float, axis: int | None = None) -> np.ndarray:
    """One minus the mean local correlation of edges: of all views, or with `axis` -1 of each."""
    both = np.isfinite(one + other)
    one, other = np.where(both, one, 0), np.where(both, other, 0)
    shared, first, second = _smoothed(np.stack([one * other, one**2, other**2]), _WINDOW * width)
    return 1 - _ratio(shared.sum(axis), np.sqrt(first * second).sum(axis))


def mirrored(edges: Views) -> Views:
    return -edges[..., ::-1]


class Head(NamedTuple):
    """The edges that one head saw, by angle."""

    angles: Float[np.ndarray, " views"]  # within one turn
    edges: Float[np.ndarray, "views bins"]
    noise: Float[np.ndarray, " views"]  # the mismatch of two such views that only noise parts
    centroids: Float[np.ndarray, " views"]  # of the counts, in bins

    @classmethod
    def of(cls, angles: np.ndarray, rates: Views, errors: Views, width: float) -> "Head":
        """From each frame's angle, rates and one draw of their noise. Repeated turns are summed."""
        angles, index = np.unique(np.round(angles, 2) % 360, return_inverse=True)
        sums = np.zeros((len(angles), 2, rates.shape[-1]))
        np.add.at(sums, index, np.stack([rates, errors], 1))
        rates, errors = sums.swapaxes(0, 1)
        # These two are as noisy as the halves of the events would be.
        noise = (
            mismatch(_edges(rates + errors, width), _edges(rates - errors, width), width, -1) / 2
        )
        clear = noise < _NOISIEST
        edges = np.where(clear[:, None], _edges(rates, width), np.nan)
        centroids = _ratio(np.nansum(rates * np.arange(rates.shape[1]), 1), np.nansum(rates, 1))
        return cls(angles, edges, *np.where(clear, [noise, centroids], np.nan))

    def at(self, angles: Float[np.ndarray, "n #bins"], reach: float = SAME_DEG) -> Views:
        """Interpolated in angle. NaN more than `reach` degrees outside the head's arcs."""
        order = np.argsort(self.angles)
        ring = np.r_[self.angles[order[-1]] - 360, self.angles[order], self.angles[order[0]] + 360]
        place = np.interp(angles % 360, ring, np.arange(len(ring)))
        low = np.minimum(place.astype(int), len(ring) - 2)
        share, step = place - low, np.diff(ring)[low]
        covered = step <= _WIDEST_STEP_DEG
        near = np.minimum(share, 1 - share) * step <= reach
        share, bins = np.where(covered, share, np.rint(share)), np.arange(self.edges.shape[1])
        before, after = (self.edges[order[(low + k) % len(order)], bins] for k in (-1, 0))
        between = np.select(
            [share == 0, share == 1], [before, after], before + share * (after - before)
        )
        return np.where(covered | near, between, np.nan)
