"""The sections of a tracking report."""

import numpy as np
from jaxtyping import Float
from PIL import Image

from jaxfilt.report.canvas import WIDTH, Canvas
from jaxfilt.report.figures import Lines, draw_lines
from jaxfilt.report.page import Section
from jaxfilt.tracking import FrameStatus, Track

_MOST_FRAMES = 120
_GOOD, _FLAGGED, _DRAWN, _TRUTH = "#ffd23f", "#ff4b3e", "#4fd1ff", "#5dea7a"


def draw_contours(
    frames: Float[np.ndarray, "frames rows columns"],
    track: Track,
    shown: np.ndarray,
    aspect: float = 1.0,
    truth: Float[np.ndarray, "frames points 2"] | None = None,
) -> bytes:
    """The surroundings of the contour in each frame that is `shown`, on one grey scale."""
    points, start = track.contours.reshape(-1, 2), track.settings["start_frame"]
    middle, size = (points.min(0) + points.max(0)) / 2, np.ptp(points, axis=0) * [1, aspect]
    reach = (0.7 * size.max() + 6) / np.array([1, aspect])
    left, top = np.maximum(middle - reach, 0).astype(int)
    right, bottom = np.ceil(middle + reach + 1).astype(int)
    crops = frames[:, top:bottom, left:right]
    black, white = np.percentile(crops[start][np.isfinite(crops[start])], [0.5, 99.8])
    columns = 5 if len(shown) <= 20 else 8
    canvas = Canvas(len(shown), columns, WIDTH // columns + 20)
    rows, across = crops.shape[1:]
    for cell, k in zip(canvas.cells, shown, strict=True):
        status = FrameStatus(track.status[k])
        box = cell.part(0.02, 0.13, 0.96, 0.86).fitted(aspect * rows / across)
        grey = np.nan_to_num((crops[k] - black) / (white - black or 1), nan=1).clip(0, 1)
        image = Image.fromarray((255 * grey).round().astype(np.uint8))
        canvas.paste(box, image, smooth=box.width < 3 * across)
        lines = [] if truth is None else [(truth[k], _TRUTH)]
        lines += [(track.contours[k], _FLAGGED if status else _DRAWN if k == start else _GOOD)]
        with canvas.pen(box) as pen:
            for contour, colour in lines:
                ring = np.vstack([contour, contour[:1]]) - [left, top]
                pen.line((ring + 0.5) / [across, rows], colour, 1.4)
        title = f"{k}" + ": drawn" * int(k == start)
        canvas.title(box, cell, title + f": {status.name.lower().replace('_', ' ')}" * bool(status))
    return canvas.png()


def _area_section(track: Track, pixel_mm: tuple[float, float] | None) -> Section:
    areas, unit = (track.areas * np.prod(pixel_mm), "mm²") if pixel_mm else (track.areas, "pixels")
    good, frames = np.where(track.status == 0, areas, np.nan), np.arange(len(areas))
    # Without the frames in which it closes, a cavity would seem to keep its size.
    closed = track.status == FrameStatus.NO_CAVITY
    largest, smallest = np.nanargmax(good), np.nanargmin(np.where(closed, areas, good))
    about = "roughly " * int(closed[smallest])
    table = [
        ("Of the frames that are not blank or lost", "Value"),
        ("Largest area", f"{areas[largest]:.1f} {unit}, in frame {largest}"),
        ("Smallest area", f"{about}{areas[smallest]:.1f} {unit}, in frame {smallest}"),
        ("Fractional area change", f"{about}{1 - areas[smallest] / areas[largest]:.1%}"),
    ]
    if track.closure is not None:
        table.append(("Forward pass, end against start", f"{track.closure:.2f} pixels RMS"))
    curves = {"estimated": areas, "seen": good} if track.status.any() else {"area": areas}
    plots = [Lines(f"area ({unit})", frames, curves), Lines("match", frames, {"": track.match})]
    text = "Match is how well the contour's surroundings agree with those in earlier frames."
    return Section("Area", text, draw_lines(plots, "frame", 2), table)


def track_sections(
    frames: Float[np.ndarray, "frames rows columns"],
    track: Track,
    pixel_mm: tuple[float, float] | None,
) -> list[Section]:
    shown = np.unique(np.linspace(0, len(frames) - 1, _MOST_FRAMES).round().astype(int))
    shown = np.union1d(shown, [track.settings["start_frame"]])
    text = "Blue is the contour as drawn, yellow as tracked, and red where it was not seen."
    text += f" {len(shown)} of {len(frames)} frames." * (len(shown) < len(frames))
    picture = draw_contours(frames, track, shown, pixel_mm[0] / pixel_mm[1] if pixel_mm else 1)
    return [_area_section(track, pixel_mm), Section("Frames", text, picture)]
