"""What a SPECT camera's projections have in common, in Interfile and in DICOM."""

from typing import Any

import numpy as np
from jaxtyping import Float, Real

from jaxfilt.errors import InputError
from jaxfilt.io.limits import check_side


def chosen_window(names: dict[int, str], asked: int | None) -> int:
    """Of the energy windows, by their numbers from 1. The photopeak is not guessed."""
    if asked in names or (asked is None and len(names) == 1):
        return next(iter(names)) if asked is None else asked
    listed = "; ".join(f"{number}: {name or 'unnamed'}" for number, name in names.items())
    raise InputError(f"Its energy windows are {listed}. Choose the photopeak with --energy-window.")


def camera_arrays(
    counts: Real[np.ndarray, "frames heads slices bins"],
    angles_deg: Float[np.ndarray, "frames heads"],
    sides_mm: tuple[float, float],
    radii_mm: list[float],
) -> dict[str, Any]:
    """`sides_mm` are along the axis and across it. Nothing can lie outside the heads' orbit."""
    bins, (slice_mm, pixel_mm) = counts.shape[-1], sides_mm
    check_side(bins)
    positions = (np.arange(bins) - (bins - 1) / 2) * pixel_mm
    reach = min(bins * pixel_mm / 2, max((x for x in radii_mm if x > 0), default=np.inf))
    return {
        "counts": np.moveaxis(counts, 2, 0),
        "angles_deg": angles_deg,
        "bins_mm": positions,
        "image_shape": (bins, bins),
        "pixel_mm": pixel_mm,
        "slice_mm": slice_mm,
        "support": np.hypot(positions, positions[:, None]) <= reach,
    }
