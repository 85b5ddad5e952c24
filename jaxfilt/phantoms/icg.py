"""A disc of tissue with leaky lesions, at the rates and timing of Cheng et al."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfilt.kinetics import simulate

RADIUS_MM = 15.0
TIME_STEP = 10.08
TIMES = TIME_STEP * np.arange(120)
# x and y of the centre and the radius in mm, and the contrast of Kep and Kpe.
_LESIONS = ((-8.0, 0.0, 2.5, 4.0), (4.0, 7.0, 3.0, 3.0), (4.0, -7.0, 3.5, 2.0))


class IcgPhantom(NamedTuple):
    curves: Float[np.ndarray, "x y 1 frames"]
    truth: dict[str, Float[np.ndarray, "x y 1"]]  # NaN outside the disc
    time_step: float
    affine: Float[np.ndarray, "4 4"]


def rates_at_contrast(contrast: Float[np.ndarray, "..."]) -> dict[str, Float[np.ndarray, "..."]]:
    one = contrast / contrast
    return {"Kep": 0.001 * contrast, "Kpe": 0.003 * contrast, "Kp": 0.025 * one, "C0": one}


def icg_phantom(size: int = 96, decibels: float = 40.0, seed: int = 0) -> IcgPhantom:
    """The noise is proportional to the signal."""
    centres, pixel = np.linspace(-16, 16, size, retstep=True)
    x, y, _ = np.meshgrid(centres, centres, [0], indexing="ij")
    inside = np.where(np.hypot(x, y) <= RADIUS_MM, 1.0, np.nan)
    contrast = inside.copy()
    for at_x, at_y, radius, factor in _LESIONS:
        contrast[np.hypot(x - at_x, y - at_y) <= radius] = factor
    truth = rates_at_contrast(contrast)
    clean = np.nan_to_num(simulate("icg", truth, TIMES))
    noise = np.random.default_rng(seed).standard_normal(clean.shape) * 10 ** (-decibels / 20)
    affine = np.diag([pixel, pixel, pixel, 1])
    affine[:2, 3] = centres[0]
    return IcgPhantom((clean * (1 + noise)).astype(np.float32), truth, TIME_STEP, affine)
