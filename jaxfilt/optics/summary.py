"""A few hundred combinations of all readings, with white noise, that keep what those tell."""

import numpy as np
from jaxtyping import Float

from jaxfilt.optics.noise import Noise, Series

_MOST_SHAPES = 8
_MOST_COMBINATIONS = 600
_FAINTEST = 0.5  # signal over noise, of a change in a fiftieth of the cells


class Summary:
    """Each pair's series is reduced to its shares of a few shapes, which are mixed across pairs.

    Args:
        weights: The Born model.
        noise: Of the ratios.
        shapes: Of a cell's curve: the typical one, then many that it might have.
        gain_sd: Each pair has an unknown gain, this far from one.
    """

    def __init__(
        self,
        weights: Float[np.ndarray, "pairs cells"],
        noise: Noise,
        shapes: Float[np.ndarray, "many frames"],
        gain_sd: Float[np.ndarray, " pairs"],
    ) -> None:
        importance = np.mean(noise.weights * weights.sum(axis=1, keepdims=True), axis=0)
        typical, changes = shapes[0], shapes[1:] - shapes[0]
        along = importance**2 * typical / np.sum((importance * typical) ** 2)
        other = changes - np.outer(changes @ along, typical)
        principal = np.linalg.svd(other * importance, full_matrices=False)[0].T @ other
        modes = np.vstack([typical, principal])[: min(_MOST_SHAPES, len(typical))]
        filters = np.linalg.qr(noise.weights[..., None] * modes.T)[0].mT * noise.weights[:, None]
        # Whitens the noise that an unknown gain adds along the pair's own curve.
        own = gain_sd[:, None] * np.einsum("pjt,pt->pj", filters, noise.smooth)
        root = np.sqrt(1 + np.sum(own**2, axis=1))[:, None, None]
        filters -= own[..., None] * (own[:, None] @ filters) / (root * (root + 1))

        reach = np.sqrt(np.mean((filters @ changes.T) ** 2, axis=2)).T
        gram = weights @ weights.T * (weights.shape[1] / 50)
        found = [np.linalg.eigh(x[:, None] * gram * x) for x in reach]
        powers = np.sort(np.concatenate([power for power, _ in found]))
        least = max(_FAINTEST**2, powers[-_MOST_COMBINATIONS:][0])
        self._weights = weights
        self._parts = [
            (np.ascontiguousarray(filters[:, j]), mixes[:, power >= min(least, powers[-4:][0])].T)
            for j, (power, mixes) in enumerate(found)
        ]

    def of_ratios(self, ratios: Series) -> Float[np.ndarray, " m"]:
        values = np.nan_to_num(ratios)
        return np.concatenate([mix @ np.sum(part * values, axis=1) for part, mix in self._parts])

    def of_curves(self, curves: Float[np.ndarray, "cells frames"]) -> Float[np.ndarray, " m"]:
        return self.of_ratios(self._weights @ curves)

    def jacobian(
        self, slopes: Float[np.ndarray, "p cells frames"]
    ) -> Float[np.ndarray, "m p cells"]:
        flat, rows = slopes.reshape(-1, slopes.shape[-1]).T, []
        for part, mix in (x for x in self._parts if len(x[1])):
            seen = (part @ flat).reshape(len(part), len(slopes), -1) * self._weights[:, None]
            rows.append(mix @ seen.reshape(len(part), -1))
        return np.concatenate(rows).reshape(-1, *slopes.shape[:2])
