"""Learns a study's settings from a thorough fit of a few of its voxels."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfilt.core.status import Status
from jaxfilt.filters.iterated import Search
from jaxfilt.kinetics.discretisation.dynamics import Dynamics
from jaxfilt.kinetics.fitting.coordinates import from_logs, to_values
from jaxfilt.kinetics.fitting.method import Fitted
from jaxfilt.kinetics.fitting.noise import NoiseShape, constant_noise, variance
from jaxfilt.kinetics.fitting.screening import Loaded
from jaxfilt.kinetics.fitting.starts import MOST_STARTS, Library
from jaxfilt.kinetics.fitting.voxel import Voxel
from jaxfilt.kinetics.preparation.noise import estimate_shape, telling_noise
from jaxfilt.kinetics.preparation.setup import Setup
from jaxfilt.kinetics.simulation import model_curves
from jaxfilt.runtime.chunks import take

PILOT_VOXELS = 256
# More starts are used while they beat fewer by a likelihood ratio of e in this share of voxels.
_MISSED_MINIMA = 0.01
_ROUGH_STEPS = 6


class Pilot(NamedTuple):
    noise: NoiseShape
    starts: int
    variance: float  # the typical voxel's at the signal `noise.reference`, over that squared
    voxels: Voxel
    search: Search  # each voxel's best
    costs: Float[np.ndarray, "voxels starts"]


def linearised(
    dynamics: Dynamics, coordinates: Float[np.ndarray, "voxels p"], peaks: np.ndarray
) -> tuple[Float[np.ndarray, "voxels frames"], Float[np.ndarray, "voxels p frames"]]:
    """The curves relative to the peaks, and their Jacobians by finite differences."""
    nudges = np.vstack([np.zeros(coordinates.shape[1]), 0.01 * np.eye(coordinates.shape[1])])
    values = to_values(dynamics, coordinates[:, None] + nudges)
    curves = model_curves(dynamics, values) / peaks[:, None, None].astype(np.float64)
    return curves[:, 0], (curves[:, 1:] - curves[:, :1]) / 0.01


def rough_fit(dynamics: Dynamics, library: Library, batch: Loaded) -> Fitted:
    """A few Gauss-Newton steps, which can show that a model fits without compiling the filter."""
    coordinates = library.match(batch.curves, batch.peaks, 1).starts[:, 0].astype(float)
    for _ in range(_ROUGH_STEPS):
        fitted, jacobian = linearised(dynamics, coordinates, batch.peaks)
        errors = np.nan_to_num(batch.curves - fitted)[..., None]
        jacobian *= ~np.isnan(batch.curves)[:, None]
        damping = (np.mean(errors**2, axis=1, keepdims=True) + 1e-9) * np.eye(jacobian.shape[1])
        steps = np.linalg.solve(jacobian @ jacobian.mT + damping, jacobian @ errors)[..., 0]
        coordinates += steps / np.maximum(np.abs(steps).max(axis=1, keepdims=True), 1)
    return Fitted(to_values(dynamics, coordinates)[:, None], batch.status)


def variances_of(
    dynamics: Dynamics, voxels: Voxel, search: Search, fitted: Float[np.ndarray, "voxels frames"]
) -> Float[np.ndarray, "voxels frames"]:
    """At the level that each voxel's search found."""
    shape = variance(voxels.noise.T[..., None], fitted, dynamics.brevity) * dynamics.inverse_weight
    return shape * search.best.noise_scale[:, None]


def _noise_from_residuals(setup: Setup, voxels: Voxel, search: Search) -> NoiseShape:
    dynamics = setup.dynamics
    fitted, jacobian = linearised(dynamics, np.asarray(search.trial), voxels.peak)
    variances = variances_of(dynamics, voxels, search, fitted)
    jacobian *= np.where(np.isnan(voxels.curve), 0, variances**-0.5)[:, None]
    information = jacobian @ jacobian.mT + np.diag(setup.prior.spread**-2)
    leverage = np.sum(jacobian * (np.linalg.pinv(information, hermitian=True) @ jacobian), axis=1)
    residuals = (telling_noise(voxels.curve) - fitted) / np.sqrt(dynamics.inverse_weight)
    return estimate_shape(residuals, fitted, leverage, voxels.peak, dynamics.brevity)


def noise_after(dynamics: Dynamics, sample: Loaded, found: Fitted) -> NoiseShape:
    """From the residuals of a method that does not learn the noise itself."""
    fitted = model_curves(dynamics, found.quantities[:, 0]) / sample.peaks[:, None]
    good = (found.status == Status.OK) & np.all(np.abs(fitted) < 10, axis=1)
    if not good.any():
        return constant_noise(float(np.median(sample.peaks)))
    fitted = fitted[good].astype(float)
    residuals = (telling_noise(sample.curves[good]) - fitted) / np.sqrt(dynamics.inverse_weight)
    leverage = np.full_like(fitted, len(dynamics.names) / fitted.shape[1])
    return estimate_shape(residuals, fitted, leverage, sample.peaks[good], dynamics.brevity)


def missed(
    reached: Float[np.ndarray, "voxels some"], costs: Float[np.ndarray, "voxels starts"]
) -> float:
    """The share of voxels whose best minimum is not among those that were `reached`."""
    return float(np.mean(reached.min(axis=1) > costs.min(axis=1) + 1))


def _starts_needed(costs: Float[np.ndarray, "voxels starts"]) -> int:
    counts = range(1, MOST_STARTS + 1)
    return next(k for k in counts if missed(costs[:, :k], costs) <= _MISSED_MINIMA)


def run_pilot(setup: Setup, library: Library, sample: Loaded) -> Pilot:
    """Alternate between fitting the sample and reading the noise from its residuals, if unknown."""
    logs = library.match(sample.curves, sample.peaks, MOST_STARTS).starts
    starts = from_logs(setup.dynamics, logs)
    known = setup.population
    noise = known.noise if known else constant_noise(float(np.median(sample.peaks)))
    for tries in (MOST_STARTS,) if known else (2, 2, MOST_STARTS):
        method = setup.iterated(noise)
        voxels = method.voxels(sample, starts)
        search, costs = setup.run.from_each(method, voxels, starts[:, :tries])
        good = search.status == Status.OK
        if tries < MOST_STARTS and good.any():
            noise = _noise_from_residuals(setup, take(voxels, good), take(search, good))
    at_peak = search.best.noise_scale * (sample.peaks / np.float64(noise.reference)) ** 2
    levels = at_peak / noise.unnormalised(sample.peaks).sum(axis=1)
    level = float(np.median(levels[good] if good.any() else levels))
    return Pilot(noise, _starts_needed(costs), level, voxels, search, costs)
