"""Sums of covariances in factors, by modified weighted Gram-Schmidt. No sum is ever formed.

A covariance is L D Lᵀ, with L unit lower triangular. D is diagonal but for rounding, and is still
kept as a matrix. Then any L is exact, and so needs no derivative: where a covariance is singular,
L has none, and a diagonal D could not follow all changes.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfilt.core.linalg import Factors, diagonal, factorise, matmul, rounding, symmetric
from jaxfilt.core.tracing import safe_sqrt
from jaxfilt.runtime.unroll import longest_unrolled_axis


class Factored(NamedTuple):
    """The covariance of `basis @ z`, where z has the nearly diagonal covariance `core`."""

    basis: Float[Array, "*batch n k"]
    core: Float[Array, "*batch k k"]

    @property
    def matrix(self) -> Float[Array, "*batch n n"]:
        product = matmul(self.basis, self.core, self.basis.mT)
        return jnp.where(jnp.tri(product.shape[-1], dtype=bool), product, product.mT)

    @property
    def variances(self) -> Float[Array, " n"]:
        """Without the core's small entries, and so only as a scale."""
        return matmul(self.basis * self.basis, jnp.abs(diagonal(self.core)))

    def mapped(self, matrix: Float[Array, "m n"]) -> "Factored":
        return Factored(matmul(matrix, self.basis), self.core)

    def coordinates(self, x: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        """The z of x, in a triangular basis."""
        ones = jnp.ones(len(x), x.dtype)
        return Factors(self.basis, ones, ones).forward(x)


def _zeroed(x: Array, where: Array) -> Array:
    """Rounding error as the zero that it stands for, with its derivatives."""
    return x - lax.stop_gradient(jnp.where(where, x, 0))


def factored(matrix: Float[Array, "n n"]) -> Factored:
    """Of a symmetric matrix, which may be singular or indefinite."""
    fixed = lax.stop_gradient(matrix)
    result = Factored(factorise(fixed).lower, matrix)
    core = symmetric(result.coordinates(result.coordinates(matrix).T))
    sds = safe_sqrt(jnp.abs(diagonal(fixed)))
    noise = jnp.abs(core) < rounding(core) * sds[:, None] * sds
    return result._replace(core=_zeroed(core, noise))


def _project(
    weights: list[Array], sizes: Float[Array, " n"], blocks: list[Array], j: Any
) -> tuple[list[Array], Float[Array, " n"]]:
    """Takes row j out of the later ones. Also gives their multiples of it, a column of L."""
    positions, eps = jnp.arange(len(sizes)), rounding(sizes)
    fixed = lax.stop_gradient(blocks)
    products = sum(matmul(x, x[j] * w) for x, w in zip(fixed, weights, strict=True))
    pivot = jnp.asarray(products)[j]
    spans = pivot > (2 * eps) ** 2 * sizes[j]
    multiples = products * (1 / jnp.where(spans, pivot, jnp.inf))
    # A huge multiple of a row that has nearly cancelled would magnify its derivative's rounding.
    modest = multiples * multiples * (sizes[j] * (32 * eps)) <= sizes
    multiples = jnp.where(positions > j, jnp.where(modest, multiples, 0), 0)
    is_j = (positions == j)[:, None]
    blocks = [
        jnp.where(is_j, _zeroed(x[j], pivot <= (2 * eps) ** 2 * sizes[j]), x)
        - multiples[:, None] * x[j]
        for x in blocks
    ]
    return blocks, jnp.where(positions == j, 1, multiples)


def triangularise(terms: Sequence[Factored]) -> tuple[Factored, list[Factored]]:
    """The sum of independent terms in a triangular basis, and each term in its coordinates."""
    fixed = lax.stop_gradient(list(terms))
    weights = [jnp.abs(diagonal(term.core)) for term in fixed]
    sizes = functools.reduce(jnp.add, (term.variances for term in fixed))
    project, blocks = functools.partial(_project, weights, sizes), [term.basis for term in terms]
    if len(sizes) > longest_unrolled_axis():
        blocks, columns = lax.scan(project, blocks, jnp.arange(len(sizes)))
    else:
        found = []
        for j in range(len(sizes)):
            blocks, column = project(blocks, j)
            found.append(column)
        columns = jnp.stack(found)
    parts = [Factored(x, term.core) for x, term in zip(blocks, terms, strict=True)]
    return Factored(columns.T, functools.reduce(jnp.add, (x.matrix for x in parts))), parts
