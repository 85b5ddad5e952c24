"""The Kalman filter."""

from jaxfilt.core.driver import Observation, StepInfo
from jaxfilt.core.models import StateSpaceModel
from jaxfilt.filters.extended import ExtendedKalmanFilter
from jaxfilt.filters.gaussian import GaussianFilter, GaussianState


class KalmanFilter(GaussianFilter):
    """The exact filter for a model whose equations are affine in the state.

    Its matrices are the model's Jacobians, so they may change from frame to frame.
    """

    def step(
        self, model: StateSpaceModel, state: GaussianState, observation: Observation
    ) -> tuple[GaussianState, StepInfo]:
        return ExtendedKalmanFilter().step(model, state, observation)
