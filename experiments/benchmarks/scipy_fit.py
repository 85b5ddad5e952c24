"""SciPy's least squares with closed-form models and analytic Jacobians, by the parameters' logs.

Scalars stay Python floats, and a Jacobian reuses the arrays of its curve: at 120 frames, the number
of NumPy calls sets the time.
"""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.optimize import least_squares, leastsq
from scipy.signal import lfilter

from experiments.benchmarks.studies import (
    DURATIONS,
    GRID,
    GRID_STEP,
    ICG_TIMES,
    PLASMA,
)

Curve = Float[np.ndarray, " frames"]
Evaluation = tuple[Curve, Callable[[], Float[np.ndarray, "parameters frames"]]]
SOLVERS = ("least_squares", "leastsq")
_TOLERANCE = 1e-2  # the median errors are then within 1% of those at convergence
_EDGES = np.searchsorted(GRID, np.append(0, np.cumsum(DURATIONS)))
_STEPS = DURATIONS / GRID_STEP
_BLOOD = np.add.reduceat((PLASMA[1:] + PLASMA[:-1]) / 2, _EDGES[:-1]) / _STEPS


def _modes(a: float, b: float, c: float) -> tuple[float, float, float, list[tuple[float, ...]]]:
    """The slow and fast roots of s² − (a + b + c) s + a c, and the slow one's share of a bolus.

    Last come the derivatives of those three by log a, log b and log c.
    """
    total, product = a + b + c, a * c
    gap = math.sqrt(max(total * total - 4 * product, 1e-100))
    slow, fast = (total - gap) / 2, (total + gap) / 2
    share, derivatives = (fast - a) / gap, []
    for d_total, d_product, d_a in ((a, product, a), (b, 0, 0), (c, product, 0)):
        d_gap = (total * d_total - 2 * d_product) / gap
        d_fast = (d_total + d_gap) / 2
        derivatives.append((d_total - d_fast, d_fast, (d_fast - d_a - share * d_gap) / gap))
    return slow, fast, share, derivatives


def icg(logs: Float[np.ndarray, " 4"]) -> Evaluation:
    kep, kpe, kp, c0 = (math.exp(min(max(x, -30), 30)) for x in logs.tolist())
    slow, fast, share, derivatives = _modes(kp, kpe, kep)
    first, second = c0 * share, c0 * (1 - share)
    decays = np.exp(np.multiply.outer((-slow, -fast), ICG_TIMES))

    def jacobian() -> np.ndarray:
        rows = [
            (c0 * d_share, -c0 * d_share, -first * d_slow, -second * d_fast)
            for d_slow, d_fast, d_share in reversed(derivatives)
        ]
        return np.dot([*rows, (first, second, 0, 0)], np.concatenate([decays, decays * ICG_TIMES]))

    return np.dot((first, second), decays), jacobian


def _convolved(rate: float) -> tuple[Curve, Callable[[], Curve]]:
    """Frame means of the input convolved with exp(−rate t), in minutes; their derivative by rate.

    Each is one recursive filter, exact for the input's straight lines and for the frames' means.
    """
    minutes = GRID_STEP / 60
    z = max(rate * minutes, 1e-7)
    decay, mean = math.exp(-z), -math.expm1(-z) / z
    now, before = 1 - mean, mean - decay

    def gain(numerator: tuple[float, ...], denominator: tuple[float, ...]) -> Curve:
        content = lfilter(numerator, denominator, PLASMA)[_EDGES]
        return (content[1:] - content[:-1]) / _STEPS

    gained = gain((now / z, before / z), (1, -decay))
    curve = (_BLOOD - gained) * (minutes / z)

    def derivative() -> Curve:
        d_now, d_before = before / z, decay - before / z
        # The quotient rule, on the filter's transfer function.
        top = d_now, d_before - decay * (d_now + now), -decay * (d_before + before)
        d_gained = (gain(top, (1, -2 * decay, decay * decay)) - gained) / z
        return (d_gained * minutes + curve) * (-minutes / z)

    return curve, derivative


def two_tissue(logs: Float[np.ndarray, " 5"]) -> Evaluation:
    k1, k2, k3, k4, vb = (math.exp(min(max(x, -12), 5)) for x in logs.tolist())
    slow, fast, share, derivatives = _modes(k2, k3, k4)
    (slow_curve, by_slow), (fast_curve, by_fast) = _convolved(slow), _convolved(fast)
    uptake = (1 - vb) * k1
    first, second = uptake * share, uptake * (1 - share)

    def jacobian() -> np.ndarray:
        rows = [
            (uptake * d_share, -uptake * d_share, 0, first * d_slow, second * d_fast)
            for d_slow, d_fast, d_share in derivatives
        ]
        by_vb = -vb * k1 * share, -vb * k1 * (1 - share), vb, 0, 0
        curves = slow_curve, fast_curve, _BLOOD, by_slow(), by_fast()
        return np.dot([(first, second, 0, 0, 0), *rows, by_vb], curves)

    return np.dot((first, second, vb), (slow_curve, fast_curve, _BLOOD)), jacobian


MODELS = {"icg": icg, "2tcm": two_tissue}


def _fit(
    solver: str, model: Callable, start: np.ndarray, curve: Curve, weight: Curve
) -> np.ndarray:
    last: dict[bytes, Evaluation] = {}

    def at(logs: np.ndarray) -> Evaluation:
        if (key := logs.tobytes()) not in last:
            last.clear()
            last[key] = model(logs)
        return last[key]

    def residuals(logs: np.ndarray) -> Curve:
        return (at(logs)[0] - curve) * weight

    def jacobian(logs: np.ndarray) -> np.ndarray:
        return at(logs)[1]() * weight

    limits = {"ftol": _TOLERANCE, "xtol": _TOLERANCE}
    if solver == "leastsq":
        return leastsq(residuals, start, Dfun=jacobian, col_deriv=True, **limits)[0]
    return least_squares(residuals, start, lambda x: jacobian(x).T, method="lm", **limits).x


def fit_voxels(
    solver: str,
    model: str,
    start: Float[np.ndarray, " parameters"],
    curves: Float[np.ndarray, "voxels frames"],
    sd: Float[np.ndarray, "voxels frames"],
) -> Float[np.ndarray, "voxels parameters"]:
    voxels, logs = zip(curves.astype(float), 1 / sd.astype(float), strict=True), np.log(start)
    return np.exp([_fit(solver, MODELS[model], logs, *voxel) for voxel in voxels])
