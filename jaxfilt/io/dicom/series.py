"""Checks that planes belong together, and sorts them into slices."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxfilt.errors import InputError, warn
from jaxfilt.io.dicom.planes import Plane, column

_PARTS = {"P": "phase", "PHASE": "phase", "R": "real", "REAL": "real", "I": "imaginary"}
_PARTS |= {"IMAGINARY": "imaginary", "W": "water", "WATER": "water", "F": "fat", "FAT": "fat"}


def by_series(planes: Sequence[Plane]) -> list[list[Plane]]:
    groups = defaultdict[str, list[Plane]](list)
    for plane in planes:
        groups[plane.text("SeriesInstanceUID") or plane.text("SeriesNumber")].append(plane)
    return list(groups.values())


def check_one_series(planes: Sequence[Plane]) -> None:
    if len(groups := by_series(planes)) > 1:
        names = [
            f"{x[0].text('Modality')} {x[0].text('SeriesDescription')[:40]!r} "
            f"({len(x)} images, such as {x[0].path.name})"
            for x in groups[:6]
        ]
        raise InputError(
            f"It holds {len(groups)} series: {'; '.join(names)}. Put the one to use in a folder "
            "of its own."
        )


def _part(plane: Plane) -> str:
    words = (plane.text("FrameType") or plane.text("ImageType")).split("\\")[2:]
    words.append(plane.text("ComplexImageComponent"))
    return next((_PARTS[word] for word in words if word in _PARTS), "magnitude")


def check_one_kind(planes: Sequence[Plane]) -> None:
    if any("MOSAIC" in plane.text("ImageType") for plane in planes):
        raise InputError("Its images are mosaics of slices. Convert it to NIfTI with dcm2niix.")
    for vector in ("EnergyWindow", "Detector", "AngularView"):
        if len(set(planes[0].numbers(f"{vector}Vector"))) > 1:
            raise InputError(
                f"Its frames differ in their {vector}Vector, and not in time alone. Export one "
                "view and energy window, or use jaxfilt spect for projections."
            )
    kinds = {
        "sizes": {str(plane.shape) for plane in planes},
        "echoes": {x.text("EchoNumbers") or x.text("EffectiveEchoTime") for x in planes},
        "kinds": {_part(plane) for plane in planes},
    }
    for name, found in kinds.items():
        if len(found) > 1:
            raise InputError(
                f"It mixes images of several {name}: {', '.join(sorted(found)[:6])}. "
                "Put those of one in a folder of their own."
            )
    for keyword, count in (("PixelSpacing", 2), ("ImageOrientationPatient", 6)):
        values = [x for plane in planes if (x := plane.numbers(keyword, count))]
        if values and np.ptp(values, axis=0).max() > 2e-3:
            raise InputError(
                f"Its images differ in {keyword}, and so are not parallel slices of one grid. "
                "Put those that belong together in a folder of their own."
            )


def warn_of_missing_frames(first: Plane, frames: int) -> None:
    counts = ("NumberOfTimeSlices", "NumberOfTemporalPositions", "CardiacNumberOfImages")
    if (stated := max(first.number(keyword, 0) for keyword in counts)) > frames:
        warn(f"The series should have {stated:g} frames, but only {frames} are there.")


def directions(plane: Plane) -> Float[np.ndarray, "3 3"]:
    """Along a row, down a column and across the slices, in the patient's axes (LPS)."""
    along, down = np.reshape(plane.numbers("ImageOrientationPatient", 6) or np.eye(2, 3), (2, 3))
    normal = np.cross(along, down)
    if not 0.9 < np.linalg.norm(normal) < 1.1:
        raise InputError("Its ImageOrientationPatient is not two directions. Export it again.")
    return np.array([along, down, normal / np.linalg.norm(normal)])


def slice_numbers(planes: Sequence[Plane]) -> Int[np.ndarray, " planes"]:
    """From 0, along the normal. Planes that give no position are taken to share one."""
    positions = [plane.numbers("ImagePositionPatient", 3) for plane in planes]
    if all(positions):
        depth = np.array(positions) @ directions(planes[0])[2]
    else:
        depth = np.nan_to_num(column(planes, "SliceLocation"))
    order = np.argsort(depth)
    rounding = min(0.05, min(planes[0].pixel_mm or [1.0]) / 5)  # in mm
    numbers = np.empty(len(planes), int)
    numbers[order] = np.append(0, np.cumsum(np.diff(depth[order]) > rounding))
    return numbers
