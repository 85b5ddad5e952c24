"""The normalised Born ratio: emission over excitation, as a linear map of concentration."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxfilt.core.arguments import positive_number
from jaxfilt.core.operators import Matrix
from jaxfilt.optics.cells import Cells
from jaxfilt.optics.medium import Medium

_QUANTUM_YIELD, _EXTINCTION_PER_MM_UM = 0.016, 0.013  # of ICG
YIELD_PER_UM = _QUANTUM_YIELD * _EXTINCTION_PER_MM_UM * np.log(10)  # η μaf, in 1/mm


class Born(NamedTuple):
    """What each pair of fibres sees of each cell of a regular grid.

    Attributes:
        weights: The ratio that 1 µM of ICG in a cell gives. NaN for a pair that the mesh is too
            coarse to carry light between.
        excitation: The flux at each detector from a source of unit power.
        inside: Which cells of the grid, with axes (x, y[, z]), hold tissue. `image[inside]` has
            the order of the weights.
        centres_mm: Of those cells.
    """

    weights: Float[np.ndarray, "sources detectors cells"]
    excitation: Float[np.ndarray, "sources detectors"]
    inside: Bool[np.ndarray, "*grid"]
    centres_mm: Float[np.ndarray, "cells dim"]

    @property
    def operator(self) -> Matrix:
        """From (cells,) to (sources, detectors), compiled and differentiable."""
        rows = np.nan_to_num(self.weights).reshape(self.excitation.size, -1)
        return Matrix(rows, output_shape=self.excitation.shape)


def on_cells(medium: Medium, source_mm: ArrayLike, detector_mm: ArrayLike, cells: Cells) -> Born:
    """By reciprocity, a source at a detector gives what that detector sees of every point."""
    _, sources = medium._fibres(source_mm, "source_mm")
    detectors, _ = medium._fibres(detector_mm, "detector_mm")
    fluence = medium.fluence(sources)
    arriving = fluence @ medium._mesh.interpolation(detectors).T
    emitted = cells.integrate_products(fluence, medium.fluence(detectors, emission=True))
    weights = YIELD_PER_UM * emitted / np.where(arriving > 0, arriving, np.nan)[..., None]
    return Born(weights, arriving / (2 * medium.boundary_a), cells.inside, cells.centres)


def cells_of(medium: Medium, pixel_mm: float | None) -> Cells:
    return Cells(medium._mesh, None if pixel_mm is None else positive_number(pixel_mm, "pixel_mm"))


def born(
    medium: Medium, source_mm: ArrayLike, detector_mm: ArrayLike, pixel_mm: float | None = None
) -> Born:
    """The Born model of fibres on a medium's surface.

    Args:
        medium: The body.
        source_mm: As (sources, dim). Each shines from one scattering length inside.
        detector_mm: As (detectors, dim).
        pixel_mm: The side of a cell; by default there are about 1,250 in 2-D and 2,500 in 3-D.
    """
    return on_cells(medium, source_mm, detector_mm, cells_of(medium, pixel_mm))
