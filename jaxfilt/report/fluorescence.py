"""The sections of a fluorescence report."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxfilt.optics import FluorescenceMaps
from jaxfilt.report.figures import Lines, Picture, Plot, draw_lines, draw_pictures, draw_plots
from jaxfilt.report.kinetics import map_sections
from jaxfilt.report.page import Section

_FRAMES = 4
_PAIRS = 3


def _dye(maps: FluorescenceMaps, times: np.ndarray, peak: tuple[int, ...]) -> Section:
    inside = np.where(maps.concentration.any(axis=-1, keepdims=True), maps.concentration, np.nan)
    plane = inside[:, :, peak[2]] if len(peak) == 3 else inside
    shown = np.unique(np.geomspace(1, len(times), _FRAMES).astype(int) - 1)
    pictures = [Picture(f"{times[k]:.0f} s", plane[..., k].T) for k in shown]
    return Section("Concentration", "In µM, each on its own scale.", draw_pictures(pictures))


def _profiles(maps: FluorescenceMaps, peak: tuple[int, ...]) -> Section:
    plots, centres = [], maps.centres_mm
    for axis, name in enumerate("xyz"[: len(peak)]):
        line: Any = (*peak[:axis], slice(None), *peak[axis + 1 :])
        rates = {rate: maps.values[rate][line] for rate in ("Kpe", "Kep")}
        plots.append(Lines(f"along {name}", centres[line][:, axis], rates))
    at = ", ".join(f"{x:.3g}" for x in centres[peak])
    text = f"In 1/s, through the highest Kpe, at ({at}) mm."
    return Section("Profiles", text, draw_lines(plots, "mm"))


def _fit(maps: FluorescenceMaps, times: np.ndarray) -> list[Section]:
    measured = np.ma.masked_invalid(maps.ratios)
    fitted = np.ma.array(maps.fitted_ratios, mask=measured.mask)
    level = measured.sum(axis=0) / fitted.sum(axis=0)
    scatter = np.sqrt(np.mean((measured - level * fitted) ** 2, axis=0)) / np.abs(measured).mean(0)
    percent = 100 * (level.filled(np.nan) - 1)
    pictures = [
        Picture("level, % off the model", percent, float(np.nanmax(np.abs(percent))), False),
        Picture("scatter, % of the mean", 100 * scatter.filled(np.nan), None, False),
    ]
    order = np.argsort(scatter.filled(np.inf), axis=None)[: scatter.count()]
    chosen = order[np.linspace(0, len(order) - 1, _PAIRS).astype(int)]
    plots = [
        Plot(
            f"source {s}, detector {d}",
            maps.ratios[:, s, d],
            (level * fitted)[:, s, d].filled(np.nan),
        )
        for s, d in zip(*np.unravel_index(chosen, scatter.shape), strict=True)
    ]
    return [
        Section(
            "Fit to the readings",
            "Sources run upward and detectors to the right. Grey pairs were not used. A stripe is "
            "a fibre with a gain of its own.",
            draw_pictures(pictures),
        ),
        Section(
            "Emission over excitation",
            "The best, the median and the worst pair, with the model at the level of each.",
            draw_plots(plots, times, np.ones(len(times), bool)),
        ),
    ]


def fluorescence_sections(
    maps: FluorescenceMaps, times: Float[np.ndarray, " frames"]
) -> list[Section]:
    highest = np.argmax(np.nan_to_num(maps.values["Kpe"], nan=-np.inf))
    peak = tuple(map(int, np.unravel_index(highest, maps.status.shape)))
    return [
        *map_sections(maps, maps.affine, peak="Kpe"),
        _profiles(maps, peak),
        _dye(maps, times, peak),
        *_fit(maps, times),
    ]
