"""The noise of Born ratios, from how they scatter about smooth curves."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Series = Float[np.ndarray, "pairs frames"]

_MOST_TERMS = 10
# No mesh or grid models a reading better than this, so cleaner data are not trusted further.
_LEAST_RELATIVE_SD = 0.003


class Noise(NamedTuple):
    smooth: Series  # the ratios without it
    weights: Series  # 1 / sd, and 0 where nothing was measured


def _decays(times: Float[np.ndarray, " frames"]) -> Float[np.ndarray, "frames terms"]:
    """A few curves that span any sum of decaying exponentials."""
    rates = np.geomspace(0.05 / np.ptp(times), 0.5 / np.diff(times).min(), 100)
    curves = np.exp(-np.outer(times - times[0], rates))
    return np.linalg.svd(curves, full_matrices=False)[0][:, : min(_MOST_TERMS, 2 * len(times) // 3)]


def _variance(squares: Series, smooth: Series, light: Float[np.ndarray, " pairs"]) -> Series:
    """A sum of noise in proportion to the reading or to its curve, shot noise and dark noise."""
    from scipy.optimize import nnls

    level, light = np.abs(smooth), light[:, None]
    typical = np.mean(smooth**2, axis=1, keepdims=True)
    terms = np.stack(np.broadcast_arrays(level**2, typical, level / light, light**-2.0, 1.0), -1)
    terms /= np.median(terms, axis=(0, 1))
    known = np.isfinite(squares)
    variance = terms.sum(axis=-1)
    for _ in range(5):
        variance = (
            terms @ nnls((terms / variance[..., None])[known], (squares / variance)[known])[0]
        )
        variance += 1e-4 * _LEAST_RELATIVE_SD**2 * typical
    counts = np.maximum(known.sum(axis=1, keepdims=True), 1)
    own = np.nansum(squares / variance, axis=1, keepdims=True) / counts
    variance *= np.where(own > 1 + 4 * np.sqrt(2 / counts), own, 1)  # a failing fibre
    return np.maximum(variance, (_LEAST_RELATIVE_SD * level) ** 2)


def estimate_noise(
    ratios: Series, times: Float[np.ndarray, " frames"], light: Float[np.ndarray, " pairs"]
) -> Noise:
    """`light` is each pair's excitation. Readings far off their curve get no weight."""
    basis, measured, values = _decays(times), np.isfinite(ratios), np.nan_to_num(ratios)
    weights = 1.0 * measured
    for _ in range(4):
        left, sizes, right = np.linalg.svd(weights[..., None] * basis, full_matrices=False)
        seen = sizes > 1e-6 * sizes[:, :1]
        shares = np.einsum("ptk,pt->pk", left, weights * values) / np.where(seen, sizes, np.inf)
        smooth = np.einsum("pk,pkj->pj", shares, right) @ basis.T
        smooth = np.where(measured, smooth, np.nanmean(ratios, axis=1, keepdims=True))
        free = 1 - np.sum((left * seen[:, None]) ** 2, axis=2)
        squares = (values - smooth) ** 2 / np.where(measured & (free > 0.05), free, np.nan)
        variance = _variance(np.where(weights > 0, squares, np.nan), smooth, light)
        weights = (measured & ~(squares > 25 * variance)) / np.sqrt(variance)
    return Noise(smooth, weights)
