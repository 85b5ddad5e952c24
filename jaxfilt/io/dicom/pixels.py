"""Decodes the pixels of planes, as one real value each."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxfilt.errors import InputError
from jaxfilt.io.dicom.files import parsing, read_dataset
from jaxfilt.io.dicom.planes import Plane
from jaxfilt.io.dicom.values import mapped, mappings

_PIXEL_DATA = b"\xe0\x7f\x10\0"  # its tag, little-endian
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # the Y of DICOM's YBR_FULL


def _decoder(syntax: Any) -> Any:
    from pydicom.pixels import get_decoder

    try:
        decoder = get_decoder(syntax)
    except NotImplementedError:
        raise InputError(f"{syntax.name} is not read. Export it uncompressed.") from None
    if not decoder.is_available:
        raise InputError(
            f"It is compressed as {syntax.name}, for which no decoder is installed. "
            "Run pip install python-gdcm, or export it uncompressed."
        )
    return decoder


@functools.lru_cache(maxsize=1)
def _header(path: Path, stamp: tuple[int, int]) -> tuple[Any, int]:
    """And where its pixels' element starts. An enhanced header is too slow to parse each frame."""
    import pydicom

    with path.open("rb") as file:
        dataset = pydicom.dcmread(file, stop_before_pixels=True, force=True)
        dataset.pop("PerFrameFunctionalGroupsSequence", None)
        return dataset, file.tell()


def _stored(planes: list[Plane]) -> Iterator[tuple[np.ndarray, Any]]:
    """Of planes in one file, each with the dataset that holds its look-up tables."""
    from pydicom.pixels import as_pixel_options

    path, indices = planes[0].path, [plane.index for plane in planes]
    with path.open("rb") as file:
        source: Any = None
        options = {}
        if planes[0].number("NumberOfFrames", 1) > 1:  # its other frames stay on disk
            dataset, offset = _header(path, (path.stat().st_size, path.stat().st_mtime_ns))
            syntax = dataset.file_meta.get("TransferSyntaxUID")
            file.seek(offset)
            if (
                syntax
                and syntax.is_transfer_syntax
                and not syntax.is_deflated
                and file.read(4) == _PIXEL_DATA
            ):
                file.seek(offset + (8 if syntax.is_implicit_VR else 12))
                source, options = file, as_pixel_options(dataset, pixel_keyword="PixelData")
        if source is None:
            source = dataset = read_dataset(path, pixels=True)
        syntax = dataset.file_meta.TransferSyntaxUID
        try:
            for array, _ in _decoder(syntax).iter_array(source, indices=indices, **options):
                yield array, dataset
        except RuntimeError as error:  # such as 12-bit JPEG, which Pillow cannot read
            raise InputError(
                f"Its pixels are {syntax.name}, and damaged or beyond the installed decoders. "
                "Export it uncompressed."
            ) from error


def _real(plane: Plane, stored: np.ndarray, dataset: Any, as_shown: bool) -> np.ndarray:
    from pydicom.pixels import apply_color_lut, apply_modality_lut

    colours = plane.text("PhotometricInterpretation")
    if colours == "PALETTE COLOR" and as_shown:
        stored = apply_color_lut(stored, dataset)
    if stored.ndim == 3:
        return stored[..., :3] @ _LUMA
    if items := mappings(plane):
        return mapped(stored, items)
    if dataset.get("ModalityLUTSequence"):
        stored = apply_modality_lut(stored, dataset)
    elif colours == "MONOCHROME1" and as_shown:
        signed = plane.number("PixelRepresentation", 0)
        stored = (-1.0 if signed else 2 ** plane.number("BitsStored") - 1) - stored
    return stored * plane.number("RescaleSlope", 1) + plane.number("RescaleIntercept", 0)


def read_pixels(
    planes: Sequence[Plane], as_shown: bool = False
) -> Float[np.ndarray, "planes rows columns"]:
    """Rescaled float32 values. With `as_shown`, what a viewer shows brighter is larger."""
    values = np.empty((len(planes), *planes[0].shape), np.float32)
    order = sorted(range(len(planes)), key=lambda k: (planes[k].path, planes[k].index))
    for path, group in itertools.groupby(order, lambda k: planes[k].path):
        places = list(group)
        with parsing(path):
            for k, found in zip(places, _stored([planes[k] for k in places]), strict=True):
                values[k] = _real(planes[k], *found, as_shown)
    return values
