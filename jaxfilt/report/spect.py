"""The sections of a SPECT report."""

import numpy as np
from jaxtyping import Float

from jaxfilt.emission import DynamicReconstruction, SpectStudy
from jaxfilt.report.figures import Lines, Picture, draw_lines, draw_pictures
from jaxfilt.report.page import Section
from jaxfilt.report.pet import ORIENTATION, brightest, fit_section, overview, stacked

_FRAMES = 8
_MOST_CURVES = 12
_SPOTS = 5


def telling_frames(images: Float[np.ndarray, "frames ny nx"], count: int) -> np.ndarray:
    """Spaced by time and by change alike, so that a bolus is not skipped."""
    change = np.nan_to_num(np.abs(np.diff(images, axis=0)).sum((1, 2), dtype=float))
    path = np.r_[0, np.cumsum(change + (change.mean() if change.any() else 1))]
    return np.unique(np.abs(path[:, None] - np.linspace(0, path[-1], count)).argmin(0))


def _spots(images: Float[np.ndarray, "frames ny nx"]) -> dict[str, np.ndarray]:
    """The curves of the pixels that peak highest, well apart."""
    peaks, (rows, columns) = np.nan_to_num(images.max(0)), np.indices(images.shape[1:])
    curves: dict[str, np.ndarray] = {}
    while peaks.max() > 0 and len(curves) < _SPOTS:
        row, column = np.unravel_index(np.argmax(peaks), peaks.shape)
        curves[f"column {column}, row {row}"] = images[:, row, column]
        peaks = peaks * (np.hypot(rows - row, columns - column) > max(peaks.shape) / 6)
    return curves


def spect_sections(
    result: DynamicReconstruction, study: SpectStudy, curves: dict[str, np.ndarray]
) -> list[Section]:
    activity = stacked(result.activity, result.status)
    index, which = brightest(activity)
    images, frames = activity[index], np.arange(activity.shape[1])
    if result.settings["by"] == "region":
        named = {f"region {name}": x for name, x in list(curves.items())[:_MOST_CURVES]}
        text = "The mean activity of each region."
        text += f" The first {_MOST_CURVES}; curves.csv has all." * (len(curves) > _MOST_CURVES)
    else:
        named = {"mean of all pixels": curves["mean"]} | _spots(images)
        text = f"{which}The pixels that peak highest. Give regions for curves of your own."
    plots = [Lines(name, frames, {name: x}) for name, x in named.items()]
    shown = telling_frames(images, _FRAMES)
    pictures = [Picture(f"frame {k}", images[k], images[shown]) for k in shown]

    def by_view(counts: np.ndarray) -> np.ndarray:
        return np.vstack(list(stacked(counts, result.status)[index].swapaxes(0, 1)))

    return [
        Section("Time-activity curves", text, draw_lines(plots, "frame") if plots else None),
        Section("Frames", f"{which}All on one scale; {ORIENTATION}", draw_pictures(pictures)),
        *overview(activity, "The mean over frames, all on one scale."),
        fit_section(
            by_view(study.counts),
            by_view(result.expected),
            None,
            result.settings,
            "frames upward, head after head",
        ),
    ]
