"""Takes a whole study through screening, a pilot fit and the fit of every voxel."""

import collections
import functools
import importlib
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfilt.core.blocks import block_size, in_background, in_threads, spans
from jaxfilt.core.status import Status
from jaxfilt.errors import InputError
from jaxfilt.kinetics.acquisition import Frames
from jaxfilt.kinetics.coordinates import weak_prior
from jaxfilt.kinetics.curves import Curves, Loaded
from jaxfilt.kinetics.dynamics import Dynamics
from jaxfilt.kinetics.one_pass import filter_once
from jaxfilt.kinetics.paper import (
    filter_as_in_paper,
    frame_interval,
    paper_settings,
    tau_from_rates,
    typical_rates,
)
from jaxfilt.kinetics.pilot import PILOT_VOXELS, run_pilot
from jaxfilt.kinetics.schedule import float_type
from jaxfilt.kinetics.solver import Fitted, Solver
from jaxfilt.kinetics.starts import MOST_STARTS, Library

Progress = Callable[[int, int], None]
Indices = Int[np.ndarray, " voxels"]
Method = Callable[[Indices], Fitted]

# Squared t statistic of the best matching curve. About 1 in 200 curves of pure noise passes.
_LEAST_SIGNIFICANCE = 12.0
_SCREENED_AT_ONCE = 2048  # so that their scores stay in the cache
_BLOCKS_AT_ONCE = 8  # so that the slow voxels of several blocks can share one


class Study:
    """Holds the status and start values of all voxels; curves are read only when needed."""

    def __init__(
        self, curves: Curves, dynamics: Dynamics, frames: Frames, mask: Bool[np.ndarray, " voxels"]
    ) -> None:
        self._curves, self._frames = curves, frames
        self._prior = weak_prior(dynamics, frames)
        self._solver = Solver(dynamics, self._prior, block_size(int(mask.sum()) * MOST_STARTS))
        self.status = np.where(mask, Status.OK, Status.MASKED).astype(np.uint8)
        self.settings: dict[str, Any] = {}
        self._start = np.zeros((len(mask), len(self._prior.centre)), float_type())

    @functools.cached_property
    def _library(self) -> Library:
        return Library(self._solver.dynamics, self._frames, self._prior)

    def _screen(self) -> None:
        indices = np.flatnonzero(self.status == Status.OK)
        if not self._library.responds:
            raise InputError(
                "The input function is zero until the last frame has ended. "
                "Check that both use the same clock and the same unit of time.",
                "input",
            )

        def screen(part: slice) -> None:
            batch = self._curves.load(indices[part])
            match = self._library.match(batch.curves, batch.peaks, 1)
            faint = (batch.status == Status.OK) & (match.significance < _LEAST_SIGNIFICANCE)
            self.status[indices[part]] = np.where(faint, Status.NO_SIGNAL, batch.status)
            self._start[indices[part]] = match.starts[:, 0]

        collections.deque(in_threads(screen, spans(len(indices), _SCREENED_AT_ONCE)), 0)

    def _sample(self) -> Loaded:
        return self._curves.load(self._curves.sample(self.status == Status.OK, PILOT_VOXELS))

    def _starts(self, batch: Loaded, count: int) -> Float[np.ndarray, "voxels starts p"]:
        parts = spans(len(batch.peaks), _SCREENED_AT_ONCE)
        return np.concatenate(
            [
                self._library.match(batch.curves[part], batch.peaks[part], count).starts
                for part in parts
            ]
        )

    def _iterated(self, starts: int | None) -> Method:
        pilot = run_pilot(self._solver, self._library, self._sample())
        few = np.count_nonzero(self.status == Status.OK) <= PILOT_VOXELS
        count = starts or (MOST_STARTS if few else pilot.starts)
        self.settings |= {"noise": pilot.noise.describe(), "starts": count}

        def fit(indices: Indices) -> Fitted:
            batch = self._curves.load(indices)
            starts = self._start[indices, None] if count == 1 else self._starts(batch, count)
            voxels = self._solver.voxels(batch.curves, batch.peaks, starts[:, 0], pilot.noise)
            return self._solver.solve_from_each(voxels, starts)[0].fitted

        return fit

    def _one_pass(self, method: str) -> Method:
        pilot = run_pilot(self._solver, self._library, self._sample())
        sd = pilot.variance**0.5 * pilot.noise.reference
        self.settings["noise"] = pilot.noise.describe() | {"sd": sd}
        return lambda indices: filter_once(
            method, self._solver, pilot, self._curves.load(indices), self._start[indices]
        )

    def _as_in_paper(self, method: str) -> Method:
        rates = typical_rates(self._solver.dynamics, self._library, self._sample().curves)
        self.settings |= paper_settings(method) | {"start": rates}
        tau = tau_from_rates(**rates, dt=frame_interval(self._frames))
        return lambda indices: filter_as_in_paper(
            method, self._frames, tau, self._curves.load(indices), self._solver.block
        )

    def _compile_paper(self, method: str) -> None:
        blank = Loaded(*(np.ones(x, float_type()) for x in ((1, len(self._frames)), 1, 1)))
        filter_as_in_paper(method, self._frames, np.eye(2), blank, self._solver.block)

    def run(
        self,
        method: str,
        paper: bool,
        starts: int | None,
        quantities: Float[np.ndarray, "2 quantities voxels"],
        progress: Progress,
    ) -> None:
        """Fit the voxels that pass screening, into `quantities` and `status`."""
        compiling = in_background(
            functools.partial(self._compile_paper, method) if paper else self._solver.compile_passes
        )
        self._screen()
        indices = np.flatnonzero(self.status == Status.OK)
        if not len(indices):
            return
        progress(0, len(indices))
        if paper:
            fit_voxels = self._as_in_paper(method)
            compiling.result()
        else:
            self._solver.compile_summary()
            importlib.import_module("scipy.optimize")  # for the pilot, while there is time
            compiling.result()
            fit_voxels = self._iterated(starts) if method == "iterated" else self._one_pass(method)

        def fit(part: slice) -> int:
            fitted = fit_voxels(indices[part])
            self.status[indices[part]] = fitted.status
            good = (fitted.status == Status.OK)[:, None, None]
            kept = np.where(good, fitted.quantities, np.nan)
            quantities[..., indices[part]] = np.moveaxis(kept, 0, -1)
            return part.stop

        size = self._solver.block * _BLOCKS_AT_ONCE // self.settings.get("starts", 1)
        for done in in_threads(fit, spans(len(indices), size)):
            progress(done, len(indices))
