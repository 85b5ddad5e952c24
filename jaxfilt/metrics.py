"""How far an image is from the truth. Entries that a NumPy mask hides are left out."""

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from jaxfilt.errors import InputError

__all__ = ["cnr", "mse", "qr", "relative_error", "snr", "tau"]


def _paired(first: ArrayLike, second: ArrayLike) -> Float[np.ndarray, "2 entries"]:
    if np.shape(first) != np.shape(second):
        raise InputError(f"The shapes {np.shape(first)} and {np.shape(second)} differ.")
    both: np.ma.MaskedArray = np.ma.stack(
        [np.ma.asarray(x, float).ravel() for x in (first, second)]
    )
    return both.data[:, ~np.ma.getmaskarray(both).any(0)]


def mse(estimate: Float[ArrayLike, "*shape"], truth: Float[ArrayLike, "*shape"]) -> float:
    """The mean squared error."""
    values, true = _paired(estimate, truth)
    return float(np.mean((values - true) ** 2))


def snr(estimate: Float[ArrayLike, "*shape"], truth: Float[ArrayLike, "*shape"]) -> float:
    """‖estimate‖² / ‖estimate − truth‖², as Wang et al. define it: a plain ratio, not decibels."""
    error = mse(estimate, truth)
    return float(np.mean(_paired(estimate, truth)[0] ** 2)) / error if error else np.inf


def relative_error(
    estimate: Float[ArrayLike, "*shape"], truth: Float[ArrayLike, "*shape"]
) -> float:
    """‖estimate − truth‖ / ‖truth‖."""
    return float(np.sqrt(mse(estimate, truth) / np.mean(_paired(estimate, truth)[1] ** 2)))


def tau(
    estimate: Float[ArrayLike, "frames *pixels"], truth: Float[ArrayLike, "frames *pixels"]
) -> Float[np.ndarray, " frames"]:
    """Each frame's relative error, whose mean is the τ_avg of Qranfal and Byrne."""
    frames = zip(np.ma.asarray(estimate), np.ma.asarray(truth), strict=True)
    return np.array([relative_error(*frame) for frame in frames])


def cnr(estimate: Float[ArrayLike, "*shape"], target: Bool[ArrayLike, "*shape"]) -> float:
    """A target's contrast over the pooled noise, as Cheng et al. define it. NaN is left out."""
    values, inside = _paired(estimate, np.broadcast_to(target, np.shape(estimate)))
    within, around = (values[np.isfinite(values) & part] for part in (inside != 0, inside == 0))
    pooled = np.average([within.var(), around.var()], weights=[within.size, around.size])
    return float(abs(within.mean() - around.mean()) / np.sqrt(pooled)) if pooled else np.inf


def qr(estimate: Float[ArrayLike, "*shape"], truth: Float[ArrayLike, "*shape"]) -> float:
    """Their quantitativeness ratio: the peak where the truth is highest, over that truth."""
    values, true = _paired(estimate, truth)
    return float(np.nanmax(values[true == np.nanmax(true)]) / np.nanmax(true))
