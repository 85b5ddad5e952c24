"""Filters for any small state-space model."""

from jaxfilt.filters.extended import ExtendedKalmanFilter
from jaxfilt.filters.gaussian import GaussianState
from jaxfilt.filters.iterated import ParameterEstimate, run_iterated
from jaxfilt.filters.kalman import KalmanFilter
from jaxfilt.filters.smoother import run_smoother
from jaxfilt.filters.unscented import UnscentedKalmanFilter

__all__ = [
    "ExtendedKalmanFilter",
    "GaussianState",
    "KalmanFilter",
    "ParameterEstimate",
    "UnscentedKalmanFilter",
    "run_iterated",
    "run_smoother",
]
