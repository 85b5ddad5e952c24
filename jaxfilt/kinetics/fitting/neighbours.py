"""Start values for a large study: one Gauss-Newton step from the most similar voxel of its pilot.

That step takes the neighbour's Jacobian, and so needs no pass over the frames. It lands within
about a standard deviation of the estimate, where the library's closest curve may be tens away.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfilt.kinetics.discretisation.dynamics import Dynamics
from jaxfilt.kinetics.fitting.coordinates import scaled_by
from jaxfilt.kinetics.fitting.screening import Loaded
from jaxfilt.runtime.chunks import spans

_AT_ONCE = 512  # curves, so that their overlaps and gains stay in the cache
_LONGEST_STEP = 0.5  # in the weak prior's standard deviations
_MOST_RESCALING = 8.0


class Guess(NamedTuple):
    coordinates: Float[np.ndarray, "voxels p"]
    trusted: Bool[np.ndarray, " voxels"]  # False for a curve that is faint, has gaps, or is unusual


class Neighbours(NamedTuple):
    """Fitted curves, as the main components of their weighted frames.

    Attributes:
        spread: The weak prior's standard deviations.
        used: False for the frames that are dropped.
        shapes: Each curve's components, over their norm.
        sizes: That norm, in the data's unit.
        gains: Give the step from a shape, a one, and the ratio of sizes less one.
        least_overlap: Of two shapes, for them to be neighbours.
    """

    dynamics: Dynamics
    spread: Float[np.ndarray, " p"]
    projection: Float[np.ndarray, "frames components"]
    coordinates: Float[np.ndarray, "neighbours p"]
    shapes: Float[np.ndarray, "components neighbours"]
    sizes: Float[np.ndarray, " neighbours"]
    gains: Float[np.ndarray, "neighbours p components+2"]
    used: Bool[np.ndarray, " frames"]
    least_overlap: float

    def guess(self, batch: Loaded, itself: Int[np.ndarray, " voxels"] | None = None) -> Guess:
        """`itself` is each voxel's own place among the neighbours, which is then left out."""
        curves = batch.curves if self.used.all() else np.where(self.used, batch.curves, 0)
        count = len(curves)
        features = np.empty((count, self.gains.shape[2]), curves.dtype)
        steps = np.empty((count, len(self.spread)), curves.dtype)
        nearest, overlap = np.empty(count, int), np.empty(count, curves.dtype)
        shapes = features[:, :-2]
        with np.errstate(all="ignore"):  # such curves are not trusted
            for part in spans(count, _AT_ONCE):
                np.matmul(curves[part], self.projection, out=shapes[part])
                overlaps = shapes[part] @ self.shapes
                rows = np.arange(len(overlaps))
                if itself is not None:
                    overlaps[rows, itself[part]] = -np.inf
                nearest[part] = overlaps.argmax(axis=1)
                overlap[part] = overlaps[rows, nearest[part]]
            norms = np.sqrt(np.einsum("vc,vc->v", shapes, shapes))
            ratio = norms * (batch.peaks / self.sizes[nearest])
            features[:, -2], features[:, -1] = norms, norms * (ratio - 1)
            for part in spans(count, _AT_ONCE):
                gains = self.gains.take(nearest[part], axis=0)
                np.einsum("vpf,vf->vp", gains, features[part], out=steps[part])
            steps /= norms[:, None]

            trusted = overlap > self.least_overlap * norms
            trusted &= np.abs(np.log(ratio)) < np.log(_MOST_RESCALING)
            trusted &= np.square(steps) @ self.spread**-2 < _LONGEST_STEP**2
            steps += self.coordinates.take(nearest, axis=0)
            return Guess(scaled_by(self.dynamics, steps, ratio), trusted)
