"""Learns a study's settings from a thorough fit of a few of its voxels."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfilt.core.blocks import take
from jaxfilt.core.status import Status
from jaxfilt.kinetics.coordinates import to_values
from jaxfilt.kinetics.curves import Loaded
from jaxfilt.kinetics.noise import (
    NoiseShape,
    constant_noise,
    estimate_shape,
    telling_noise,
    variance,
)
from jaxfilt.kinetics.simulation import model_curves
from jaxfilt.kinetics.solver import Solved, Solver
from jaxfilt.kinetics.starts import MOST_STARTS, Library
from jaxfilt.kinetics.voxel import Voxel

PILOT_VOXELS = 256
# More starts are used while they beat fewer by a likelihood ratio of e in this share of voxels.
_MISSED_MINIMA = 0.01


class Pilot(NamedTuple):
    noise: NoiseShape
    starts: int
    variance: float  # the typical voxel's at the signal `noise.reference`, over that squared


def _noise_from_residuals(solver: Solver, voxels: Voxel, solved: Solved) -> NoiseShape:
    coordinates = solved.search.trial.astype(np.float64)
    nudges = np.vstack([np.zeros(coordinates.shape[1]), 0.01 * np.eye(coordinates.shape[1])])
    values = to_values(solver.dynamics, coordinates[:, None] + nudges)
    curves = model_curves(solver.dynamics, values) / voxels.peak[:, None, None].astype(np.float64)
    fitted, slopes = curves[:, 0], (curves[:, 1:] - curves[:, :1]) / 0.01

    schedule = solver.dynamics.schedule
    steps = take(schedule.steps, schedule.step_of_frame)
    variances = variance(voxels.noise.T[..., None], fitted, steps.brevity) * steps.inverse_weight
    variances *= solved.search.best.noise_scale[:, None]
    slopes *= np.where(np.isnan(voxels.curve), 0, variances**-0.5)[:, None]
    information = slopes @ slopes.mT + np.diag(solver.prior.spread**-2)
    leverage = np.sum(slopes * (np.linalg.pinv(information, hermitian=True) @ slopes), axis=1)
    residuals = (telling_noise(voxels.curve) - fitted) / np.sqrt(steps.inverse_weight)
    return estimate_shape(residuals, fitted, leverage, voxels.peak, steps.brevity)


def _starts_needed(costs: Float[np.ndarray, "voxels starts"]) -> int:
    so_far = np.minimum.accumulate(costs, axis=1)
    missed = np.mean(so_far > so_far[:, -1:] + 1, axis=0)
    return int(np.argmax(missed <= _MISSED_MINIMA)) + 1


def run_pilot(solver: Solver, library: Library, sample: Loaded) -> Pilot:
    """Alternate between fitting the sample and reading the noise from its residuals, if unknown."""
    starts = library.match(sample.curves, sample.peaks, MOST_STARTS).starts
    known = solver.population
    noise = known.noise if known else constant_noise(float(np.median(sample.peaks)))
    for tries in (MOST_STARTS,) if known else (2, 2, MOST_STARTS):
        voxels = solver.voxels(sample.curves, sample.peaks, starts[:, 0], noise)
        solved, costs = solver.solve_from_each(voxels, starts[:, :tries])
        good = solved.fitted.status == Status.OK
        if tries < MOST_STARTS and good.any():
            noise = _noise_from_residuals(solver, take(voxels, good), take(solved, good))
    at_peak = solved.search.best.noise_scale * (sample.peaks / np.float64(noise.reference)) ** 2
    levels = at_peak / noise.unnormalised(sample.peaks).sum(axis=1)
    return Pilot(
        noise, _starts_needed(costs), float(np.median(levels[good] if good.any() else levels))
    )
