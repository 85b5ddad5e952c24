"""Images in NIfTI and .npy files."""

import contextlib
import logging
import math
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import nibabel
import numpy as np
from isal import igzip, isal_zlib
from jaxtyping import Float, Real
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError

from jaxfilt.errors import InputError
from jaxfilt.io.blame import reading

_SUFFIXES = (".nii", ".nii.gz", ".npy", ".hdr", ".img")
_MILLIMETRES = {1: 1000.0, 3: 0.001}  # by NIfTI's unit code; any other is taken as mm
_SECONDS = {8: 1.0, 16: 1e-3, 24: 1e-6}
_DAMAGE: Any = (
    ImageFileError,
    HeaderDataError,
    EOFError,
    igzip.BadGzipFile,
    isal_zlib.error,
    zlib.error,
)
_BEST_DEFLATE_RATIO = 1032
_LONGEST_NIFTI1_AXIS = 32767


class Space(NamedTuple):
    """Where the voxels lie, in mm, and NIfTI's code for the frame of reference."""

    affine: Float[np.ndarray, "4 4"]
    code: int = 2


class Image(NamedTuple):
    data: Real[np.ndarray, "..."]
    space: Space | None = None
    time_step: float | None = None  # in seconds, if the header gives its unit
    time_offset: float = 0.0


def is_image(path: Path) -> bool:
    return path.name.lower().endswith(_SUFFIXES)


def _read_npy(path: Path) -> Image:
    try:
        return Image(np.lib.format.open_memmap(path, mode="r").view(np.ndarray))
    except (ValueError, EOFError, OverflowError) as error:
        raise InputError(
            f"This is not a whole .npy array of numbers ({error}). Save it again with numpy.save."
        ) from error


@contextlib.contextmanager
def _damage_as_input_error() -> Iterator[None]:
    logger = logging.getLogger("nibabel.global")  # would print the complaint a second time
    logger.disabled, before = True, logger.disabled
    try:
        yield
    except _DAMAGE as error:
        raise InputError(f"This is not a whole NIfTI image ({error}). Export it again.") from error
    finally:
        logger.disabled = before


def _voxels(image: Any) -> np.ndarray:
    """Mapped from the file where possible, and never widened to float64."""
    path, proxy = Path(image.file_map["image"].filename), image.dataobj
    size, packed = math.prod(proxy.shape) * proxy.dtype.itemsize, path.suffix.lower() == ".gz"
    if proxy.dtype.kind not in "fiu" or min(proxy.shape, default=0) < 1:
        raise InputError(f"It holds {proxy.shape} of {proxy.dtype}. Export real numbers.")
    if not path.exists():
        raise InputError(f"Its voxels belong in {path.name}, which is missing. Copy that too.")
    if proxy.offset + size > path.stat().st_size * (_BEST_DEFLATE_RATIO if packed else 1):
        raise EOFError(f"the file is too short for the {size:,} bytes that its header promises")
    if not packed:
        data = np.asarray(proxy.get_unscaled())
    else:
        buffer = np.empty(size, np.uint8)
        with igzip.open(path) as file:
            file.read(proxy.offset)
            for start in range(0, size, 1 << 22):
                piece = buffer[start : start + (1 << 22)]
                if file.readinto(piece) < len(piece):
                    raise EOFError("it has fewer voxels than its header promises")
            while file.read(1 << 20):  # the checksum is only tested at the end
                pass
        data = buffer.view(proxy.dtype).reshape(proxy.shape, order="F")
    if (proxy.slope, proxy.inter) != (1, 0):
        data = np.multiply(data, proxy.slope, dtype=np.promote_types(data.dtype, np.float32))
        data += proxy.inter
    return data


def _read_nifti(path: Path) -> Image:
    path.open("rb").close()  # nibabel would call an unreadable file an unknown format
    with _damage_as_input_error():
        image: Any = nibabel.load(path)
        if not isinstance(image, nibabel.Nifti1Pair):
            raise InputError("This is Analyze, which has no orientation. Convert it to NIfTI.")
        data = _voxels(image)
    header: Any = image.header
    units = int(header["xyzt_units"])
    affine = np.diag([_MILLIMETRES.get(units & 7, 1.0)] * 3 + [1.0]) @ image.affine
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine) < 4:
        raise InputError("Its affine is singular or not finite. Correct the header.")
    space = Space(affine, int(header["sform_code"] or header["qform_code"] or 2))
    seconds, step = _SECONDS.get(units & 56), float(str(header["pixdim"][4]))
    if seconds is None or not 0 < step < np.inf:
        return Image(data, space)
    return Image(data, space, step * seconds, float(header["toffset"]) * seconds)


def read_image(path: Path) -> Image:
    with reading(path):
        if not is_image(path):
            raise InputError("An image must be a .nii, .nii.gz or .npy file.")
        return _read_npy(path) if path.suffix.lower() == ".npy" else _read_nifti(path)


def _padded(shape: tuple[int, ...]) -> tuple[int, ...]:
    return (*shape, *[1] * (4 - len(shape)))


def read_mask(path: Path, shape: tuple[int, ...], space: Space | None) -> np.ndarray:
    """A mask on the grid of an image."""
    mask = read_image(path)
    with reading(path):
        if _padded(mask.data.shape) != _padded(shape):
            raise InputError(
                f"The mask has shape {mask.data.shape}, but the image has {shape}. "
                "Resample the mask onto the image."
            )
        if space and mask.space:
            corners = np.array([[*corner, 1] for corner in np.ndindex(2, 2, 2)]).T
            corners[:3] *= np.array(_padded(shape)[:3])[:, None]
            shift = np.abs((mask.space.affine - space.affine) @ corners).max()
            if shift > 0.1 * nibabel.affines.voxel_sizes(space.affine).min():
                raise InputError(
                    f"The mask lies on another grid than the image, up to {shift:.3g} mm away. "
                    "Resample the mask onto the image."
                )
    return mask.data.reshape(shape)


def write_image(
    path: Path, data: np.ndarray, space: Space | None, time_step: float | None = None
) -> None:
    """As float32 .nii.gz, with three axes at least."""
    affine, code = space or Space(np.eye(4))
    data = data.astype(np.float32, copy=False).reshape(*data.shape, *[1] * (3 - data.ndim))
    kind = nibabel.Nifti1Image if max(data.shape) <= _LONGEST_NIFTI1_AXIS else nibabel.Nifti2Image
    image = kind(data, affine)
    image.set_sform(affine, code)
    with contextlib.suppress(HeaderDataError):  # a qform cannot hold a shear
        image.set_qform(affine, code, strip_shears=False)
    image.header.set_xyzt_units("mm", "sec" if time_step else None)
    image.header["pixdim"][4] = time_step or 1
    path.write_bytes(igzip.compress(image.to_bytes(), compresslevel=1, mtime=0))
