"""Runs kernels on NumPy arrays, a chunk at a time, and sets voxels aside once they converge."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from jaxfilt.core.status import Status
from jaxfilt.filters.iterated import MAX_PASSES, Search
from jaxfilt.kinetics.fitting.iterated import (
    REFINING_PASSES,
    Iterated,
    begin_refining,
    costs_of,
    end_refining,
    winners,
)
from jaxfilt.kinetics.fitting.method import Starts
from jaxfilt.kinetics.fitting.neighbours import Neighbours
from jaxfilt.kinetics.fitting.voxel import Voxel
from jaxfilt.runtime.chunks import Chunk, map_chunks, put, take
from jaxfilt.runtime.compiler.backend import profile

T = TypeVar("T")


def _in_shared_sizes(method: Iterated, voxels: Voxel) -> tuple[Iterated, Voxel]:
    dynamics = method.dynamics.in_shared_sizes()
    missing = len(dynamics.schedule.step_of_frame) - voxels.curve.shape[1]
    curves = np.pad(voxels.curve, ((0, 0), (0, missing)), constant_values=np.nan)
    return dataclasses.replace(method, dynamics=dynamics), voxels._replace(curve=curves)


class Streamed(NamedTuple):
    """The `Runner` of the plain call.

    Attributes:
        small: Compiling then takes longer than any number of passes, so estimates are refined.
        first_round: The passes before voxels are first regrouped. It changes no result.
        neighbours: Give most voxels a single start that is better than the library's.
    """

    chunk: Chunk
    small: bool
    first_round: int = 5
    neighbours: Neighbours | None = None

    def regrouping_like(self, searches: Search) -> "Streamed":
        """First once four voxels in ten are done, which repays copying the others."""
        return self._replace(first_round=max(int(np.quantile(searches.passes, 0.4)), 1))

    def map(self, kernel: Callable[..., T], *voxels: Any) -> T:
        return map_chunks(kernel, self.chunk, *voxels)

    def _round(self, kernel: Callable[..., Search], voxels: Voxel, search: Search) -> Search:
        finished = take(search, slice(1))._replace(status=0 * search.status[:1])
        filler = take(voxels, slice(1)), finished
        return map_chunks(kernel, self.chunk, voxels, search, filler=filler)

    def _finish(self, method: Iterated, voxels: Voxel, search: Search, refining: bool) -> Search:
        """A tile runs until its last voxel converges, so slow ones are regrouped between rounds."""
        if self.chunk.few:  # padding then costs little, and all such studies share a kernel
            method, voxels = _in_shared_sizes(method, voxels)
        most = REFINING_PASSES if refining else MAX_PASSES
        spent = min(self.first_round, most)
        search = self._round(method.passes(spent, refining), voxels, search)
        while spent < most and len(going := np.flatnonzero(search.status == Status.NOT_CONVERGED)):
            few = self.chunk.few or len(going) <= 2 * profile().tile
            passes = most - spent if few else min(max(spent // 2, 1), most - spent)
            kernel = method.passes(passes, refining)
            put(search, going, self._round(kernel, take(voxels, going), take(search, going)))
            spent += passes
        return search

    def from_each(
        self, method: Iterated, voxels: Voxel, starts: Starts
    ) -> tuple[Search, Float[np.ndarray, "voxels starts"]]:
        """The best search from any start, not yet refined, and the cost reached from each."""
        count, tries, _ = starts.shape
        repeated = voxels if tries == 1 else take(voxels, np.arange(count).repeat(tries))
        found = self._finish(
            method, repeated, method.begin(starts.reshape(count * tries, -1)), False
        )
        costs = costs_of(found).reshape(count, tries)
        if tries > 1:
            found = take(found, np.arange(count) * tries + winners(costs))
        return found, costs

    def search(self, method: Iterated, voxels: Voxel, starts: Starts) -> Search:
        found = self.from_each(method, voxels, starts)[0]
        if not self.small:
            return found
        return end_refining(found, self._finish(method, voxels, begin_refining(found), True))
