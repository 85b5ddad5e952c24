"""Which curves can be fitted, and the peaks that they are divided by."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfilt.core.status import Status
from jaxfilt.core.tracing import namespace
from jaxfilt.kinetics.discretisation.schedule import float_type

# Squared t statistic of the best matching curve. About 1 in 200 curves of pure noise passes.
LEAST_SIGNIFICANCE = 12.0


class Loaded(NamedTuple):
    """Curves relative to their peaks. Those that cannot be scaled are zero, with a peak of one."""

    curves: Float[Any, "voxels frames"]
    peaks: Float[Any, " voxels"]
    status: Int[Any, " voxels"]


def screen(
    high: Float[Any, " voxels"],
    low: Float[Any, " voxels"],
    measured: Int[Any, " voxels"],
    least: int,
) -> tuple[Float[Any, " voxels"], Int[Any, " voxels"]]:
    """Each curve's peak and status, from its extremes and its number of measured frames."""
    xp, limits = namespace(high), np.finfo(float_type())
    peaks = xp.maximum(high, -low)
    failures = {
        Status.INFINITE_DATA: xp.isinf(peaks),
        Status.TOO_FEW_FRAMES: measured < least,
        Status.NO_SIGNAL: high <= 0,
        Status.NUMERICAL_FAILURE: (peaks < limits.tiny * 1e4) | (peaks > limits.max / 1e4),
    }
    status = xp.select(list(failures.values()), list(map(int, failures))).astype(np.uint8)
    return xp.where(status == Status.OK, peaks, 1), status


def without_noise(batch: Loaded, significance: Float[Any, " voxels"]) -> Loaded:
    """Flags the curves that no model curve matches better than it would noise."""
    faint = (batch.status == Status.OK) & (significance < LEAST_SIGNIFICANCE)
    status = namespace(faint).where(faint, np.uint8(Status.NO_SIGNAL), batch.status)
    return batch._replace(status=status)
