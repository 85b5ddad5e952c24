"""Finds which voxels of a study can be fitted, and a start for each."""

import collections
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfilt.core.blocks import in_threads, spans
from jaxfilt.core.status import Status
from jaxfilt.errors import InputError
from jaxfilt.kinetics.acquisition import Frames
from jaxfilt.kinetics.coordinates import WeakPrior
from jaxfilt.kinetics.curves import Curves, Loaded
from jaxfilt.kinetics.dynamics import Dynamics
from jaxfilt.kinetics.schedule import float_type
from jaxfilt.kinetics.solver import Fitted
from jaxfilt.kinetics.starts import Library

Progress = Callable[[int, int], None]
Indices = Int[np.ndarray, " voxels"]

# Squared t statistic of the best matching curve. About 1 in 200 curves of pure noise passes.
_LEAST_SIGNIFICANCE = 12.0
_SCREENED_AT_ONCE = 2048  # so that their scores stay in the cache


class Study:
    """Holds the status and start values of all voxels; curves are read only when needed."""

    def __init__(
        self,
        curves: Curves,
        dynamics: Dynamics,
        frames: Frames,
        prior: WeakPrior,
        mask: Bool[np.ndarray, " voxels"],
    ) -> None:
        self.curves, self.library = curves, Library(dynamics, frames, prior)
        if not self.library.responds:
            raise InputError(
                "The model gives no finite signal in any frame. Check that the input arrives "
                "before the last frame ends, on the same clock and in the same unit of time.",
                "input",
            )
        self.status = np.where(mask, Status.OK, Status.MASKED).astype(np.uint8)
        self.start = np.zeros((len(mask), len(prior.centre)), float_type())
        inside = np.flatnonzero(mask)
        parts = spans(len(inside), _SCREENED_AT_ONCE)
        collections.deque(in_threads(lambda part: self._screen(inside[part]), parts), 0)
        self.usable = np.flatnonzero(self.status == Status.OK)

    def _screen(self, indices: Indices) -> None:
        batch = self.curves.load(indices)
        match = self.library.match(batch.curves, batch.peaks, 1)
        faint = (batch.status == Status.OK) & (match.significance < _LEAST_SIGNIFICANCE)
        self.status[indices] = np.where(faint, Status.NO_SIGNAL, batch.status)
        self.start[indices] = match.starts[:, 0]

    def sample(self, count: int) -> Loaded:
        return self.curves.load(self.curves.sample(self.status == Status.OK, count))

    def starts(self, batch: Loaded, count: int) -> Float[np.ndarray, "voxels starts p"]:
        parts = spans(len(batch.peaks), _SCREENED_AT_ONCE)
        return np.concatenate(
            [self.library.match(batch.curves[k], batch.peaks[k], count).starts for k in parts]
        )

    def run(
        self,
        fit_voxels: Callable[[Indices], Fitted],
        at_once: int,
        quantities: Float[np.ndarray, "2 quantities voxels"],
        progress: Progress,
    ) -> None:
        """Fit the usable voxels, into `quantities` and `status`."""

        def fit(part: slice) -> int:
            indices = self.usable[part]
            fitted = fit_voxels(indices)
            self.status[indices] = fitted.status
            good = (fitted.status == Status.OK)[:, None, None]
            quantities[..., indices] = np.moveaxis(np.where(good, fitted.quantities, np.nan), 0, -1)
            return part.stop

        for done in in_threads(fit, spans(len(self.usable), at_once)):
            progress(done, len(self.usable))
