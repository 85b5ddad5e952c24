"""`jaxfilt track`, and its demo."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxfilt.cli.job import Job
from jaxfilt.io.contours import read_contour, write_points, write_track
from jaxfilt.io.error_context import error_context
from jaxfilt.io.images.sequences import Sequence, read_sequence
from jaxfilt.report.page import Section
from jaxfilt.report.track import draw_contours, track_sections
from jaxfilt.tracking import Track, contour_rmse, dice, track_contour

_UNITS = {"x": "pixels (column)", "y": "pixels (row)", "area_px": "pixels", "closure": "pixels"}


def _finish(
    job: Job, title: str, result: Track, source: Sequence, first: tuple[Section, ...] = ()
) -> None:

    with job.timed("write"):
        write_track(job.stage, result, source.pixel_mm, source.times_s)
    with job.timed("report"):
        sections = track_sections(source.frames, result, source.pixel_mm)
    record = {
        "settings": result.settings | {"pixel_mm": source.pixel_mm and list(source.pixel_mm)},
        "units": _UNITS | {"area_mm2": "mm²", "time_s": "s"},
        "status": result.status.tolist(),
        "closure": result.closure,
    }
    job.finish(title, [*first, *sections], record)


def run_study(job: Job, options: dict[str, Any], sequence: Path, contour: Path) -> None:
    with job.timed("read"):
        source = read_sequence(sequence)
        drawn = read_contour(contour, len(source.frames), options["start_frame"], source.space)
        job.depends_on(source, drawn)
    with job.timed("track"), error_context(sequence, contour=contour):
        result = track_contour(source.frames, drawn, pixel_mm=source.pixel_mm, **options)
    _finish(job, f"Contour tracked through {sequence.resolve().name}", result, source)


def demo_track(job: Job) -> None:
    from jaxfilt.phantoms.heart import PIXEL_MM, heart_phantom

    with job.timed("simulate"):
        heart = heart_phantom()
        np.save(job.stage / "sequence.npy", heart.frames)
        write_points(job.stage / "start.csv", heart.contours[0])
    with job.timed("track"):
        result = track_contour(heart.frames, heart.contours[0], cyclic=True)

    k, table = heart.end_systole, [("Contour at end-systole", "Dice", "RMSE (pixels)")]
    for name, found in {"tracked": result.contours[k], "left unmoved": heart.contours[0]}.items():
        truth = heart.contours[k]
        table.append((name, f"{dice(found, truth):.3f}", f"{contour_rmse(found, truth):.2f}"))
    print("Dice at end-systole:", "; ".join(" ".join(row[:2]) for row in table[1:]))
    text = (
        "A simulated left ventricle whose cavity shrinks to 35% of its area, with papillary "
        "muscles inside the true contour (green). The frames are in sequence.npy, and the first "
        "contour in start.csv."
    )
    shown = np.array([0, k // 2, k, 3 * k // 2, 2 * k])
    picture = draw_contours(heart.frames, result, shown, truth=heart.contours)
    source = Sequence(heart.frames, (PIXEL_MM, PIXEL_MM))
    first = (Section("Against the truth", text, picture, table),)
    _finish(job, "Contour tracked through a simulated heartbeat", result, source, first)
