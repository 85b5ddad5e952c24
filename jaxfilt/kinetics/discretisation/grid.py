"""Cuts a study's time axis into steps whose lengths are the rungs of one ladder.

It starts at a tick, and each rung is twice the last, or the sum of the last two. Scaling and
squaring passes through every rung, so uneven frames cost one matrix exponential for each voxel, and
not one for each frame.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfilt.kinetics.discretisation.polyline import Polyline
from jaxfilt.kinetics.discretisation.traced_polyline import AnyPolyline

# Error allowed in a step, relative to the response, for a rate of two per shortest frame.
# It falls with the cube of the rate.
_TOLERANCE = 1e-4


class Grid(NamedTuple):
    """Step k starts `start[k]` ticks after `origin` and lasts `ladder[rung[k]]` ticks."""

    origin: float
    tick: float
    start: Int[np.ndarray, " steps"]
    rung: Int[np.ndarray, " steps"]
    ladder: Int[np.ndarray, " rungs"]

    def ticks(self, seconds: Float[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        return np.rint((seconds - self.origin) / self.tick).astype(np.int64)

    @property
    def seconds(self) -> tuple[Float[np.ndarray, " steps"], Float[np.ndarray, " steps"]]:
        """Each step's start and length."""
        return self.origin + self.start * self.tick, self.tick * self.ladder[self.rung]


def _ladder(longest: float, wanted: set[int]) -> Int[np.ndarray, " rungs"]:
    """It adds where that gives a `wanted` length at once or next, as in 60, 120, 180, 300."""
    rungs = [1, 2]
    while rungs[-1] < longest:
        total = rungs[-1] + rungs[-2]
        rungs.append(total if wanted & {total, total + rungs[-1]} else 2 * rungs[-1])
    return np.array(rungs)


def _through(times: np.ndarray, origin: float, tick: float, ladder: np.ndarray) -> Grid:
    """Steps that stop at all `times`. Each interval takes the longest that still fits, in turn."""
    stops = np.unique(np.rint((np.append(origin, times) - origin) / tick).astype(np.int64))
    left, taken = np.diff(stops), np.zeros((len(stops) - 1, len(ladder)), bool)
    for k in reversed(range(len(ladder))):
        taken[:, k] = left >= ladder[k]
        left -= taken[:, k] * ladder[k]
    rung = np.nonzero(taken)[1]
    return Grid(origin, tick, np.cumsum(ladder[rung]) - ladder[rung], rung, ladder)


def grid_through(
    times: np.ndarray, origin: float, coarsest_tick: float, may_start_earlier: bool, may_add: bool
) -> Grid:
    """A grid through `times`, with the tick that needs the fewest steps."""
    intervals = np.diff(np.unique(np.append(origin, times)))
    typical = np.sort(intervals)[len(intervals) // 2]
    units = [base / parts for base in (typical, 1.0) for parts in (1, 3, 5, 9, 15, 25)]
    grids = []
    for unit in [*units, 3.0, 5.0, 15.0]:
        tick = unit * 2.0 ** np.floor(np.log2(coarsest_tick / unit))
        wanted = set(np.rint(intervals / tick).astype(np.int64).tolist()) if may_add else set()
        ladder = _ladder(intervals.max() / tick, wanted)
        start, lead = origin, times.min() - origin
        if may_start_earlier and lead > 0:
            start = times.min() - tick * ladder[np.searchsorted(ladder, lead / tick)]
        grids.append(_through(times, start, tick, ladder))
    return min(grids, key=lambda grid: len(grid.rung))


def refine(
    grid: Grid, plasma: Polyline | AnyPolyline, max_delay: float, fastest_rate: float
) -> Grid:
    """Split steps until a straight line can stand for the input on each, at any delay."""
    starts, rungs = [], []
    while len(grid.rung):
        start, length = grid.seconds
        departure = plasma.departure(start, length, max_delay)
        error = np.minimum(fastest_rate, 4 / length) ** 3 * length * departure
        split = (error > _TOLERANCE) & (grid.rung > 0)
        starts.append(grid.start[~split])
        rungs.append(grid.rung[~split])
        first, rung, ladder = grid.start[split], grid.rung[split] - 1, grid.ladder
        rest = np.searchsorted(ladder, ladder[rung + 1] - ladder[rung])
        grid = grid._replace(
            start=np.append(first, first + ladder[rung]), rung=np.append(rung, rest)
        )
    order = np.argsort(np.concatenate(starts))
    return grid._replace(start=np.concatenate(starts)[order], rung=np.concatenate(rungs)[order])
