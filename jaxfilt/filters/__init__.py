"""Filters for any state-space model."""

from jaxfilt.filters.extended import ExtendedKalmanFilter
from jaxfilt.filters.forms.covariance import GaussianState
from jaxfilt.filters.forms.square_root import SquareRootState
from jaxfilt.filters.information import StaticEstimate, run_information
from jaxfilt.filters.iterated import ParameterEstimate, run_iterated
from jaxfilt.filters.kalman import KalmanFilter
from jaxfilt.filters.nonnegative.base import NonnegativeModel, NonnegativeState
from jaxfilt.filters.nonnegative.entropy import EmFilter, SmartFilter
from jaxfilt.filters.nonnegative.projected import ProjectedKalmanFilter
from jaxfilt.filters.particles.filter import ParticleFilter, ParticleState
from jaxfilt.filters.smoother import run_smoother
from jaxfilt.filters.unknown_input import UnknownInputFilter, UnknownInputState
from jaxfilt.filters.unscented import UnscentedKalmanFilter

__all__ = [
    "EmFilter",
    "ExtendedKalmanFilter",
    "GaussianState",
    "KalmanFilter",
    "NonnegativeModel",
    "NonnegativeState",
    "ParameterEstimate",
    "ParticleFilter",
    "ParticleState",
    "ProjectedKalmanFilter",
    "SmartFilter",
    "SquareRootState",
    "StaticEstimate",
    "UnknownInputFilter",
    "UnknownInputState",
    "UnscentedKalmanFilter",
    "run_information",
    "run_iterated",
    "run_smoother",
]
