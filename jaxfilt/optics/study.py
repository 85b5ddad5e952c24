"""A dynamic fluorescence study, and the Born ratios that its readings give."""

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxfilt.core.arguments import finite_array, real_array
from jaxfilt.errors import InputError, warn
from jaxfilt.kinetics import Frames
from jaxfilt.optics.medium import Medium
from jaxfilt.optics.noise import finite_median

Readings = Float[np.ndarray, "frames sources detectors"]

_DEAD = 0.01  # a fibre that passes less than this share of the usual light


def _readings(value: ArrayLike, name: str, shapes: list[tuple[int, ...]]) -> Readings:
    array = real_array(value, name).astype(float)
    if array.shape not in shapes:
        raise InputError(
            f"{name} has shape {array.shape}, but time_s, source_mm and detector_mm call for "
            f"{' or '.join(map(str, shapes))}. Write NaN for a pair that was not measured.",
            name,
        )
    if np.isinf(array).any():
        raise InputError(f"{name} holds infinity. Write NaN for a reading to leave out.", name)
    if not np.any(array > 0):
        raise InputError(f"{name} is zero, negative or NaN throughout. Check the file.", name)
    return array.reshape(-1, *array.shape[-2:])


class FluorescenceStudy:
    """Light measured on the surface while a dye passes through. NaN marks what was not measured.

    Args:
        excitation: As ([frames,] sources, detectors).
        emission: As (frames, sources, detectors), in the same unit.
        time_s: Of each frame, from the injection.
        source_mm: Where the sources touch the surface, as (sources, dim).
        detector_mm: Likewise.
        medium: The body.
    """

    def __init__(
        self,
        excitation: ArrayLike,
        emission: ArrayLike,
        time_s: ArrayLike,
        source_mm: ArrayLike,
        detector_mm: ArrayLike,
        medium: Medium,
    ) -> None:
        self.medium, self.time_s = medium, Frames(finite_array(time_s, "time_s")).start
        self.source_mm = medium._fibres(source_mm, "source_mm")[0]
        self.detector_mm = medium._fibres(detector_mm, "detector_mm")[0]
        shape = (len(self.time_s), len(self.source_mm), len(self.detector_mm))
        self.emission = _readings(emission, "emission", [shape])
        self.excitation = _readings(excitation, "excitation", [shape[1:], shape, (1, *shape[1:])])


def _dead_fibres(coupling: Readings, dark: Bool[np.ndarray, "sources detectors"]) -> np.ndarray:
    """The readings of fibres that pass next to no light, in some frames or in all."""
    usual = np.nanquantile(coupling, 0.75)
    dead = np.zeros(coupling.shape, bool)
    for kind, others in (("source", 2), ("detector", 1)):
        # Its best reading may be chance, as dark noise is large beside the faintest light.
        here = finite_median(coupling, others) < _DEAD * usual
        silent = np.all(dark | np.isnan(coupling), others, keepdims=True)
        here |= silent & np.any(dark[None], others, keepdims=True)
        if len(numbers := np.flatnonzero(here.any(axis=0))):
            frames = "" if here.all(axis=0).sum() == len(numbers) else " in some frames"
            warn(
                f"No light passes {kind} {', '.join(map(str, numbers))} (from 0){frames}. "
                "Those readings are left out."
            )
        dead |= here
    return dead


def _roughness(ratios: Readings) -> float:
    with np.errstate(divide="ignore", invalid="ignore"):
        return finite_median(np.abs(np.diff(ratios, 2, axis=0) / ratios[1:-1]), None).item()


def _steadied(excitation: Readings, emission: Readings) -> Readings:
    """Its mean over time, if it only varies by noise that the emission does not share."""
    if len(excitation) < 3:
        return excitation
    series = np.ma.masked_invalid(excitation)
    mean = series.mean(axis=0).filled(np.nan)
    drift = np.ma.median(2 * series.var(axis=0) / np.ma.mean(np.diff(series, axis=0) ** 2, axis=0))
    steady = drift < 1.1 and _roughness(emission / mean) < _roughness(emission / excitation)
    return np.where(np.isnan(excitation), np.nan, mean) if steady else excitation


def born_ratios(
    study: FluorescenceStudy, expected: Float[np.ndarray, "sources detectors"]
) -> tuple[Readings, Float[np.ndarray, "sources detectors"]]:
    """Emission over excitation, and each pair's mean excitation. `expected` is the model's."""
    measured = np.isfinite(study.emission) & np.isfinite(study.excitation)
    used = measured if len(study.excitation) > 1 else measured.any(axis=0, keepdims=True)
    if not used.any():
        raise InputError("No pair has both an excitation and an emission reading. Check the file.")
    if np.any(unlit := used.any(axis=0) & (expected <= 0)):
        warn(f"The mesh is too coarse to carry light for {unlit.sum()} pairs, which are left out.")
    excitation = np.where(used & ~unlit, study.excitation, np.nan)
    dark = measured.any(axis=0) & np.all((study.emission == 0) | ~measured, axis=0)
    excitation[_dead_fibres(excitation / np.where(unlit, np.nan, expected), dark)] = np.nan
    if np.any(zero := excitation <= 0):
        _, source, detector = np.argwhere(zero)[0]
        raise InputError(
            f"excitation is zero or negative in {zero.sum()} readings, first for source {source} "
            f"and detector {detector} (from 0), and gives no ratio. Write NaN to leave them out.",
            "excitation",
        )
    if np.isnan(excitation).all():
        raise InputError("No pair of working fibres was measured. Check excitation and emission.")
    excitation = _steadied(excitation, study.emission)
    return study.emission / excitation, np.ma.masked_invalid(excitation).mean(axis=0).filled(np.nan)
