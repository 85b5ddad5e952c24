"""The frames of one slice over time, from DICOM, NIfTI or .npy."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfilt.errors import InputError
from jaxfilt.io.dicom.cine import pixel_mm, read_cine
from jaxfilt.io.dicom.dynamic import space_of
from jaxfilt.io.dicom.files import is_dicom
from jaxfilt.io.dicom.pixels import read_pixels
from jaxfilt.io.error_context import error_context
from jaxfilt.io.images.files import is_image, read_image
from jaxfilt.io.images.voxels import Space
from jaxfilt.io.limits import check_size


class Sequence(NamedTuple):
    frames: Float[np.ndarray, "frames rows columns"]  # float32
    pixel_mm: tuple[float, float] | None = None  # between rows, and between columns
    times_s: Float[np.ndarray, " frames"] | None = None
    space: Space | None = None  # of (column, row)


def _from_dicom(path: Path) -> Sequence:
    planes, times = read_cine(path)
    check_size((len(planes), *planes[0].shape))
    placed = planes[0].pixel_mm and planes[0].numbers("ImagePositionPatient", 3)
    space = space_of([planes[:1]]) if placed else None
    return Sequence(read_pixels(planes, as_shown=True), pixel_mm(planes[0]), times, space)


def _from_image(path: Path) -> Sequence:
    data, space, step, offset = read_image(path)
    check_size(data.shape)
    if space is None:
        if data.ndim != 3 or data.dtype.kind not in "fiub" or not data.size:
            raise InputError(
                f"It holds {data.shape} of {data.dtype}. Save real numbers with the axes "
                "(frames, rows, columns)."
            )
        return Sequence(np.array(data, np.float32, order="C"))
    if sum(size > 1 for size in data.shape[2:]) != 1:
        raise InputError(
            f"It has shape {data.shape}. Give one slice over time, as (x, y, time) or "
            "(x, y, 1, time)."
        )
    frames = np.array(data.reshape(*data.shape[:2], -1).T, np.float32, order="C")
    across, down = np.linalg.norm(space.affine[:3, :2], axis=0).tolist()
    timed = step and data.shape[3:4] == (len(frames),)
    times = offset + step * np.arange(len(frames)) if step and timed else None
    return Sequence(frames, (down, across), times, space)


def read_sequence(path: Path) -> Sequence:
    with error_context(path):
        if is_image(path) and not path.is_dir():
            return _from_image(path)
        if is_dicom(path):
            return _from_dicom(path)
        raise InputError(
            "A sequence must be a folder of DICOM files, a multi-frame DICOM, a NIfTI or a .npy. "
            "Convert it to one of those."
        )
