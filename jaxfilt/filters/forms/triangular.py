"""Sums of covariances in factors, by modified weighted Gram-Schmidt. No sum is ever formed.

A covariance is L D Lᵀ, with L unit lower triangular. D is diagonal but for rounding, and is still
kept as a matrix, so that any L is exact and needs no derivative. Where a covariance is singular, L
has none, and a diagonal D could not follow every change.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfilt.core.numerics.linalg import Factors, diagonal, factorise, matmul, rounding, symmetric
from jaxfilt.runtime.unroll import longest_unrolled_axis


class Factored(NamedTuple):
    """The covariance of `basis @ z`, where z has the nearly diagonal covariance `core`."""

    basis: Float[Array, "*batch n k"]
    core: Float[Array, "*batch k k"]

    @property
    def matrix(self) -> Float[Array, "*batch n n"]:
        product = matmul(self.basis, matmul(self.core, self.basis.mT))
        return jnp.where(jnp.tri(product.shape[-1], dtype=bool), product, product.mT)

    @property
    def variances(self) -> Float[Array, " n"]:
        """From the core's diagonal alone, and so only as a scale."""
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


def factored(matrix: Float[Array, "n n"]) -> tuple[Factored, Float[Array, " n"]]:
    """Of a symmetric matrix, which may be singular or indefinite.

    Also the error of each pivot that the matrix's own rounding has left hardly a digit.
    """
    fixed = lax.stop_gradient(matrix)
    basis = factorise(fixed).lower
    inverse = Factored(basis, fixed).coordinates(jnp.eye(len(matrix), dtype=matrix.dtype))
    whitened = Factored(inverse, matrix)  # the covariance of z
    errors = rounding(matrix) * lax.stop_gradient(whitened.variances)
    core, roots = whitened.matrix, jnp.sqrt(errors)
    core = symmetric(_zeroed(core, jnp.abs(core) < roots[:, None] * roots))
    return Factored(basis, core), jnp.where(jnp.abs(diagonal(core)) < 8 * errors, errors, 0)


def _is_rounding(pivots: Array, sizes: Array) -> Array:
    """Whether nothing else is left of variances of these sizes."""
    return jnp.abs(pivots) <= (2 * rounding(sizes)) ** 2 * sizes


def _project(
    weights: list[Array], sizes: Array, scales: Array, blocks: list[Array], j: Any
) -> tuple[list[Array], Float[Array, " n"]]:
    """Takes row j out of the later ones. Also gives their multiples of it, a column of L."""
    pairs = zip(lax.stop_gradient(blocks), weights, strict=True)
    products = functools.reduce(jnp.add, (matmul(x, x[j] * w) for x, w in pairs))
    pivot, positions = products[j], jnp.arange(len(sizes))
    multiples = products * (1 / jnp.where(_is_rounding(pivot, sizes[j]), jnp.inf, pivot))
    # A huge multiple of a row that has nearly cancelled would magnify its derivative's rounding.
    modest = multiples * multiples * (scales[j] * (32 * rounding(scales))) <= scales
    multiples = jnp.where(positions > j, jnp.where(modest, multiples, 0), 0)
    return [x - multiples[:, None] * x[j] for x in blocks], jnp.where(positions == j, 1, multiples)


def triangularise(
    terms: Sequence[Factored], before: Float[Array, " n"] | float = 0
) -> tuple[Factored, list[Factored]]:
    """The sum of independent terms in a triangular basis, and each term in its coordinates.

    `before` are the variances out of which the terms were left, if they are differences.
    """
    weights = lax.stop_gradient([jnp.abs(diagonal(term.core)) for term in terms])
    sizes = lax.stop_gradient(functools.reduce(jnp.add, (term.variances for term in terms)))
    project = functools.partial(_project, weights, sizes, sizes + lax.stop_gradient(before))
    blocks = [term.basis for term in terms]
    if len(sizes) > longest_unrolled_axis():
        blocks, columns = lax.scan(project, blocks, jnp.arange(len(sizes)))
    else:
        found = []
        for j in range(len(sizes)):
            blocks, column = project(blocks, j)
            found.append(column)
        columns = jnp.stack(found)
    parts = [Factored(x, term.core) for x, term in zip(blocks, terms, strict=True)]
    core = functools.reduce(jnp.add, (part.matrix for part in parts))
    empty = _is_rounding(diagonal(core), sizes)
    return Factored(columns.T, symmetric(_zeroed(core, empty[:, None] | empty))), parts
