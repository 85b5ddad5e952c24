"""Sums over many frames, whose terms float32 would round away one by one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


class RunningSum(NamedTuple):
    """Kahan's compensated sum."""

    total: Float[Array, "*batch"]
    remainder: Float[Array, "*batch"]  # what rounding has kept out of the total

    def plus(self, term: Float[Array, "*batch"]) -> "RunningSum":
        term = term + self.remainder
        total = self.total + term
        remainder = lax.stop_gradient(term - (total - self.total))
        # A total that has overflowed stays infinite, and does not turn into NaN.
        return RunningSum(total, jnp.where(jnp.isfinite(remainder), remainder, 0))
