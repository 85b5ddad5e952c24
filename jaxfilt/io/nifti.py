"""NIfTI headers, and their voxels a frame at a time or all at once."""

import contextlib
import logging
import math
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from isal import igzip, isal_zlib
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError

from jaxfilt.core.ledger import ledger
from jaxfilt.errors import InputError
from jaxfilt.io.blame import reading
from jaxfilt.io.limits import MOST_VALUES, check_size
from jaxfilt.io.voxels import OpenImage, Space, Volume, Voxels

_MILLIMETRES = {1: 1000.0, 3: 0.001}  # by NIfTI's unit code; any other is taken as mm
_SECONDS = {8: 1.0, 16: 1e-3, 24: 1e-6}
_DAMAGE: Any = (
    ImageFileError,
    HeaderDataError,
    EOFError,
    igzip.BadGzipFile,
    isal_zlib.error,
    zlib.error,
    ValueError,
    OverflowError,
)
_BEST_DEFLATE_RATIO = 1032
_PIECE = 1 << 22  # bytes unpacked at once


@contextlib.contextmanager
def _damage_as_input_error(path: Path) -> Iterator[None]:
    with reading(path):
        try:
            yield
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(
                f"This is not a whole NIfTI image ({error}). Export it again."
            ) from error


class _NiftiVoxels(Voxels):
    def __init__(self, image: Any) -> None:
        self._path, self._proxy = Path(image.file_map["image"].filename), image.dataobj
        self._packed = self._path.suffix.lower() == ".gz"
        self.shape, dtype = tuple(map(int, image.shape)), self._proxy.dtype
        self.files = sorted({Path(x.filename) for x in image.file_map.values()})
        if dtype.kind not in "fiu" or min(self.shape, default=0) < 1:
            raise InputError(f"It holds {self.shape} of {dtype}. Export real numbers.")
        if not self._path.exists():
            raise InputError(
                f"Its voxels belong in {self._path.name}, which is missing. Copy that too."
            )
        size = math.prod(self.shape) * dtype.itemsize
        room = self._path.stat().st_size * (_BEST_DEFLATE_RATIO if self._packed else 1)
        if self._proxy.offset + size > room:
            raise EOFError(f"the file is too short for the {size:,} bytes that its header promises")
        check_size(self.shape, MOST_VALUES)
        check_size(self.shape[:3])

    def _next_block(self, file: Any, shape: tuple[int, ...], is_last: bool) -> np.ndarray:
        buffer = np.empty(math.prod(shape) * self._proxy.dtype.itemsize, np.uint8)
        for start in range(0, len(buffer), _PIECE):
            piece = buffer[start : start + _PIECE]
            if file.readinto(piece) < len(piece):
                raise EOFError("it has fewer voxels than its header promises")
        while is_last and self._packed and file.read(_PIECE):  # the checksum is at the end
            pass
        return self._scaled(buffer.view(self._proxy.dtype).reshape(shape, order="F"))

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Any]:
        with (
            _damage_as_input_error(self._path),
            igzip.open(self._path) if self._packed else self._path.open("rb") as file,
        ):
            file.read(self._proxy.offset)
            yield file

    def _scaled(self, data: np.ndarray) -> np.ndarray:
        if (self._proxy.slope, self._proxy.inter) != (1, 0):
            wide = np.promote_types(data.dtype, np.float32)
            data = np.multiply(data, self._proxy.slope, dtype=wide)
            data += self._proxy.inter
        return data

    def _frames(self) -> Iterator[np.ndarray]:
        shape, count = self.shape[:-1], self.shape[-1]
        with self._opened() as file:
            for k in range(count):
                yield self._next_block(file, shape, k == count - 1)

    def volumes(self) -> Iterator[Volume]:
        return (frame.astype(np.float32, copy=False) for frame in self._frames())

    def read(self) -> np.ndarray:
        """Mapped from the file where possible, and never widened to float64."""
        if self._packed or (self._proxy.slope, self._proxy.inter) != (1, 0):
            return ledger().joined(self._frames(), self.shape, "F")
        with _damage_as_input_error(self._path):
            return np.asarray(self._proxy.get_unscaled()).reshape(self.shape, order="F")


def _load(path: Path) -> Any:
    path.open("rb").close()  # nibabel would call an unreadable file an unknown format
    logger = logging.getLogger("nibabel.global")  # would print the complaint a second time
    logger.disabled, before = True, logger.disabled
    try:
        return nibabel.load(path, mmap="r")
    finally:
        logger.disabled = before


def open_nifti(path: Path) -> OpenImage:
    with _damage_as_input_error(path):
        image = _load(path)
        if not isinstance(image, nibabel.Nifti1Pair):
            raise InputError("This is Analyze, which has no orientation. Convert it to NIfTI.")
        voxels = _NiftiVoxels(image)
    header: Any = image.header
    units = int(header["xyzt_units"])
    affine = np.diag([_MILLIMETRES.get(units & 7, 1.0)] * 3 + [1.0]) @ image.affine
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine) < 4:
        raise InputError("Its affine is singular or not finite. Correct the header.")
    space = Space(affine, int(header["sform_code"] or header["qform_code"] or 2))
    seconds, step = _SECONDS.get(units & 56), float(str(header["pixdim"][4]))
    if seconds is None or not 0 < step < np.inf:
        return OpenImage(voxels, space)
    return OpenImage(voxels, space, step * seconds, float(header["toffset"]) * seconds)
