"""The Kalman filter."""

from jaxfilt.filters.gaussian import GaussianFilter


class KalmanFilter(GaussianFilter):
    """The exact filter for a model whose equations are affine in the state.

    Its matrices are the model's Jacobians, so they may change from frame to frame.

    Attributes:
        square_root: Keep factors of the covariance, for a prior that is wide for the precision.
    """
