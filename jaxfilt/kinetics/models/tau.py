"""The six-state model of Cheng et al. (2021): [Ce, Cp, τ11, τ12, τ21, τ22]."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfilt.core.models import Gaussian, StateSpaceModel
from jaxfilt.core.numerics.linalg import matmul


class TauModel(StateSpaceModel):
    """Two concentrations and the entries of their transition matrix τ over one frame.

    `inputs` may be each frame's relative variance.

    Attributes:
        start: [Ce, Cp, τ11, τ12, τ21, τ22] one frame before the first observation.
        Q: Variance that each frame adds to the concentrations.
        Z: Variance that each frame adds to τ; also its variance at the start.
        R: Variance of a measurement; also that of the concentrations at the start.
    """

    start: Float[Array, " 6"]
    Q: Float[Array, ""] | float = 1e-8
    Z: Float[Array, ""] | float = 1e-5
    R: Float[Array, ""] | float = 1e-3

    def _variances(self, concentration: Array | float) -> Float[Array, "6 6"]:
        return jnp.diag(jnp.array([concentration] * 2 + [self.Z] * 4, self.start.dtype))

    def initial(self) -> Gaussian:
        return Gaussian(self.start, self._variances(self.R))

    def transition(self, state: Float[Array, " 6"], inputs: Any) -> Float[Array, " 6"]:
        return jnp.concatenate([matmul(state[2:].reshape(2, 2), state[:2]), state[2:]])

    def observe(self, state: Float[Array, " 6"], inputs: Any) -> Float[Array, " 1"]:
        return state[:1] + state[1:2]

    def process_noise(self, inputs: Any) -> Float[Array, "6 6"]:
        return self._variances(self.Q)

    def observation_noise(self, expected: Float[Array, " 1"], inputs: Any) -> Float[Array, "1 1"]:
        return jnp.full((1, 1), self.R if inputs is None else self.R * inputs, expected.dtype)


def _invariants(tau: Float[Array, " 4"]) -> tuple[Array, Array, Array]:
    """The eigenvalues are middle ± √discriminant."""
    middle, skew = (tau[0] + tau[3]) / 2, (tau[0] - tau[3]) / 2
    return middle, skew, skew * skew + tau[1] * tau[2]


def has_real_rates(tau: Float[Array, " 4"]) -> Bool[Array, ""]:
    """Whether both eigenvalues are positive.

    A complex pair has real logarithms, but they oscillate, which two compartments never do.
    """
    middle, _, discriminant = _invariants(tau)
    return (middle > 0) & (discriminant >= 0) & (discriminant < middle * middle)


def rates_from_tau(tau: Float[Array, " 4"], dt: Array | float) -> Float[Array, " 3"]:
    """Kep, Kpe and Kp from log(τ) / dt. τ has four entries, so its logarithm's (2, 1) is unused."""
    middle, skew, discriminant = _invariants(tau)
    square = discriminant / (middle * middle)
    close = square < 1e-3  # nearly equal eigenvalues: the series of atanh(r) / r
    root = jnp.sqrt(jnp.where(close, 0.25, square))
    series = 1 + square * (1 / 3 + square * (1 / 5 + square * (1 / 7 + square / 9)))
    slope = jnp.where(close, series, jnp.arctanh(root) / root) / middle
    level = jnp.log(middle) + jnp.log1p(-square) / 2
    inflow = slope * tau[1]
    return jnp.stack([-level - slope * skew, inflow, slope * skew - level - inflow]) / dt
