"""Learns from residuals how the variance of a frame depends on its signal."""

import numpy as np
from jaxtyping import Bool, Float

from jaxfilt.kinetics.fitting.noise import AS_ZERO, TERMS, NoiseShape, variance

_BY_DURATION = np.array([by_duration for _, _, by_duration in TERMS])
# The fall in deviance that a term must bring: chance gives it once in several thousand studies.
_SIGNIFICANCE = 12.0
_FLAT, _MOST_STEPS = 0.05, 100  # a gradient of the deviance that ends the search


def possible_terms(brevity: Float[np.ndarray, " frames"]) -> Bool[np.ndarray, " terms"]:
    return ~_BY_DURATION | (np.ptp(brevity) > 0.01)


def telling_noise(curves: Float[np.ndarray, "voxels frames"]) -> Float[np.ndarray, "voxels frames"]:
    """Curves relative to their peaks, with NaN for the zeros before the tracer arrives.

    Those have no noise at all, so the steepest noise term would win whatever the others show.
    """
    return np.where(np.logical_or.accumulate(np.abs(curves) > AS_ZERO, axis=1), curves, np.nan)


def _deviance(
    log_shares: np.ndarray, terms: np.ndarray, squares: np.ndarray, freedom: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """-2 log restricted likelihood, its gradient and its expected Hessian.

    Each voxel's level is profiled out, and the first term's share is 1.
    """
    shares = np.exp(np.append(0, log_shares))
    variances = np.tensordot(shares, terms, 1)
    ratios = squares / variances
    total, spare = ratios.sum(axis=1) + 1e-300, freedom.sum(axis=1)
    value = np.sum(spare * np.log(total)) + np.sum(freedom * np.log(variances))
    parts = shares[1:, None, None] * terms[1:] / variances
    gradient = np.tensordot(parts, freedom - ratios * (spare / total)[:, None], 2)
    parts -= ((parts * freedom).sum(axis=2) / np.maximum(spare, 1e-300))[:, :, None]
    return float(value), gradient, np.tensordot(parts * freedom, parts, ((1, 2), (1, 2)))


def _fisher_scoring(log_shares: np.ndarray, *data: np.ndarray) -> tuple[float, np.ndarray]:
    """The least deviance, and where it is. SciPy's optimisers take longer to import than a small
    study takes to fit.
    """
    value, gradient, information = _deviance(log_shares, *data)
    damping = 1e-3
    for _ in range(_MOST_STEPS):
        if np.abs(gradient).max(initial=0) < _FLAT:
            break
        # The damping bounds the step of a share that tends to zero, where the information vanishes.
        diagonal = np.diag(damping * np.diag(information) + (1 + damping) * np.abs(gradient) / 4)
        trial = log_shares - np.linalg.lstsq(information + diagonal, gradient)[0]
        found = _deviance(trial := trial.clip(-25, 25), *data)
        if found[0] < value:
            log_shares, (value, gradient, information), damping = trial, found, damping / 4
        elif (damping := max(8 * damping, 1)) > 1e4:
            break
    return value, log_shares


def estimate_shape(
    residuals: Float[np.ndarray, "voxels frames"],
    fitted: Float[np.ndarray, "voxels frames"],
    leverage: Float[np.ndarray, "voxels frames"],
    peaks: Float[np.ndarray, " voxels"],
    brevity: Float[np.ndarray, " frames"],
) -> NoiseShape:
    """Add terms one at a time, for as long as the residuals call for another.

    Curves are relative to their peaks, and residuals are multiplied by the root of the frame's
    weight. `leverage` is the share of each frame's noise that the fit absorbed.
    """
    reference = float(np.median(peaks))
    sizes = NoiseShape(np.ones(len(TERMS)), reference).unnormalised(peaks).T[:, :, None]
    terms = sizes * np.array([variance(unit, fitted, brevity) for unit in np.eye(len(TERMS))])
    measured = ~np.isnan(residuals)
    squares = np.where(measured, residuals**2 + 1e-30, 0)
    freedom = np.where(measured, 1 - leverage, 0)

    def best_mixture(chosen: list[int], start: np.ndarray) -> tuple[float, list[int], np.ndarray]:
        deviance, log_shares = _fisher_scoring(start, terms[chosen], squares, freedom)
        return deviance, chosen, log_shares

    unused = set(np.flatnonzero(possible_terms(brevity)).tolist())
    chosen: list[int] = []
    deviance, log_shares = np.inf, np.zeros(0)
    while unused:
        start = np.append(log_shares, -1)[: len(chosen)]
        trials = [best_mixture([*chosen, k], start) for k in sorted(unused)]
        best = min(trials, key=lambda trial: trial[0])
        if best[0] > deviance - _SIGNIFICANCE:
            break
        deviance, chosen, log_shares = best
        unused -= set(chosen)
    shares = np.zeros(len(TERMS))
    shares[chosen] = np.exp(np.append(0, log_shares))
    return NoiseShape(shares / shares.sum(), reference)
