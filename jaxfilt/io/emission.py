"""Studies and results of emission tomography."""

import inspect
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfilt.emission import Geometry, PetStudy
from jaxfilt.emission.arrays import positive_number
from jaxfilt.errors import InputError
from jaxfilt.io.archives import read_archive
from jaxfilt.io.blame import reading
from jaxfilt.io.images import Space, write_image
from jaxfilt.io.interfile import Header, is_interfile
from jaxfilt.io.sinograms import pet_arrays

_REQUIRED = ("counts", "angles_deg", "bins_mm", "image_shape", "pixel_mm")
_GEOMETRY = tuple(inspect.signature(Geometry).parameters)
_MAPS = ("sensitivity", "background", "mu_per_cm", "anatomy", "support")
_PET_INPUTS = ("faulty", "input_matrix")


class Grid(NamedTuple):
    pixel_mm: float
    slice_mm: float

    def write(self, path: Path, images: Float[np.ndarray, "*slices ny nx"]) -> None:
        """Centred on the scanner's axis, and on the middle slice."""
        volume = images.reshape(-1, *images.shape[-2:]).T
        sides = np.array([self.pixel_mm, self.pixel_mm, self.slice_mm])
        affine = np.diag([*sides, 1.0])
        affine[:3, 3] = -sides * (np.array(volume.shape[:3]) - 1) / 2
        write_image(path, volume, Space(affine, 1))


class PetFile(NamedTuple):
    study: PetStudy
    grid: Grid
    inputs: dict[str, np.ndarray]  # `faulty` and `input_matrix`, if it has them


def _grid(arrays: dict[str, Any]) -> Grid:
    pixel = positive_number(arrays["pixel_mm"], "pixel_mm")
    return Grid(pixel, positive_number(arrays.get("slice_mm", pixel), "slice_mm"))


def _only(arrays: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: arrays[name] for name in names if name in arrays}


def _is_archive(path: Path) -> bool:
    with path.open("rb") as file:
        if file.read(2) == b"PK" or path.suffix.lower() == ".npz":
            return True
    if not is_interfile(path):
        raise InputError("A study must be an .npz file, or an Interfile header such as NAME.hs.")
    return False


def read_pet(path: Path) -> PetFile:
    with reading(path):
        if _is_archive(path):
            arrays = read_archive(path, _REQUIRED, (*_GEOMETRY, *_MAPS, *_PET_INPUTS, "slice_mm"))
        else:
            arrays = pet_arrays(Header(path))
        geometry = Geometry(**_only(arrays, _GEOMETRY))
        study = PetStudy(arrays["counts"], geometry, **_only(arrays, _MAPS))
        return PetFile(study, _grid(arrays), _only(arrays, _PET_INPUTS))


def write_study(path: Path, geometry: Any, **arrays: Any) -> None:
    fields = {name: x for name, x in vars(geometry).items() if x is not None}
    np.savez_compressed(path, **fields | arrays)
