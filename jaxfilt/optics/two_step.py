"""ART for each frame, with its settings chosen on pairs that it has not seen."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxfilt.optics.art import art
from jaxfilt.optics.noise import Series, finite_median

_RELAXATION = 0.5
_STRIDE, _MOST_SWEEPS = 2, 64
_FOLDS, _PERIODS = 8, 4


def _uniform(weights: np.ndarray, frames: np.ndarray) -> Float[np.ndarray, "frames 1"]:
    """The body that fits each frame best, as ART fills unseen places with its start."""
    return finite_median(frames / weights.sum(axis=1), 1)


def _best_sweeps(weights: np.ndarray, frames: np.ndarray, relaxation: float) -> int:
    """Judged as the rates see it: on the shape of each curve, averaged over many frames."""
    parts = np.array_split(np.ma.masked_invalid(frames), min(_PERIODS, len(frames)))
    frames = np.repeat([part.mean(axis=0).filled(np.nan) for part in parts], _FOLDS, axis=0)
    hidden = (np.arange(len(weights)) + np.arange(len(frames))[:, None]) % _FOLDS == 0
    seen, errors = np.where(hidden, np.nan, frames), []
    images = np.broadcast_to(_uniform(weights, seen), (len(seen), weights.shape[1]))
    for _ in range(_MOST_SWEEPS // _STRIDE):
        images = np.asarray(art(weights, seen, relaxation, _STRIDE, images))
        expected = images @ weights.T
        held_out = np.ma.masked_invalid(np.stack([expected, frames]) / np.where(hidden, 1, np.nan))
        curves = held_out.reshape(2, len(parts), _FOLDS, -1).mean(axis=2)
        levels = np.ma.log(curves[0] / curves[1])
        errors.append(np.ma.median(levels.std(axis=0)))
    return _STRIDE * (1 + int(np.argmin(errors)))


def frames_by_art(
    weights: Float[np.ndarray, "pairs cells"],
    ratios: Series,
    relaxation: float | None,
    sweeps: int | None,
) -> tuple[Float[np.ndarray, "cells frames"], dict[str, Any]]:
    # Neighbouring pairs see nearly the same, and in turn would undo each other's moves slowly.
    order = np.random.default_rng(0).permutation(len(weights))
    weights, frames = weights[order], ratios[order].T
    relaxation = _RELAXATION if relaxation is None else relaxation
    sweeps = sweeps or _best_sweeps(weights, frames, relaxation)
    images = np.asarray(
        art(weights, frames, relaxation, sweeps, _uniform(weights, frames)), float
    ).T
    return images, {"relaxation": relaxation, "sweeps": sweeps}
