"""Dense linear algebra in the data's space, for a few hundred data that each see the whole state.

With Z Zᵀ the prior's covariance and B = R^(−1/2) J Z, the posterior's is Z (I + BᵀB)⁻¹ Zᵀ.
Woodbury's identity would lose that in float32, as the data may be 10⁴ times as sure as the prior.
But (I + BᵀB)⁻¹ is also a corner of the projector that removes the columns of [Bᵀ; I], and a
projector can be applied twice, which squares its error.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxfilt.core.arguments import floats
from jaxfilt.core.numerics.conjugate import LinearMap
from jaxfilt.core.numerics.linalg import diagonal, matmul
from jaxfilt.core.tracing import safe_sqrt
from jaxfilt.inverse.constraints import Constraint
from jaxfilt.inverse.curvature import curvatures, zero_duals
from jaxfilt.inverse.linear_solvers import ConjugateGradients
from jaxfilt.inverse.linearised import Precision
from jaxfilt.inverse.priors import Prior
from jaxfilt.inverse.problem import ForwardModel, Problem, signal_at, with_closures
from jaxfilt.runtime.compiler.lapack import cholesky, solve_lower
from jaxfilt.runtime.kernels import kernel, large_kernel

Columns = Float[Array, "n k"]  # each is a flattened state


class PriorRoot(eqx.Module):
    """A prior's covariance as Z Zᵀ + wide wideᵀ.

    `wide` holds the few directions that it leaves nearly free, such as a map's mean. They are kept
    apart, as their variance would swamp the rest.
    """

    wide: Float[Array, "n few"]

    @abc.abstractmethod
    def times(self, white: Columns) -> Columns:
        """By Z."""

    @abc.abstractmethod
    def transposed_times(self, columns: Columns) -> Columns:
        """By Zᵀ."""

    @abc.abstractmethod
    def variances(self) -> Float[Array, " n"]:
        """The diagonal of Z Zᵀ."""


class FactoredPrior(Prior):
    @abc.abstractmethod
    def root(self, state: Float[Array, "*n"]) -> PriorRoot:
        """Of its quadratic majoriser at the state."""


class _DiagonalRoot(PriorRoot):
    """Stands in for a prior that has no root of its own."""

    sd: Float[Array, "n 1"]

    def times(self, white: Columns) -> Columns:
        return self.sd * white

    def transposed_times(self, columns: Columns) -> Columns:
        return self.sd * columns

    def variances(self) -> Array:
        return self.sd[:, 0] ** 2


class DenseModel(ForwardModel):
    """A forward function that forms its Jacobian faster than automatic differentiation would."""

    @abc.abstractmethod
    def jacobian(self, image: Float[Array, "*n"]) -> Float[Array, "*n m"]:
        """With the data along the last axis."""


class Factors(NamedTuple):
    root: PriorRoot
    basis: Float[Array, "n+few+m m"]  # orthonormal, of [Bᵀ; I]; its rows go along Z, `wide` and I
    log_determinant: Float[Array, ""]  # of I + B Bᵀ

    def _projected(self, narrow: Columns, wide: Float[Array, "few k"]) -> list[Array]:
        def project(_: Array, x: Array) -> Array:
            return x - matmul(self.basis, matmul(x.T, self.basis).T)

        whole = jnp.pad(jnp.vstack([narrow, wide]), ((0, self.basis.shape[1]), (0, 0)))
        return jnp.split(lax.fori_loop(0, 2, project, whole), np.cumsum(self.root.wide.shape))[:2]

    def covariance_times(self, columns: Columns) -> Columns:
        root = self.root
        narrow, wide = self._projected(root.transposed_times(columns), matmul(root.wide.T, columns))
        return root.times(narrow) + matmul(root.wide, wide)

    def variances(self) -> Float[Array, " n"]:
        """Only the narrow part is a difference of squares."""
        root, (size, few), data = self.root, self.root.wide.shape, self.basis.shape[1]
        unit = jnp.eye(few, dtype=root.wide.dtype)
        across, among = self._projected(jnp.zeros((size, few), unit.dtype), unit)
        seen, across = jnp.split(root.times(jnp.hstack([self.basis[:size], across])), [data], 1)
        of_wide = jnp.sum(root.wide * (2 * across + matmul(root.wide, among)), 1)
        return jnp.maximum(root.variances() - jnp.sum(seen**2, 1) + of_wide, 0)


def _jacobian(problem: Problem, state: Array) -> Float[Array, "n m"]:
    forward = problem.forward
    if not isinstance(forward, DenseModel):
        return jax.jacrev(lambda x: signal_at(problem, x))(state).reshape(-1, state.size).T
    image, derivative = jax.jvp(problem.constraint.image, (state,), (jnp.ones_like(state),))
    return (derivative[..., None] * forward.jacobian(image)).reshape(state.size, -1)


def _prior_root(prior: Prior, state: Array, information: Float[Array, " n"]) -> PriorRoot:
    if isinstance(prior, FactoredPrior):
        return prior.root(state)
    models = curvatures(prior, state, zero_duals(prior, state))
    precision = sum((x.diagonal() for x in models), jnp.zeros_like(state)).ravel()
    precision = jnp.maximum(precision, jnp.finfo(state.dtype).eps ** 0.5 * information)
    sd = lax.rsqrt(jnp.where(precision > 0, precision, 1))
    return _DiagonalRoot(jnp.zeros((state.size, 0), state.dtype), sd[:, None])


def _orthonormalised(columns: Float[Array, "k m"]) -> tuple[Float[Array, "k m"], Float[Array, ""]]:
    """Twice by the Cholesky factor of their Gram matrix. Also that matrix's log-determinant.

    A shift keeps the first factor from failing. The second pass removes it, with the rounding.
    """
    unit = jnp.eye(columns.shape[1], dtype=columns.dtype)

    def divide(columns: Array, shift: Any) -> tuple[Array, Array]:
        root = cholesky(matmul(columns.T, columns) * (1 + shift * unit))
        return matmul(columns, solve_lower(root, unit).T), diagonal(root)

    shift = 10 * len(unit) ** 0.5 * float(jnp.finfo(unit.dtype).eps)
    basis, pivots = lax.scan(divide, columns, np.array([shift, 0], unit.dtype))
    return basis, 2 * jnp.sum(jnp.log(pivots))


@large_kernel
def factors_at(problem: Problem, state: Float[Array, "*n"]) -> Factors:
    likelihood = problem.likelihood
    precision = likelihood.precision(signal_at(problem, state) + likelihood.background)
    columns = _jacobian(problem, state) * safe_sqrt(precision).ravel()
    root = _prior_root(problem.prior, state, jnp.sum(columns**2, 1))
    unit = jnp.eye(precision.size, dtype=state.dtype)
    parts = [root.transposed_times(columns), matmul(root.wide.T, columns), unit]
    return Factors(root, *_orthonormalised(jnp.vstack(parts)))


class DataSpaceSolver(ConjugateGradients):
    """Conjugate gradients, preconditioned by a dense factorisation in the data's space.

    It suits up to about a thousand data that the diagonal preconditions badly. It is factored once,
    at `image`; make a new one when the estimate has moved far from there.

    Args:
        problem: What will be solved. A prior that cannot be factored counts by its diagonal.
        image: Where to linearise it.
        max_steps: For each solve.
        tolerance: The relative residual at which it stops.
    """

    factors: Factors

    def __init__(
        self,
        problem: Problem,
        image: Float[ArrayLike, "*n"],
        max_steps: int = 50,
        tolerance: float = 0.1,
    ) -> None:
        super().__init__(max_steps, tolerance)
        state = problem.constraint.state(floats(image))
        self.factors = factors_at(with_closures(problem, state.shape), state)

    def preconditioner(self, precision: Precision) -> LinearMap:
        free = precision.diagonal > 0

        def divide(x: Array) -> Array:
            return free * self.factors.covariance_times((free * x).reshape(-1, 1)).reshape(x.shape)

        return divide

    def exact_variance(self, problem: Problem, state: Array) -> Array | None:
        plain = type(problem.constraint) is Constraint and not problem.support.ndim
        factored = isinstance(problem.prior, FactoredPrior)
        if not (plain and factored and problem.likelihood.unknown_input is None):
            return None
        return _variances(factors_at(problem, state), state.shape)


@kernel
def _variances(factors: Factors, shape: tuple[int, ...]) -> Float[Array, "*n"]:
    return factors.variances().reshape(shape)
