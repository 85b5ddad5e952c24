"""Ways to divide by the posterior's precision."""

import abc

import equinox as eqx
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxfilt.core.arguments import positive_floats, whole_number
from jaxfilt.core.numerics.conjugate import LinearMap, conjugate_gradients, jacobi
from jaxfilt.inverse.linearised import Precision
from jaxfilt.inverse.problem import Problem
from jaxfilt.runtime.kernels import large_kernel


class LinearSolver(eqx.Module):
    @abc.abstractmethod
    def preconditioner(self, precision: Precision) -> LinearMap:
        """An approximate inverse, which gives zero for the entries that are held."""

    @abc.abstractmethod
    def __call__(
        self, precision: Precision, right: Float[Array, "*n"], guess: Array | None = None
    ) -> Float[Array, "*n"]:
        """The solution. Any multiple of `guess` may be near it."""

    def exact_variance(self, problem: Problem, state: Array) -> Float[Array, "*n"] | None:
        """The diagonal of the inverse, with the prior's majoriser there, if it can give that."""
        return None


class ConjugateGradients(LinearSolver):
    """Preconditioned by the diagonal. It forms no matrix.

    Args:
        max_steps: For each solve.
        tolerance: The relative residual at which it stops.
    """

    max_steps: Int[ArrayLike, ""]
    tolerance: Float[ArrayLike, ""]

    def __init__(self, max_steps: int = 50, tolerance: float = 0.1) -> None:
        self.max_steps = np.array(whole_number(max_steps, "max_steps"), np.int32)
        self.tolerance = positive_floats(tolerance, "tolerance")

    def preconditioner(self, precision: Precision) -> LinearMap:
        return jacobi(precision.diagonal)

    def __call__(self, precision: Precision, right: Array, guess: Array | None = None) -> Array:
        times, precondition = precision.linear_map(), self.preconditioner(precision)
        limits = self.max_steps, self.tolerance
        return conjugate_gradients(times, precondition, right, *limits, guess, descent=True)[0]


@large_kernel
def divide(
    solver: LinearSolver, precision: Precision, right: Float[Array, "*n"], guess: Array
) -> Float[Array, "*n"]:
    """One differentiable kernel for tuning and for sampling, as each copy is slow to compile."""
    free, times = precision.diagonal > 0, precision.linear_map()
    return lax.custom_linear_solve(
        lambda x: free * times(free * x),
        free * right,
        lambda _, x: solver(precision, x, guess),
        symmetric=True,
    )
