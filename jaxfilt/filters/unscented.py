"""The unscented Kalman filter."""

import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfilt.core.models import Gaussian
from jaxfilt.core.numerics.differences import differences
from jaxfilt.core.numerics.linalg import matmul
from jaxfilt.filters.gaussian import GaussianFilter
from jaxfilt.filters.update import Linearisation


class UnscentedKalmanFilter(GaussianFilter):
    """Passes 2n + 1 sigma points through the model, and needs no derivatives.

    The points are drawn again after the process noise is added, so that the filter equals the
    Kalman filter on a linear model.

    Attributes:
        alpha: The spread of the points. Values as small as 0.01 are accurate in float32.
        beta: 2 suits a Gaussian state.
        kappa: A further spread; None means 3 - n, as in Cheng et al.
        square_root: Keep factors of the covariance, for a prior that is wide for the precision.
    """

    alpha: float = eqx.field(default=1.0, static=True)
    beta: float = eqx.field(default=2.0, static=True)
    kappa: float | None = eqx.field(default=0.0, static=True)

    def __check_init__(self) -> None:
        if not self.alpha > 0:
            raise ValueError(f"alpha must be positive, not {self.alpha}.")

    def _transform(
        self, function: Callable[[Array], Array], belief: Gaussian
    ) -> tuple[Linearisation, Float[Array, "m m"]]:
        """The unscented transform, and the linear part of its covariance.

        It is summed over opposite pairs of differences from the centre point. The centre's
        weight, about -n / (3 alpha²), then cancels on paper and not in floating point.
        """
        size = len(belief.mean)
        reach = self.alpha**2 * (3 if self.kappa is None else size + self.kappa)
        if reach <= 0:
            raise ValueError(f"kappa must be above -n = {-size}, not {self.kappa}.")
        factors = self._form.factors(belief)
        spans = factors.inverse_pivots > 0
        inverse_roots = jnp.where(spans, lax.rsqrt(jnp.where(spans, factors.pivots, 1)), 0)
        offsets = (factors.lower * (factors.pivots * inverse_roots * math.sqrt(reach))).T
        centre, forth = differences(function, belief.mean, offsets)
        _, back = differences(function, belief.mean, -offsets)
        odd, even = (forth - back) * (0.5 / math.sqrt(reach)), forth + back
        shift = jnp.sum(even, 0) * (0.5 / reach)
        remainder = matmul(even.T, even) * (0.25 / reach)
        remainder += (self.beta - self.alpha**2) * shift[:, None] * shift
        jacobian = factors.backward(odd * inverse_roots[:, None]).T
        return Linearisation(centre + shift, jacobian, remainder), matmul(odd.T, odd)

    def linearise(self, function: Callable[[Array], Array], belief: Gaussian) -> Linearisation:
        return self._transform(function, belief)[0]
