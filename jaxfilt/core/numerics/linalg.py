"""Algebra on symmetric matrices; for small ones, in plain operations that unroll."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilt.runtime.compiler.implicit import with_derivative
from jaxfilt.runtime.compiler.lapack import cholesky, solve_lower
from jaxfilt.runtime.unroll import longest_unrolled_axis

_LARGEST_WITHOUT_LAPACK = 48  # beyond this, LAPACK is faster even on one matrix at a time


def matmul(*factors: Array) -> Array:
    """The product from left to right, at full precision on every device."""
    return functools.reduce(functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST), factors)


def symmetric(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower triangle, mirrored. Once unrolled, the upper one is never computed."""
    return jnp.where(jnp.tri(len(matrix), dtype=bool), matrix, matrix.T)


def diagonal(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n"]:
    """Like `jnp.diagonal`, whose branch on the platform cannot be unrolled."""
    if (size := matrix.shape[-1]) > longest_unrolled_axis():
        flat = matrix.reshape(*matrix.shape[:-2], -1)
        return lax.slice_in_dim(flat, 0, size * size, size + 1, flat.ndim - 1)
    return jnp.sum(jnp.where(jnp.eye(matrix.shape[-1], dtype=bool), matrix, 0), -1)


def is_correlated(matrix: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether any entry off the diagonal is not zero."""
    return jnp.any(jnp.where(jnp.eye(len(matrix), dtype=bool), False, matrix != 0))


def rounding(like: Array) -> float:
    """The relative size below which a sum of a few such numbers is rounding error."""
    return 4 * float(jnp.finfo(like.dtype).eps)


class Factors(NamedTuple):
    """A positive semi-definite matrix as L diag(pivots) Lᵀ, with L unit lower triangular."""

    lower: Float[Array, "n n"]
    pivots: Float[Array, " n"]
    inverse_pivots: Float[Array, " n"]  # zero along directions with no variance

    def forward(self, right: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        """L⁻¹ right."""
        if len(right) > _LARGEST_WITHOUT_LAPACK:
            return solve_lower(self.lower, right)
        if len(right) > longest_unrolled_axis():
            return lax.scan(_substitute, right, (jnp.arange(len(right)), self.lower.T))[1]
        rows = list(right)
        for i in range(1, len(rows)):
            rows[i] -= matmul(self.lower[i, :i], jnp.stack(rows[:i]))
        return jnp.stack(rows)

    def backward(self, right: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        """L⁻ᵀ right."""
        return self._replace(lower=self.lower.T[::-1, ::-1]).forward(right[::-1])[::-1]

    def solve(self, right: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        """A solution x of matrix @ x = right."""
        return self.backward((self.forward(right).T * self.inverse_pivots).T)

    def inverses(self) -> tuple[Float[Array, "n n"], Float[Array, "n n"]]:
        """Of the matrix, and of L."""
        lower = self.forward(jnp.eye(len(self.pivots), dtype=self.pivots.dtype))
        scaled = self.inverse_pivots[:, None] * lower
        looped = len(lower) > longest_unrolled_axis()
        return symmetric(matmul(lower.T, scaled) if looped else self.backward(scaled)), lower

    def inverse(self) -> Float[Array, "n n"]:
        return self.inverses()[0]


def _pick(array: Array, j: Any, axis: int = 0) -> Array:
    if isinstance(j, int):
        return lax.index_in_dim(array, j, axis, keepdims=False)
    return lax.dynamic_index_in_dim(array, j, axis, keepdims=False, allow_negative_indices=False)


def _substitute(right: Float[Array, "n *k"], step: tuple[Array, Array]) -> tuple[Array, Array]:
    """Takes the solved row j out of the rows below it."""
    j, column = step
    row = _pick(right, j)
    return right - jnp.expand_dims(column, tuple(range(1, right.ndim))) * row, row


def _eliminate(matrix: Float[Array, "n n"], j: Any, thresholds: Array) -> tuple[Array, Factors]:
    """What is left after column j, and that column's part of the factors."""
    positions, entries = jnp.arange(len(matrix)), _pick(matrix, j, axis=1)
    pivot = _pick(entries, j)
    inverse = 1 / jnp.where(pivot > _pick(thresholds, j), pivot, jnp.inf)
    column = jnp.where(positions > j, entries * inverse, positions == j)
    return matrix - column[:, None] * entries, Factors(column, pivot, inverse)


def _by_columns(matrix: Float[Array, "n n"], thresholds: Float[Array, " n"]) -> Factors:
    step = functools.partial(_eliminate, thresholds=thresholds)
    factors = lax.scan(step, matrix, jnp.arange(len(matrix)))[1]
    return factors._replace(lower=factors.lower.T)


def _factorise_large(matrix: Float[Array, "n n"], thresholds: Float[Array, " n"]) -> Factors:
    """By Cholesky's method, or column by column if the matrix is too near singular for that."""

    def by_root(matrix: Array) -> Factors:
        root = cholesky(symmetric(matrix))
        return Factors(root / diagonal(root), diagonal(root) ** 2, diagonal(root) ** -2)

    by_columns = functools.partial(_by_columns, thresholds=thresholds)
    definite = jnp.all(by_root(lax.stop_gradient(matrix)).pivots > thresholds)
    return lax.cond(definite, by_root, jax.checkpoint(by_columns), matrix)


def factorise(matrix: Float[Array, "n n"]) -> Factors:
    """LDLᵀ of the lower triangle. Singular matrices are allowed, and keep finite gradients."""
    thresholds = rounding(matrix) * diagonal(matrix)
    if len(matrix) > _LARGEST_WITHOUT_LAPACK:
        return _factorise_large(matrix, thresholds)
    if len(matrix) > longest_unrolled_axis():
        return _by_columns(matrix, thresholds)
    parts = []
    for j in range(len(matrix)):
        matrix, part = _eliminate(matrix, j, thresholds)
        parts.append(part)
    columns, pivots, inverse_pivots = zip(*parts, strict=True)
    return Factors(jnp.stack(columns, 1), jnp.stack(pivots), jnp.stack(inverse_pivots))


def _factorise_diagonal(matrix: Float[Array, "n n"]) -> Factors:
    pivots = diagonal(matrix)
    inverse = 1 / jnp.where(pivots > 0, pivots, jnp.inf)
    return Factors(jnp.eye(len(matrix), dtype=matrix.dtype), pivots, inverse)


def _change_of_factors(_: Factors, matrix: Array, change: Array) -> Factors:
    """Not through `factorise`, whose branch cannot be transposed once it is batched."""
    by_columns = functools.partial(_by_columns, thresholds=rounding(matrix) * diagonal(matrix))
    return jax.jvp(by_columns, (matrix,), (change,))[1]


def factorise_often_diagonal(matrix: Float[Array, "n n"]) -> Factors:
    """`factorise`, at little cost for a diagonal matrix. Its zeros still have derivatives."""
    if len(matrix) <= longest_unrolled_axis():  # where known zeros fold away
        return factorise(matrix)
    value = lax.stop_gradient(matrix)
    factors = lax.cond(is_correlated(value), factorise, _factorise_diagonal, value)
    return with_derivative(factors, matrix, _change_of_factors)


def is_covariance(matrix: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether the matrix is finite and, up to rounding, positive semi-definite."""
    variances = diagonal(matrix)
    slack = 16 * len(matrix) * rounding(matrix) * variances
    pivots = factorise(matrix + jnp.diag(slack)).pivots
    return jnp.all(jnp.isfinite(matrix)) & jnp.all(pivots >= 0)
