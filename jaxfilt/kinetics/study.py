"""Takes a whole study through screening, a pilot fit and the fit of every voxel."""

import collections
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfilt.core.blocks import block_size, in_threads, spans
from jaxfilt.core.status import Status
from jaxfilt.errors import InputError
from jaxfilt.kinetics.acquisition import Frames
from jaxfilt.kinetics.coordinates import weak_prior
from jaxfilt.kinetics.curves import Curves, Loaded
from jaxfilt.kinetics.dynamics import Dynamics
from jaxfilt.kinetics.noise import constant_noise
from jaxfilt.kinetics.one_pass import filter_once
from jaxfilt.kinetics.paper import filter_as_in_paper, frame_interval, paper_settings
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
        prior = weak_prior(dynamics, frames)
        self._solver = Solver(dynamics, prior, block_size(int(mask.sum()) * MOST_STARTS))
        self._library = Library(dynamics, frames, prior)
        if not self._library.responds:
            raise InputError(
                "The input function is zero until the last frame has ended. "
                "Check that both use the same clock and the same unit of time.",
                "input",
            )
        self.status = np.where(mask, Status.OK, Status.MASKED).astype(np.uint8)
        self.settings: dict[str, Any] = {}
        self._start = np.zeros((len(mask), len(prior.centre)), float_type())
        self._screen(np.flatnonzero(mask))

    def _screen(self, indices: Indices) -> None:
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

    def iterated(self, starts: int | None) -> Method:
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

    def one_pass(self, method: str) -> Method:
        pilot = run_pilot(self._solver, self._library, self._sample())
        sd = pilot.variance**0.5 * pilot.noise.reference
        self.settings["noise"] = pilot.noise.describe() | {"sd": sd}
        return lambda indices: filter_once(
            method, self._solver, pilot, self._curves.load(indices), self._start[indices]
        )

    def as_in_paper(self, method: str) -> Method:
        """The paper gives no start values. Here they are the fit of the study's median curve."""
        from scipy.linalg import expm

        median = np.ma.median(np.ma.masked_invalid(self._sample().curves), axis=0).filled(np.nan)
        typical = Loaded(median[None], np.ones(1), np.zeros(1, np.uint8))
        starts = self._starts(typical, MOST_STARTS)
        voxel = self._solver.voxels(typical.curves, typical.peaks, starts[:, 0], constant_noise(1))
        kep, kpe, kp, _ = (
            self._solver.solve_from_each(voxel, starts)[0].fitted.quantities[0, 0].tolist()
        )
        tau = expm(np.array([[-kep, kpe], [kep, -kpe - kp]]) * frame_interval(self._frames))
        self.settings |= paper_settings(method) | {"start": {"Kep": kep, "Kpe": kpe, "Kp": kp}}
        return lambda indices: filter_as_in_paper(
            method, self._frames, tau, self._curves.load(indices), self._solver.block
        )

    def run(
        self,
        method: Method,
        quantities: Float[np.ndarray, "2 quantities voxels"],
        progress: Progress,
    ) -> None:
        """Fit the voxels that passed screening, into `quantities` and `status`."""
        indices = np.flatnonzero(self.status == Status.OK)

        def fit(part: slice) -> int:
            fitted = method(indices[part])
            self.status[indices[part]] = fitted.status
            good = (fitted.status == Status.OK)[:, None, None]
            quantities[..., indices[part]] = np.where(good, fitted.quantities, np.nan).transpose(
                1, 2, 0
            )
            return part.stop

        size = self._solver.block * _BLOCKS_AT_ONCE // self.settings.get("starts", 1)
        progress(0, len(indices))
        for done in in_threads(fit, spans(len(indices), size)):
            progress(done, len(indices))
