"""Decodes the pixels of planes, as one real value each."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxfilt.errors import InputError
from jaxfilt.io.dicom.files import parsing, read_dataset
from jaxfilt.io.dicom.planes import Plane

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # the Y of DICOM's YBR_FULL


def _check_decoder(syntax: Any) -> None:
    from pydicom.pixels import get_decoder

    try:
        known = get_decoder(syntax).is_available
    except NotImplementedError:
        raise InputError(f"{syntax.name} is not read. Export it uncompressed.") from None
    if not known:
        raise InputError(
            f"It is compressed as {syntax.name}, for which no decoder is installed. "
            "Run pip install python-gdcm, or export it uncompressed."
        )


def _stored(planes: list[Plane]) -> Iterator[tuple[np.ndarray, Any]]:
    """Of planes in one file, each with the dataset that holds its look-up tables."""
    from pydicom import Dataset, filereader
    from pydicom.pixels import iter_pixels

    path, indices = planes[0].path, [plane.index for plane in planes]
    with path.open("rb") as file:
        in_place = planes[0].number("NumberOfFrames", 1) > 1 and file.read(132)[128:] == b"DICM"
    syntax = filereader.read_file_meta_info(path).get("TransferSyntaxUID") if in_place else None
    if syntax and syntax.is_transfer_syntax and not syntax.is_deflated:
        dataset = Dataset()
        arrays = iter_pixels(path, indices=indices, ds_out=dataset)
    else:
        dataset = read_dataset(path, pixels=True)
        syntax, arrays = dataset.file_meta.TransferSyntaxUID, iter_pixels(dataset, indices=indices)
    _check_decoder(syntax)
    return ((array, dataset) for array in arrays)


def _real(plane: Plane, stored: np.ndarray, dataset: Any, as_shown: bool) -> np.ndarray:
    from pydicom.pixels import apply_color_lut, apply_modality_lut

    colours = plane.text("PhotometricInterpretation")
    if colours == "PALETTE COLOR" and as_shown:
        stored = apply_color_lut(stored, dataset)
    if stored.ndim == 3:
        return stored[..., :3] @ _LUMA
    if plane.text("Modality") == "PT" and "RealWorldValueSlope" in plane:  # enhanced PET
        return stored * plane.number("RealWorldValueSlope") + plane.number(
            "RealWorldValueIntercept", 0
        )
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
