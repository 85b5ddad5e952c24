"""What is left of a measurement's precision beside an unknown input.

With W = R⁻¹ − R⁻¹Q(QᵀR⁻¹Q)⁻¹QᵀR⁻¹, a frame of the unknown-input filter adds GᵀWG to the state's
precision. W is R⁻¹ if there is no input.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilt.core.numerics.conjugate import LinearMap
from jaxfilt.core.numerics.linalg import diagonal, matmul
from jaxfilt.errors import InputError
from jaxfilt.runtime.compiler.implicit import with_derivative
from jaxfilt.runtime.compiler.lapack import one_by_one


def transpose(function: LinearMap, like: Array) -> LinearMap:
    transposed = jax.linear_transpose(function, like)
    return lambda y: transposed(y)[0]


def _smallest_eigenvalue() -> float:
    """Of a Gram matrix with a unit diagonal, below which its inverse is mostly rounding."""
    return 100 * float(jnp.finfo(jnp.result_type(float)).eps)


def independent(gram: Float[Array, "p p"]) -> Bool[Array, ""]:
    """Whether the columns with this Gram matrix can be told apart."""
    scale = lax.rsqrt(jnp.where(diagonal(gram) > 0, diagonal(gram), jnp.inf))
    values = one_by_one(jnp.linalg.eigvalsh)(lax.stop_gradient(scale[:, None] * gram * scale))
    return values[0] > _smallest_eigenvalue()


def check_rank(gram: Any, argument: str) -> None:
    """Raise on the host; under `jit` the run gets a status instead."""
    if isinstance(gram, jax.core.Tracer) or not np.size(gram):
        return
    if not np.isfinite(gram).all():
        raise InputError("The input matrix holds NaN or infinity. Give finite numbers.", argument)
    with jax.ensure_compile_time_eval():
        full = bool(independent(jnp.asarray(gram, float)))
    if not full:
        raise InputError(
            f"The input matrix is rank-deficient: on the measured entries, one of its {len(gram)} "
            "columns is zero or, within rounding, a combination of others. Remove such columns, or "
            "make them orthogonal.",
            argument,
        )


def gram_matrix(
    precision: Float[Array, "*m"], input_matrix: LinearMap, inputs: int
) -> Float[Array, "p p"]:
    """QᵀR⁻¹Q."""
    unit = jnp.eye(inputs, dtype=precision.dtype)
    if not inputs:
        return unit
    back = transpose(input_matrix, unit[0])
    return lax.map(lambda u: back(precision * input_matrix(u)), unit)


def pseudo_inverse(gram: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """Combinations of inputs that change no measured entry get no weight."""
    if not gram.size:
        return gram
    scale = lax.rsqrt(jnp.where(diagonal(gram) > 0, diagonal(gram), jnp.inf))
    unit = scale[:, None] * gram * scale
    values, vectors = one_by_one(jnp.linalg.eigh)(lax.stop_gradient(unit))
    kept = values > _smallest_eigenvalue() / 2
    inverse = matmul(vectors / jnp.where(kept, values, jnp.inf), vectors.T)
    # Equal eigenvalues would spoil the automatic derivative.
    inverse = with_derivative(inverse, unit, lambda x, _, change: -matmul(x, change, x))
    return scale[:, None] * inverse * scale


class Weight(NamedTuple):
    """W. Entries with zero precision are missing."""

    precision: Float[Array, "*m"]
    input_matrix: LinearMap
    input_covariance: Float[Array, "p p"]  # (QᵀR⁻¹Q)⁻¹, which holds if the state is known

    def unknown_input(self, residual: Float[Array, "*m"]) -> Float[Array, " p"]:
        """The input that best explains a residual."""
        like = jnp.zeros(len(self.input_covariance), residual.dtype)
        if not like.size:
            return like
        back = transpose(self.input_matrix, like)
        return matmul(self.input_covariance, back(self.precision * residual))

    def unexplained(self, residual: Float[Array, "*m"]) -> Float[Array, "*m"]:
        if not self.input_covariance.size:
            return residual
        return residual - self.input_matrix(self.unknown_input(residual))

    def __call__(self, residual: Float[Array, "*m"]) -> Float[Array, "*m"]:
        return self.precision * self.unexplained(residual)

    def noise(self, signs: Float[Array, "*m"]) -> Float[Array, "*m"]:
        """A sample with covariance W, from one with unit covariance."""
        measured = self.precision > 0
        return self(measured * lax.rsqrt(jnp.where(measured, self.precision, 1)) * signs)
