"""The times at which the smoother keeps an image: close together where the counts change fast."""

import numpy as np
from jaxtyping import Float

_GROUPS = 8  # of bins, in which change is looked for
_CALM = 1.0  # the change that the whole study is allowed, even if none is seen
_BY_TURNING = 0.004  # the false change that a degree brings, as no static image is right
_FEWEST, _FOR_EACH_CHANGE, _MOST = 7, 3.0, 24


def change_by_frame(
    counts: Float[np.ndarray, "frames heads bins"],
    static: Float[np.ndarray, "frames heads bins"],
    turn_deg: Float[np.ndarray, " frames-1"],
) -> Float[np.ndarray, " frames-1"]:
    """The relative change of the activity's root, beyond noise and beyond what turning explains.

    `static` is the counts that one image for all frames gives. Longer windows see slower change.
    """
    frames, _, bins = counts.shape
    starts = np.unique(np.arange(_GROUPS) * bins // _GROUPS)

    def running(values: np.ndarray) -> np.ndarray:
        grouped = np.add.reduceat(np.where(np.isnan(counts), 0.0, values), starts, 2, float)
        return np.pad(grouped.reshape(frames, -1).cumsum(0), ((1, 0), (0, 0)))

    seen, model = running(np.maximum(counts, 0)), running(static)
    cut, fastest = np.arange(1, frames), np.zeros(frames - 1)
    for window in 2 ** np.arange(max(int(np.log2(frames / 8)), 0) + 1):
        first, last = np.maximum(cut - window, 0), np.minimum(cut + window, frames)
        before, after = seen[cut] - seen[first], seen[last] - seen[cut]
        early, late = model[cut] - model[first], model[last] - model[cut]
        share, total = early / np.maximum(early + late, 1e-30), before + after
        variance = total * share * (1 - share)
        terms = np.where(variance > 0.5, (before - share * total) ** 2, 0) / np.maximum(
            variance, 0.5
        )
        groups = np.sum(variance > 0.5, 1)
        excess = np.maximum(terms.sum(1) - groups - 3 * np.sqrt(2 * groups), 0)
        level = np.maximum(total.sum(1), (early + late).sum(1))
        speed = np.sqrt(excess / np.maximum(level, 1)) / ((last - first) / 2)
        fastest = np.maximum(fastest, speed)
    return np.maximum(fastest - _BY_TURNING * turn_deg, 0)


def knot_count(change: Float[np.ndarray, " frames-1"]) -> int:
    count, frames = min(round(_FEWEST + _FOR_EACH_CHANGE * change.sum()), _MOST), len(change) + 1
    return count if count < 0.7 * frames else frames  # saving a few would only blur a step


def hats(change: Float[np.ndarray, " frames-1"], count: int) -> Float[np.ndarray, "knots frames"]:
    """Linear interpolation between knots with equal change between them, a frame apart at least."""
    steps = change + _CALM / max(len(change), 1)
    for _ in range(50 if len(change) else 0):
        steps = np.minimum(steps * (count - 1) / steps.sum(), 1)
    position = np.r_[0, steps.cumsum()] * (count - 1) / (steps.sum() or 1)
    return np.maximum(1 - np.abs(position - np.arange(count)[:, None]), 0)
