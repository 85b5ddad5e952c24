"""A spatial prior on the four maps that learns their contrasts and keeps their edges."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfilt.optics.curves import Logs

_FIRST_STEP = 0.03  # between neighbours, in logs
_FLAT = 0.03  # a gradient this much smaller than an edge's counts as none
# Kep and Kpe share their edges. If Kp or C0 did too, they could stand in for part of a lesion's
# area at no cost, and it would shrink to a point.
_GROUPS = (slice(0, 2), slice(2, 3), slice(3, 4))

Maps = Float[np.ndarray, "*rows 4 cells"]


class Root(NamedTuple):
    """A square root of the prior's covariance, as Cholesky factors."""

    between: Float[np.ndarray, "4 4"]  # of the covariance between maps
    within: list[Float[np.ndarray, "cells cells"]]  # of each group's precision between cells

    def _divided(self, maps: Maps, transposed: bool) -> Maps:
        from scipy.linalg import solve_triangular

        result = np.empty(maps.shape)
        for group, factor in zip(_GROUPS, self.within, strict=True):
            part = maps[..., group, :]
            columns = part.reshape(-1, len(factor)).T
            found = solve_triangular(factor, columns, int(transposed), True, check_finite=False)
            result[..., group, :] = found.T.reshape(part.shape)
        return result

    def times(self, white: Maps) -> Maps:
        return self.between @ self._divided(white, transposed=True)

    def transposed_times(self, slopes: Maps) -> Maps:
        return self._divided(self.between.T @ slopes, transposed=False)

    def white(self, maps: Logs) -> Logs:
        mixed = np.linalg.solve(self.between, maps)
        return np.vstack([mixed[g] @ x for g, x in zip(_GROUPS, self.within, strict=True)])

    def variances(self) -> Logs:
        from scipy.linalg.lapack import dtrtri

        own = np.sum(self.between**2, axis=1, keepdims=True)
        spreads = (np.sum(dtrtri(factor, lower=1)[0] ** 2, axis=0) for factor in self.within)
        return np.vstack([own[g] * x for g, x in zip(_GROUPS, spreads, strict=True)])


class EdgePrior(NamedTuple):
    """The logs of neighbours differ by a Gaussian with covariance `contrasts` / weight."""

    neighbours: Int[np.ndarray, "2 pairs"]
    cells: int
    weights: Float[np.ndarray, "groups pairs"]
    contrasts: Float[np.ndarray, "4 4"]

    @classmethod
    def smooth(cls, neighbours: Int[np.ndarray, "2 pairs"], cells: int) -> "EdgePrior":
        weights = np.ones((len(_GROUPS), neighbours.shape[1]))
        return cls(neighbours, cells, weights, _FIRST_STEP**2 * np.eye(4))

    def root(self) -> Root:
        from scipy.linalg import cholesky

        within, (first, second) = [], self.neighbours
        for weights in self.weights:
            precision = np.zeros((self.cells,) * 2, order="F")
            precision[first, second] = precision[second, first] = -weights
            np.fill_diagonal(precision, 2 * self._by_cell(weights) + 0.1 / self.cells)
            within.append(cholesky(precision, True, True, False))
        return Root(np.linalg.cholesky(self.contrasts), within)

    def _steps(self, maps: Logs) -> Float[np.ndarray, "4 pairs"]:
        return maps[:, self.neighbours[0]] - maps[:, self.neighbours[1]]

    def _by_cell(self, values: Float[np.ndarray, " pairs"]) -> Float[np.ndarray, " cells"]:
        return np.bincount(self.neighbours.ravel(), np.tile(values, 2), self.cells) / 2

    def squared_gradients(self, maps: Logs) -> Logs:
        return np.stack([self._by_cell(steps**2) for steps in self._steps(maps)])

    def rescaled(
        self, energy: Float[np.ndarray, "4 4"], freedom: Float[np.ndarray, "4 4"]
    ) -> "EdgePrior":
        """MacKay's step toward the likeliest contrasts, at which the two matrices are equal."""
        contrasts = np.zeros((4, 4))
        for block in ((group, group) for group in _GROUPS):
            sizes, axes = np.linalg.eigh(freedom[block])
            inverse_root = axes / np.sqrt(np.maximum(sizes, 1e-12)) @ axes.T
            sizes, axes = np.linalg.eigh(inverse_root @ energy[block] @ inverse_root)
            turned = np.linalg.cholesky(self.contrasts[block]) @ axes
            new = turned * np.clip(sizes, 1 / 3, 3) @ turned.T
            contrasts[block] = new + (1e-4 * np.trace(new) + 1e-10) * np.eye(len(new))
        return self._replace(contrasts=contrasts)

    def with_edges(self, maps: Logs, power: float) -> "EdgePrior":
        """Weights that fall with the gradient to this power; 1 is total variation."""
        whitened = np.linalg.solve(np.linalg.cholesky(self.contrasts), self._steps(maps))
        weights, contrasts = self.weights.copy(), self.contrasts.copy()
        for k, group in enumerate(_GROUPS):
            squares = np.sum(whitened[group] ** 2, axis=0)
            if squares.any():
                gradients = self._by_cell(squares)
                edge = np.sum(gradients**2) / np.sum(gradients)
                # Steeper places are no freer than a usual edge, or single cells would spike.
                by_cell = (np.minimum(gradients / edge, 1) + _FLAT**2) ** (-power / 2)
                if group == _GROUPS[-1]:  # in logs, a bright point is cheaper than a dim patch
                    by_cell *= np.exp(np.maximum(maps[3] - np.median(maps[3]), 0))
                weights[k] = by_cell[self.neighbours].mean(axis=0)
                contrasts[group, group] *= (weights[k] @ squares) / (self.weights[k] @ squares)
        return self._replace(weights=weights, contrasts=contrasts)
