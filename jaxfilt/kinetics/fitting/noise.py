"""How the variance of a frame depends on its signal.

The shape of the dependence is shared by a study. Each voxel finds its own level.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfilt.core.tracing import namespace

# Name, power of the signal, and whether the term falls with the frame's duration.
TERMS = (
    ("floor", 0, False),
    ("signal", 1, False),
    ("signal^2", 2, False),
    ("floor/duration", 0, True),
    ("signal/duration", 1, True),
)
# Relative to the peak. Without it a frame before the bolus could have infinite weight.
_LEAST_SIGNAL = 1e-3
AS_ZERO = 1e-6  # relative to the peak


def least_level(dtype: Any) -> float:
    """Noise-free curves are fitted down to the rounding of the model, and no further."""
    return (100 * float(np.finfo(dtype).eps)) ** 2


def variance(coefficients: Any, signal: Any, brevity: Any | None) -> Any:
    """For a signal relative to its peak. `brevity` is the typical duration over the frame's."""
    floor, linear, square, timed_floor, timed_linear = coefficients
    if brevity is not None:
        floor, linear = floor + timed_floor * brevity, linear + timed_linear * brevity
    size = abs(signal) + _LEAST_SIGNAL
    return floor + size * (linear + size * square)


class NoiseShape(NamedTuple):
    """Each term's share of the variance at the signal `reference`."""

    shares: Float[np.ndarray, " terms"]
    reference: float

    def _terms(self, peaks: Float[Any, " voxels"]) -> list[Float[Any, " voxels"]]:
        ratio = peaks.astype(float) / self.reference
        return [x * ratio**power for x, (_, power, _) in zip(self.shares, TERMS, strict=True)]

    def unnormalised(self, peaks: Float[Any, " voxels"]) -> Float[Any, "voxels terms"]:
        return namespace(peaks).stack(self._terms(peaks), axis=1)

    def for_peaks(self, peaks: Float[Any, " voxels"]) -> Float[Any, "voxels terms"]:
        """Coefficients of `variance` that give 1 at each voxel's peak."""
        terms = self._terms(peaks)
        return (namespace(peaks).stack(terms) / sum(terms)).T

    def describe(self) -> dict[str, Any]:
        shares = {name: float(s) for (name, _, _), s in zip(TERMS, self.shares, strict=True) if s}
        return {"shares_of_variance": shares, "at_signal": self.reference}


def constant_noise(reference: float) -> NoiseShape:
    return NoiseShape(np.eye(len(TERMS))[0], reference)
