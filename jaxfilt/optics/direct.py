"""Fits the `icg` maps to the boundary data themselves, by iterated extended Kalman updates.

The data fix the mean of a map 10⁴ times as well as the prior does. Such an update's algebra needs
float64, so it runs on the host, while the curves and their slopes come from JAX.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfilt.errors import InputError
from jaxfilt.optics.curves import CellCurves, Logs
from jaxfilt.optics.gains import estimate_gains
from jaxfilt.optics.noise import Noise, Series, levels_of
from jaxfilt.optics.prior import EdgePrior
from jaxfilt.optics.summary import Summary

MOST_CELLS = 6000
_SPREAD = 2.0  # of each map's mean log about the uniform fit
# Edges sharpen gradually, as the last prior is not convex and would keep the first ones it saw.
_POWERS = (0, 0, 0, *np.linspace(0.5, 1.5, 13), *[1.5] * 14)
_SETTLED = 0.01  # the largest change of a log in an update
# After those updates an edge may still creep, by steps that are small beside its uncertainty.
_SLIGHT = 0.2  # of a log's standard deviation
_MOST_UPDATES = 90
_MOST_FAILURES = 3  # of the line search in a row; the prior changes between them


class Direct(NamedTuple):
    logs: Logs
    sd: Logs
    curves: Float[np.ndarray, "cells frames"]
    settings: dict[str, Any]
    unconverged: str | None  # why


class _Point(NamedTuple):
    """A candidate: the logs are the uniform fit, plus `means`, plus `maps`."""

    means: Float[np.ndarray, " 4"]
    maps: Logs
    logs: Logs
    curves: Float[np.ndarray, "cells frames"]
    slopes: Float[np.ndarray, "4 cells frames"]
    residuals: Float[np.ndarray, " m"]


class _Update:
    """One update in covariance form, in coordinates where the prior is white."""

    def __init__(self, prior: EdgePrior, jacobian: np.ndarray, variance: float) -> None:
        from scipy.linalg import cholesky

        self.prior = prior.root()
        self._jacobian, self._variance = jacobian, variance
        self._of_maps = self.prior.transposed_times(jacobian).reshape(len(jacobian), -1)
        self._of_means = _SPREAD * jacobian.sum(axis=2)
        innovation = self._of_maps @ self._of_maps.T + self._of_means @ self._of_means.T
        # The second term is the rounding of the first.
        innovation += (variance + 1e-14 * np.trace(innovation)) * np.eye(len(jacobian))
        self._root = cholesky(innovation, True, True, False)

    def _whitened(self, rows: np.ndarray) -> np.ndarray:
        from scipy.linalg.blas import dtrsm

        return dtrsm(1, self._root, rows.T, side=1, lower=1, trans_a=1).T

    def target(self, at: _Point) -> tuple[Float[np.ndarray, " 4"], Logs]:
        from scipy.linalg import cho_solve

        seen = at.residuals + np.tensordot(self._jacobian, at.means[:, None] + at.maps)
        pull = cho_solve((self._root, True), seen)
        white = (pull @ self._of_maps).reshape(at.maps.shape)
        return _SPREAD * pull @ self._of_means, self.prior.times(white)

    def cost(self, at: _Point) -> float:
        prior = np.sum(self.prior.white(at.maps) ** 2) + np.sum((at.means / _SPREAD) ** 2)
        return at.residuals @ at.residuals / self._variance + prior

    def freedom(self) -> Float[np.ndarray, "4 4"]:
        """Its trace is how many numbers of the maps the data fix."""
        seen = self._whitened(self._of_maps).reshape(self._jacobian.shape)
        return (seen @ seen.mT).sum(axis=0)

    def variances(self) -> Logs:
        seen = self.prior.times(self._whitened(self._of_maps).reshape(self._jacobian.shape))
        seen += _SPREAD * self._whitened(self._of_means)[..., None]
        return np.maximum(self.prior.variances() + _SPREAD**2 - np.sum(seen**2, axis=0), 0)


def _sd(update: _Update, prior: EdgePrior, at: _Point) -> Logs:
    """The update takes the edges as known, but each may lie a cell away."""
    return np.sqrt(update.variances() + prior.squared_gradients(at.maps) / 2)


def _summarise(
    weights: np.ndarray,
    ratios: Series,
    noise: Noise,
    model: CellCurves,
    prior: EdgePrior,
    fibres: np.ndarray,
) -> tuple[Float[np.ndarray, " 4"], Summary, float]:
    """The uniform body that fits best, the summary of the data, and the usual error of a gain."""
    from scipy.linalg import solve_triangular

    uniform = noise.weights * weights.sum(axis=1, keepdims=True)
    values = noise.weights * np.nan_to_num(ratios)
    evidence = np.sum(uniform * values, axis=0) / np.sqrt(np.sum(uniform**2, axis=0) + 1e-300)
    if np.sum(evidence * np.abs(evidence)) < 25 + 5 * len(evidence) ** 0.5:
        raise InputError("emission shows no dye above its noise. Check the file.", "emission")
    # Each pair counts at its own level, or the dimmest would decide.
    relative = np.maximum(levels_of(ratios / weights.sum(axis=1, keepdims=True))[0], 0)[:, None]
    relative = uniform * np.maximum(relative / (np.median(relative) or 1), 0.01)
    precision = np.sum(relative**2, axis=0)
    mean = np.sum(relative * values, axis=0) / np.where(precision > 0, precision, 1)
    centre = model.closest(mean, precision**0.5)
    changes = np.random.default_rng(0).normal(0, 0.7, (4, 200)) * (np.arange(200) > 0)
    shapes = model(centre[:, None] + changes)[0]

    variances = 1 / np.sum((uniform * shapes[0]) ** 2, axis=1)
    levels = np.sum(uniform * shapes[0] * values, axis=1) * variances
    shares = (weights / weights.sum(axis=1, keepdims=True) - 1 / weights.shape[1]).T
    smooth = solve_triangular(prior.root().within[-1], shares, lower=True)
    gains = estimate_gains(levels, variances, smooth.T @ smooth, fibres)
    corrected = weights / gains.correction[:, None]
    return centre, Summary(corrected, noise, shapes, gains.sd), float(np.median(gains.sd))


def fit_directly(
    weights: Float[np.ndarray, "pairs cells"],
    ratios: Series,
    noise: Noise,
    model: CellCurves,
    fibres: Int[np.ndarray, "pairs 2"],
    neighbours: Int[np.ndarray, "2 faces"],
    progress: Callable[[int, int], None],
) -> Direct:
    prior = EdgePrior.smooth(neighbours, weights.shape[1])
    centre, summary, gain = _summarise(weights, ratios, noise, model, prior, fibres)
    data, variance = summary.of_ratios(ratios), 1.0

    def point(means: np.ndarray, maps: Logs) -> _Point:
        logs = (centre + means)[:, None] + maps
        curves, slopes = model(logs)
        return _Point(means, maps, logs, curves, slopes, data - summary.of_curves(curves))

    at = point(np.zeros(4), np.zeros((4, prior.cells)))
    failures, unconverged = 0, None
    for number in range(1, _MOST_UPDATES + 1):
        power = _POWERS[min(number, len(_POWERS)) - 1]
        prior = prior.with_edges(at.maps, power)
        update, before = _Update(prior, summary.jacobian(at.slopes), variance), at
        means, maps = (new - old for new, old in zip(update.target(at), at[:2], strict=True))
        step, cost = np.abs(means[:, None] + maps), update.cost(at)
        for length in 0.5 ** np.arange(6) / max(step.max() / 2, 1):
            trial = point(at.means + length * means, at.maps + length * maps)
            if update.cost(trial) < cost:
                at = trial
                break
        white, freedom = update.prior.white(at.maps), update.freedom()
        prior = prior.rescaled(white @ white.T, freedom)
        # What the model cannot explain counts as noise.
        misfit = at.residuals @ at.residuals / max(len(data) - np.trace(freedom), 1)
        variance = max(misfit, 1.0)
        progress(min(number, len(_POWERS) - 1), len(_POWERS))
        if power != _POWERS[-1]:
            continue
        # Judged by the full step, as a line search that shortens or refuses it proves nothing.
        failures = failures + 1 if at is before else 0
        late = failures or number >= len(_POWERS)
        if step.max() < _SETTLED or (late and np.all(step < _SLIGHT * _sd(update, prior, at))):
            break
        if failures == _MOST_FAILURES:
            unconverged = f"its line search found no lower cost in update {number}"
            break
    else:
        unconverged = f"it was still moving after {number} updates"
    progress(len(_POWERS), len(_POWERS))
    sd = _sd(update, prior, at)
    sd[3] = np.hypot(sd[3], gain)  # errors of the model do not average out over pairs
    settings = {"updates": number, "gain_sd": gain, "misfit": float(misfit)}
    settings["degrees_of_freedom"] = np.trace(freedom).item()
    return Direct(at.logs, sd, at.curves, settings, unconverged)
