"""Simulated studies: two of 120 frames, and a brain of 24 with a scanner's noise."""

from pathlib import Path
from typing import NamedTuple

import nibabel
import numpy as np
from jaxtyping import Float

from jaxfilt.kinetics import Frames, InputFunction, simulate

ICG_STEP = 10.08
ICG_TIMES = ICG_STEP * np.arange(120)
DURATIONS = np.repeat([5.0, 15, 30, 60], [24, 24, 36, 36])
_STARTS = np.cumsum(DURATIONS) - DURATIONS
# The coarsest even grid that holds every frame edge, as the peer's cost follows its length.
GRID_STEP = 5.0
GRID = np.arange(0, DURATIONS.sum() + 1, GRID_STEP)
_LATE = np.maximum(GRID - 15, 0)
PLASMA = 90 * (_LATE / 11) ** 2 * np.exp(-_LATE / 11)
PLASMA += (1 - np.exp(-_LATE / 20)) * (9 * np.exp(-_LATE / 200) + 3 * np.exp(-_LATE / 2500))
PET_FRAMES, PET_INPUT = Frames(_STARTS, DURATIONS), InputFunction(GRID, PLASMA)
_BRAIN_DURATIONS = np.repeat([10.0, 30, 60, 150, 300], [6, 4, 2, 2, 10])
BRAIN_FRAMES = Frames(np.cumsum(_BRAIN_DURATIONS) - _BRAIN_DURATIONS, _BRAIN_DURATIONS)
_HALF_LIFE = 6586.0  # of fluorine-18, in seconds


class Study(NamedTuple):
    model: str
    frames: Frames
    truth: dict[str, Float[np.ndarray, " voxels"]]
    curves: Float[np.ndarray, "voxels frames"]
    sd: Float[np.ndarray, "voxels frames"]

    def save(
        self, folder: Path, shape: tuple[int, ...] = (), name: str = "curves.nii"
    ) -> list[str | Path]:
        """Write a NIfTI, with the curves repeated to fill `shape`. Returns how to fit it."""
        shape = shape or (100, 100, len(self.curves) // 10_000)
        image = np.resize(self.curves, (*shape, self.curves.shape[1]))
        nibabel.save(nibabel.Nifti1Image(image, np.eye(4)), folder / name)
        arguments: list[str | Path] = ["kinetics", folder / name, "--model", self.model]
        if self.model == "icg":
            return [*arguments, "--dt", str(ICG_STEP)]
        for flag, header, columns in (
            ("input", "time,plasma", (GRID, PLASMA)),
            ("times", "frame_start,frame_duration", (self.frames.start, self.frames.duration)),
        ):
            path = folder / f"{flag}.csv"
            np.savetxt(path, np.transpose(columns), delimiter=",", header=header, comments="")
            arguments += [f"--{flag}", path]
        return arguments


def _noisy(clean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sd = sd.astype(np.float32)
    return clean + sd * np.random.default_rng(1).standard_normal(clean.shape, np.float32), sd


def icg_study(voxels: int, decibels: float = 40) -> Study:
    """The paper's rates at contrasts from 1 to 4, with noise proportional to the signal."""
    contrast, one = np.random.default_rng(0).uniform(1, 4, voxels), np.ones(voxels)
    truth = {"Kep": 0.001 * contrast, "Kpe": 0.003 * contrast, "Kp": 0.025 * one, "C0": one}
    clean = simulate("icg", truth, ICG_TIMES)
    return Study("icg", Frames(ICG_TIMES), truth, *_noisy(clean, clean * 10 ** (-decibels / 20)))


def two_tissue_study(voxels: int) -> Study:
    """Rates spread by 30%, with counting noise of 5% at the peak in a 30 s frame."""
    random = np.random.default_rng(0)
    typical = {"K1": 0.15, "k2": 0.2, "k3": 0.1, "k4": 0.05, "vB": 0.05}
    truth = {name: x * random.lognormal(0, 0.3, voxels) for name, x in typical.items()}
    clean = simulate("2tcm", truth, PET_FRAMES, PET_INPUT)
    peak = clean.max(axis=1, keepdims=True)
    sd = 0.05 * np.sqrt((np.abs(clean) + 0.01 * peak) * peak * 30 / DURATIONS)
    return Study("2tcm", PET_FRAMES, truth, *_noisy(clean, sd))


def brain_study(voxels: int) -> Study:
    """An hour of FDG in mixtures of grey and white matter, with a hot lesion in 0.2% of them.

    Rates spread by a further 15%. The noise is that of counts before decay correction, with scatter
    and a background, and comes to 20% in the last frame of the typical voxel.
    """
    random = np.random.default_rng(0)
    grey, hot = random.beta(0.6, 0.5, voxels), random.random(voxels) < 0.002
    white_and_grey = {
        "K1": (0.05, 0.1),
        "k2": (0.11, 0.13),
        "k3": (0.045, 0.06),
        "vB": (0.02, 0.05),
    }
    truth = {
        name: np.interp(grey, (0, 1), ends) * random.lognormal(0, 0.15, voxels)
        for name, ends in white_and_grey.items()
    }
    truth["k3"] *= np.where(hot, 4, 1)
    clean = simulate("2tcm-irreversible", truth, BRAIN_FRAMES, PET_INPUT)
    typical = np.median(clean, axis=0)
    counts = clean + 0.3 * typical + 0.01 * typical[-1]
    variance = counts * 2 ** (BRAIN_FRAMES.middle / _HALF_LIFE) / _BRAIN_DURATIONS
    sd = 0.2 * typical[-1] * np.sqrt(variance / np.median(variance[:, -1]))
    return Study("2tcm-irreversible", BRAIN_FRAMES, truth, *_noisy(clean, sd))
