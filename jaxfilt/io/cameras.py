"""What a SPECT camera's projections have in common, in Interfile and in DICOM."""

import re
from typing import Any

import numpy as np
from jaxtyping import Float, Real

from jaxfilt.errors import InputError, warn
from jaxfilt.io.limits import check_side

CONTINUOUS = "its heads moved continuously, so each view may lie half a step further on"
_MOST_STRAY = 0.02  # of the counts, that blur and penetration may put outside the orbit
_NOT_PARALLEL = re.compile(
    r"pin.?h|(?<!in)fan|(?<!sili)cone|verging|slant|slit|astig|focal(?!.?(len|dist))"
    r"|smart.?zoom|iq.?spect|\b([lmh]e[a-z]*)?fb\b"
)


def not_parallel(collimator: str) -> InputError:
    return InputError(
        f"Its collimator is {collimator}, but only parallel holes are modelled. "
        "Rebin it to parallel rays, and save it as .npz."
    )


def check_collimator_name(name: str) -> None:
    """Kinds, trade names such as SMARTZOOM, and abbreviations such as LEFB for a fan beam."""
    if _NOT_PARALLEL.search(name.lower().replace("_", " ")):
        raise not_parallel(name)


def chosen_window(names: dict[int, str], asked: int | None) -> int:
    """Of the energy windows, by their numbers from 1. The photopeak is not guessed."""
    if asked in names or (asked is None and len(names) == 1):
        return next(iter(names)) if asked is None else asked
    listed = "; ".join(f"{number}: {name or 'unnamed'}" for number, name in names.items())
    raise InputError(f"Its energy windows are {listed}. Choose the photopeak with --energy-window.")


def _orbit_mm(
    counts: Real[np.ndarray, "... bins"], bins_mm: Float[np.ndarray, " bins"], radii_mm: list[float]
) -> float:
    """Nothing can lie outside the heads' orbit, so counts there show that its radius is wrong."""
    radius = max((x for x in radii_mm if x > 0), default=np.inf)
    if (outside := np.abs(bins_mm) > radius).any():
        profile = counts.sum((0, 1, 2), float)
        if (stray := profile[outside].sum()) > _MOST_STRAY * profile.sum() > 0:
            warn(
                f"{stray / profile.sum():.0%} of the counts lie beyond the orbit's "
                f"radius of {radius:g} mm, so that does not limit the image. Check its unit."
            )
            return np.inf
    return radius


def camera_arrays(
    counts: Real[np.ndarray, "frames heads slices bins"],
    angles_deg: Float[np.ndarray, "frames heads"],
    sides_mm: tuple[float, float],
    radii_mm: list[float],
    axis_mm: float = 0.0,
) -> dict[str, Any]:
    """`sides_mm` are along the axis and across it. It lies `axis_mm` past the middle bin."""
    bins, (slice_mm, pixel_mm) = counts.shape[-1], sides_mm
    check_side(bins)
    positions = (np.arange(bins) - (bins - 1) / 2) * pixel_mm
    reach = min(bins * pixel_mm / 2, _orbit_mm(counts, positions - axis_mm, radii_mm))
    return {
        "counts": np.moveaxis(counts, 2, 0),
        "angles_deg": angles_deg,
        "bins_mm": positions - axis_mm,
        "image_shape": (bins, bins),
        "pixel_mm": pixel_mm,
        "slice_mm": slice_mm,
        "support": np.hypot(positions, positions[:, None]) <= reach,
    }
