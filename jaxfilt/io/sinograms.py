"""Interfile projections, by STIR's conventions, as the arrays that an .npz study would hold."""

from typing import Any

import numpy as np

from jaxfilt.errors import InputError, warn
from jaxfilt.io.cameras import camera_arrays, chosen_window
from jaxfilt.io.interfile import Header

_PET_AXES = ("axial coordinate", "view", "tangential coordinate")
_ENDS = ("minimum", "maximum")


def _check_kind(header: Header, spect: bool) -> None:
    if header.words("pet data type", "") == "image" or "recon" in header.words(
        "process status", ""
    ):
        raise InputError("This is an image. Give the projections that it was made from.")
    if (header.text("number of projections", "") != "") != spect:
        found, command = ("not SPECT", "pet") if spect else ("SPECT", "spect")
        raise InputError(f"These projections are {found}. Try jaxfilt {command}.")
    if (kind := header.words("pet data type", "emission")) != "emission":
        warn(f"{header.path.name} holds {kind} data, which are reconstructed as emission counts.")
    for several in ("time frames", "energy windows")[: 1 if spect else 2]:
        if header.count(f"number of {several}", 1) > 1:
            raise InputError(f"It has several {several}. Export one at a time.")


def _pet_bins(header: Header, count: int) -> np.ndarray:
    index = np.arange(count) - count // 2
    if not header.occurrences("applied corrections"):
        warn(
            f"{header.path.name} lists no applied corrections, so it is taken as not arc-corrected."
        )
    if "arc" in header.words("applied corrections", ""):
        default = header.number("default bin size (cm)", 0)
        return 10 * index * header.number("effective central bin size (cm)", default, True)
    radius = header.number("inner ring diameter (cm)", positive=True) / 2
    radius += header.number("average depth of interaction (cm)", 0)
    detectors = header.count("number of detectors per ring")
    if count > detectors:
        raise InputError(f"A ring of {detectors} detectors cannot give {count} bins. Correct it.")
    return 10 * radius * np.sin(np.pi * index / detectors)


def _pet_counts(header: Header) -> np.ndarray:
    """As (slices, views, bins), in whichever order the file has them."""
    numbers = range(min(header.count("number of dimensions"), 8), 0, -1)
    usual = {4: "segment", 5: "timing positions"}
    labels = [header.words(f"matrix axis label [{k}]", usual.get(k)) for k in numbers]
    sizes = {
        x: header.numbers(f"matrix size [{k}]")[0] for x, k in zip(labels, numbers, strict=True)
    }
    segments = sizes.get("segment", header.number("number of segments", 1))
    rings = sum(header.numbers(f"{x} ring difference per segment", 0)[0] for x in _ENDS)
    found = [f"oblique segments ({segments:g} in all)"] * (segments > 1 or rings != 0)
    found += ["time of flight"] * (sizes.get("timing positions", 1) > 1)
    if found:
        raise InputError(
            f"It has {' and '.join(found)}, but only one segment of direct planes is read. Rebin "
            "it to slices, for example with STIR's SSRB, or convert it to .npz."
        )
    if sorted(x for x in labels if x not in usual.values()) != sorted(_PET_AXES):
        raise InputError(f"Its axes are {', '.join(labels)}, which are not STIR's. Use .npz.")
    stored = {x: k for x, k in zip(labels, numbers, strict=True) if x in _PET_AXES}
    data = header.data(tuple(header.count(f"matrix size [{k}]") for k in stored.values()))
    return data.transpose([list(stored).index(x) for x in _PET_AXES])


def pet_arrays(header: Header) -> dict[str, Any]:
    _check_kind(header, spect=False)
    counts = _pet_counts(header)
    _, views, bins = counts.shape
    positions = _pet_bins(header, bins)
    start, detectors = (
        header.number("view offset (degrees)", 0),
        header.count("number of detectors per ring", 1),
    )
    if detectors % (2 * views) == 0:  # views that were summed lie at their mean angle
        start += 90 / views - 180 / detectors
    ends = [header.number(f"{x} ring difference per segment", 0) for x in _ENDS]
    pixel = np.diff(positions).max(initial=0)
    ring_mm = 10 * header.number("distance between rings (cm)", pixel / 10)
    return {
        "counts": counts,
        "angles_deg": start + 180 * np.arange(views) / views,
        "bins_mm": positions,
        "image_shape": (bins | 1,) * 2,
        "pixel_mm": pixel,
        "slice_mm": ring_mm if ends[0] == ends[1] else ring_mm / 2,
    }


def _head_angles(header: Header, frames: int) -> np.ndarray:
    sign = {"cw": -1, "ccw": 1}.get(header.words("direction of rotation", "cw"))
    if sign is None:
        raise InputError("'direction of rotation' must be CW or CCW. Correct it.")
    if not header.occurrences("direction of rotation"):
        warn(f"{header.path.name} gives no direction of rotation, so it is taken as clockwise.")
    start = header.number("start angle", 0)
    if (first := header.number("first projection angle in data set", start)) != start:
        warn(f"{header.path.name} starts at {start:g}°, but its data at {first:g}°, which is used.")
    step = sign * header.number("extent of rotation", positive=True) / frames
    return first + step * np.arange(frames)


def _heads(header: Header, windows: int) -> list[Header]:
    count = header.count("number of detector heads", 1)
    if count > 1 and header.occurrences("start angle") < count:
        images = header.count("total number of images", 1)
        if images == windows * header.count("number of projections"):
            return [header]  # the heads' views were merged into one orbit
        raise InputError(
            f"It has {count} heads, but not a start angle for each. Repeat the section "
            "'SPECT STUDY (acquired data)' for each head, or convert it to .npz."
        )
    heads = [header.of_head(k) for k in range(count)]
    for key in ("number of projections", "matrix size [1]", "matrix size [2]"):
        if len({head.count(key) for head in heads}) > 1:
            raise InputError(f"Its heads differ in '{key}'. Convert it to .npz.")
    return heads


def _window_name(header: Header, number: int) -> str:
    levels = [header.text(f"energy window {x} level [{number}]", "") for x in ("lower", "upper")]
    name = header.text(f"energy window [{number}]", "")
    return f"{name} {'-'.join(levels)} keV".strip() if all(levels) else name


def spect_arrays(header: Header, energy_window: int | None = None) -> dict[str, Any]:
    """Each step of the orbit is a frame. The file runs through views, then heads, then windows."""
    _check_kind(header, spect=True)
    windows, frames = (
        header.count("number of energy windows", 1),
        header.count("number of projections"),
    )
    heads = _heads(header, windows)
    axes = (2, 1)  # along the scanner's axis, and across it
    if "axial" in header.words("matrix axis label [1]", ""):
        axes = (1, 2)
    data = header.data(
        (windows, len(heads), frames, *(header.count(f"matrix size [{k}]") for k in (2, 1)))
    )
    names = {k: _window_name(header, k) for k in range(1, windows + 1)}
    counts = data[chosen_window(names, energy_window) - 1].swapaxes(0, 1)
    pixel = header.number(f"scaling factor (mm/pixel) [{axes[1]}]", positive=True)
    circular = header.words("orbit", "circular") == "circular"
    return camera_arrays(
        counts if axes == (2, 1) else counts.swapaxes(2, 3),
        np.transpose([_head_angles(head, frames) for head in heads]),
        (header.number(f"scaling factor (mm/pixel) [{axes[0]}]", pixel, positive=True), pixel),
        [x for head in heads for x in head.numbers("radius" if circular else "radii", 0)],
    )
