"""The order, times and pixel size of the frames of one slice."""

from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxfilt.errors import InputError, warn
from jaxfilt.io.dicom.clock import acquired, after_trigger, clock, distinct, loop_times
from jaxfilt.io.dicom.files import read_planes
from jaxfilt.io.dicom.planes import Plane, column
from jaxfilt.io.dicom.series import (
    check_one_kind,
    check_one_series,
    slice_numbers,
    warn_of_missing_frames,
)

Times = Float[np.ndarray, " frames"]
_CENTIMETRES = 3  # an ultrasound region's code for that unit


def _times(planes: list[Plane]) -> Times | None:
    trigger, start = after_trigger(planes), acquired(planes)
    # A gated cine steps evenly through the beat. With a frame for each beat, as in perfusion,
    # the trigger times only jitter, and the clock gives the order.
    steps = np.diff(np.sort(trigger))
    if distinct(trigger) and steps.min() > max(steps.max() / 4, 0.002):
        return trigger
    clocks = [start - start.min(), trigger, column(planes, "FrameReferenceTime") / 1000]
    if len({plane.path for plane in planes}) == 1:
        clocks.append(loop_times(planes[0], len(planes)))
    return next(filter(distinct, clocks), None)


def _rank_without_times(planes: list[Plane]) -> np.ndarray:
    for keyword in ("TemporalPositionIndex", "TemporalPositionIdentifier"):
        if distinct(rank := column(planes, keyword)):
            return rank
    if len({plane.path for plane in planes}) == 1:
        return np.arange(len(planes))
    trigger = after_trigger(planes)
    if np.ptp(trigger) > 0 or any(plane.index for plane in planes):
        raise InputError(
            "It holds several loops, or several images for one time. Name one multi-frame file, "
            "or put one loop in a folder of its own."
        )
    ranks = {
        "ContentTime": clock(planes, "Content"),
        "InstanceNumber": column(planes, "InstanceNumber"),
    }
    for keyword, rank in ranks.items():
        if distinct(rank):
            warn(f"The DICOM files give no time for each frame, and were ordered by {keyword}.")
            return rank
    raise InputError(
        "Neither times nor instance numbers give the order of its images. Export them with "
        "TriggerTime, or save the frames in order as .npy."
    )


def pixel_mm(plane: Plane) -> tuple[float, float] | None:
    regions = [
        region
        for region in plane.items("SequenceOfUltrasoundRegions")
        if {region.number(f"PhysicalUnits{x}Direction") for x in "XY"} == {_CENTIMETRES}
    ]
    sizes = {tuple(10 * abs(x.number(f"PhysicalDelta{axis}", 0)) for axis in "YX") for x in regions}
    if len(sizes) != 1:
        return plane.pixel_mm
    ends = np.max([[x.number(f"RegionLocationMax{a}1", 0) for a in "YX"] for x in regions], axis=0)
    if (ends > 1.05 * np.array(plane.shape)).any():
        warn(
            f"{plane.path.name} was cropped or shrunk after its scale was recorded, as its "
            "ultrasound region is larger than the image. That scale is not used."
        )
        return plane.pixel_mm
    row, across = sizes.pop()
    return (row, across) if row and across else plane.pixel_mm


def read_cine(path: Path) -> tuple[list[Plane], Times | None]:
    """The planes in the order of time, and their times in seconds if the files give them."""
    planes = read_planes(path)
    check_one_series(planes)
    check_one_kind(planes)
    slices = slice_numbers(planes).max() + 1
    if slices > 1:
        raise InputError(
            f"It holds {slices} slices, and a sequence is one. Put the files of one slice in a "
            "folder of their own, or save its frames as .npy."
        )
    if len(planes) < 2:
        raise InputError("It holds one image. Name the folder with all frames of the slice.")
    warn_of_missing_frames(planes[0], len(planes))
    times = _times(planes)
    order = np.argsort(_rank_without_times(planes) if times is None else times)
    return [planes[k] for k in order], None if times is None else times[order]
