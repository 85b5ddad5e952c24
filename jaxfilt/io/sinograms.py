"""Interfile projections, by STIR's conventions, as the arrays that an .npz study would hold."""

from typing import Any

import numpy as np

from jaxfilt.errors import InputError
from jaxfilt.io.interfile import Header


def _check_kind(header: Header, spect: bool) -> None:
    if header.words("pet data type", "") == "image" or "recon" in header.words(
        "process status", ""
    ):
        raise InputError("This is an image. Give the projections that it was made from.")
    if (header.text("number of projections", "") != "") != spect:
        found, command = ("not SPECT", "pet") if spect else ("SPECT", "spect")
        raise InputError(f"These projections are {found}. Try jaxfilt {command}.")
    if (
        header.count("number of time frames", 1) > 1
        or header.count("number of energy windows", 1) > 1
    ):
        raise InputError("It has several time frames or energy windows. Export one at a time.")


def _pet_bins(header: Header, count: int) -> np.ndarray:
    index = np.arange(count) - count // 2
    if "arc" in header.words("applied corrections", ""):
        default = header.number("default bin size (cm)", 0)
        return 10 * index * header.number("effective central bin size (cm)", default, True)
    radius = header.number("inner ring diameter (cm)", positive=True) / 2
    radius += header.number("average depth of interaction (cm)", 0)
    detectors = header.count("number of detectors per ring")
    if count > detectors:
        raise InputError(f"A ring of {detectors} detectors cannot give {count} bins. Correct it.")
    return 10 * radius * np.sin(np.pi * index / detectors)


def pet_arrays(header: Header) -> dict[str, Any]:
    _check_kind(header, spect=False)
    dimensions = header.count("number of dimensions")
    sizes = [header.numbers(f"matrix size [{k + 1}]") for k in range(min(dimensions, 5))]
    if dimensions != 4 or sizes[3] != [1]:
        raise InputError(
            "Only STIR's sinograms with one segment and no time of flight are read. Rebin it to "
            "slices, for example with STIR's SSRB, or convert it to .npz."
        )
    labels = [header.words(f"matrix axis label [{k}]") for k in (3, 2, 1)]
    if sorted(labels) != ["axial coordinate", "tangential coordinate", "view"]:
        raise InputError(f"Its axes are {', '.join(labels)}, which are not STIR's. Use .npz.")
    data = header.data(tuple(header.count(f"matrix size [{k}]") for k in (3, 2, 1)))
    counts = data.transpose(
        [labels.index(x) for x in ("axial coordinate", "view", sorted(labels)[1])]
    )
    _, views, bins = counts.shape
    positions = _pet_bins(header, bins)
    start, detectors = (
        header.number("view offset (degrees)", 0),
        header.count("number of detectors per ring", 1),
    )
    if detectors % (2 * views) == 0:  # views that were summed lie at their mean angle
        start += 90 / views - 180 / detectors
    ends = [header.number(f"{x} ring difference per segment", 0) for x in ("minimum", "maximum")]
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


def spect_arrays(header: Header) -> dict[str, Any]:
    """Each projection is a frame of one head."""
    _check_kind(header, spect=True)
    if header.count("number of detector heads", 1) > 1:
        raise InputError("It has several heads. Convert it to .npz, with each head's angles.")
    sign = {"cw": -1, "ccw": 1}.get(header.words("direction of rotation", "cw"))
    if sign is None:
        raise InputError("'direction of rotation' must be CW or CCW. Correct it.")
    frames, bins = header.count("number of projections"), header.count("matrix size [1]")
    counts = header.data((frames, header.count("matrix size [2]"), bins))
    pixel = header.number("scaling factor (mm/pixel) [1]", positive=True)
    step = sign * header.number("extent of rotation", positive=True) / frames
    positions = (np.arange(bins) - (bins - 1) / 2) * pixel
    reach = bins * pixel / 2
    if header.words("orbit", "circular") == "circular":  # nothing can lie in the head's path
        reach = min(reach, header.number("radius", reach, positive=True))
    return {
        "counts": counts.swapaxes(0, 1)[:, :, None],
        "angles_deg": header.number("start angle", 0) + step * np.arange(frames)[:, None],
        "bins_mm": positions,
        "image_shape": (bins, bins),
        "pixel_mm": pixel,
        "slice_mm": header.number("scaling factor (mm/pixel) [2]", pixel, positive=True),
        "support": np.hypot(positions, positions[:, None]) <= reach,
    }
