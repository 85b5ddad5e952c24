"""Solves a mesh's sparse, positive definite system in JAX, by block Cholesky within its band.

Conjugate gradients bound the error against the largest entry of the solution. A factorisation also
keeps entries accurate that are many decades smaller, as fluence is far from a source.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfilt.core.numerics.linalg import diagonal, matmul
from jaxfilt.runtime.compiler.lapack import cholesky, solve_lower
from jaxfilt.runtime.kernels import kernel


class Band(eqx.Module):
    """The pattern of a symmetric matrix, with its unknowns reordered to lie near the diagonal.

    Cut into squares as wide as the band, the matrix is block tridiagonal.

    Args:
        rows: Of each term. Terms in the same place are summed.
        columns: Likewise.
        positions: Where the unknowns lie, which suggests orders to try.
        ordered: Take only the orders that `positions` suggest.
    """

    place: Int[np.ndarray, " n"]  # of each unknown, in the new order
    entry_of_term: Int[np.ndarray, " terms"]
    rows: Int[np.ndarray, " entries"]
    columns: Int[np.ndarray, " entries"]
    width: int = eqx.field(static=True)

    def __init__(
        self,
        rows: Int[np.ndarray, " terms"],
        columns: Int[np.ndarray, " terms"],
        positions: Float[np.ndarray, "n dim"],
        ordered: bool = False,
    ) -> None:
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        size = len(positions)
        entries, self.entry_of_term = np.unique(
            rows.astype(np.int64) * size + columns, return_inverse=True
        )
        rows, columns = np.divmod(entries, size)
        graph = csr_array((np.ones(len(entries)), (rows, columns)))
        orders = [] if ordered else [reverse_cuthill_mckee(graph, symmetric_mode=True)]
        orders += [np.lexsort(np.roll(positions.T, k, 0)) for k in range(positions.shape[1])]
        self.place = min(map(np.argsort, orders), key=lambda x: np.max(x[rows] - x[columns]))
        self.rows, self.columns = self.place[rows], self.place[columns]
        self.width = int(np.max(self.rows - self.columns, initial=1))


@kernel
def solve_banded(
    band: Band, terms: Float[Array, " terms"], right: Float[Array, "n k"]
) -> Float[Array, "n k"]:
    """Derivatives by the terms and by `right` take further solves with the same factors."""
    entries = jax.ops.segment_sum(terms, band.entry_of_term, len(band.rows))
    factors = _factorise(band, lax.stop_gradient(entries))

    def times(x: Array) -> Array:
        return jax.ops.segment_sum(entries[:, None] * x[band.columns], band.rows, len(x))

    def solve(_: Any, right: Array) -> Array:
        return _substitute(*factors, right)

    ordered = jnp.zeros(right.shape, terms.dtype).at[band.place].set(right)
    return lax.custom_linear_solve(times, ordered, solve, symmetric=True)[band.place]


def _factorise(band: Band, entries: Float[Array, " entries"]) -> tuple[Array, Array]:
    """The Cholesky factor's squares on the diagonal, and the transposes of those below them."""
    size, width = len(band.place), band.width
    count = -(-size // width)
    # Each strip holds a square on the diagonal and the one to its right.
    strip, row = jnp.divmod(jnp.asarray(band.rows), width)
    strips = jnp.zeros((count, width, 2 * width), entries.dtype)
    strips = strips.at[strip, row, band.columns - strip * width].set(
        entries, mode="drop", wrap_negative_indices=False
    )
    padding = np.arange(size - (count - 1) * width, width)
    strips = strips.at[-1, padding, padding].set(1)

    def eliminate(coupling: Array, strip: Array) -> tuple[Array, tuple[Array, Array]]:
        root = cholesky(strip[:, :width] - matmul(coupling.T, coupling))
        coupling = solve_lower(root, strip[:, width:])
        return coupling, (root, coupling)

    return lax.scan(eliminate, jnp.zeros((width, width), entries.dtype), strips)[1]


def _substitute(
    roots: Float[Array, "count width width"],
    couplings: Float[Array, "count width width"],
    right: Float[Array, "n k"],
) -> Float[Array, "n k"]:
    count, width, _ = roots.shape
    parts = jnp.pad(right, ((0, count * width - len(right)), (0, 0))).reshape(count, width, -1)

    def down(carried: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        root, coupling, part = step
        solved = solve_lower(root, part - carried)
        return matmul(coupling.T, solved), solved

    def up(below: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        root, coupling, part = step
        solved = solve_lower(root.T[::-1, ::-1], (part - matmul(coupling, below))[::-1])[::-1]
        return solved, solved

    zero = jnp.zeros_like(parts[0])
    parts = lax.scan(down, zero, (roots, couplings, parts))[1]
    parts = lax.scan(up, zero, (roots, couplings, parts), reverse=True)[1]
    return parts.reshape(count * width, -1)[: len(right)]


class BandRoot(NamedTuple):
    """Z = L⁻ᵀ, so that Z Zᵀ is the inverse of the banded matrix L Lᵀ.

    The squares on L's diagonal are kept as inverses, so that many columns take only products.
    """

    place: Int[Any, " n"]
    inverses: Float[Array, "count width width"]
    couplings: Float[Array, "count width width"]

    @classmethod
    def of(cls, band: Band, terms: Float[Array, " terms"]) -> "BandRoot":
        entries = jax.ops.segment_sum(terms, band.entry_of_term, len(band.rows))
        roots, couplings = _factorise(band, entries)
        unit = jnp.eye(band.width, dtype=terms.dtype)
        return cls(band.place, lax.map(lambda x: solve_lower(x, unit), roots), couplings)

    def _parts(self, columns: Float[Array, "n k"], places: Any) -> Float[Array, "count width k"]:
        count, width, _ = self.inverses.shape
        row_at = jnp.full(count * width, len(columns)).at[places].set(jnp.arange(len(columns)))
        return columns.at[row_at].get(mode="fill", fill_value=0).reshape(count, width, -1)

    def transposed_times(self, columns: Float[Array, "n k"]) -> Float[Array, "n k"]:
        """Its rows are in the band's order, which is how `times` takes them."""

        def down(carried: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            inverse, coupling, part = step
            solved = matmul(inverse, part - carried)
            return matmul(coupling.T, solved), solved

        parts = self._parts(columns, self.place)
        parts = lax.scan(down, jnp.zeros_like(parts[0]), (self.inverses, self.couplings, parts))[1]
        return parts.reshape(-1, columns.shape[1])[: len(columns)]

    def times(self, columns: Float[Array, "n k"]) -> Float[Array, "n k"]:
        def up(below: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            inverse, coupling, part = step
            return (matmul(inverse.T, part - matmul(coupling, below)),) * 2

        parts = self._parts(columns, np.arange(len(columns)))
        steps = self.inverses, self.couplings, parts
        parts = lax.scan(up, jnp.zeros_like(parts[0]), steps, reverse=True)[1]
        return parts.reshape(-1, columns.shape[1])[self.place]

    def variances(self) -> Float[Array, " n"]:
        """The diagonal of Z Zᵀ, from only the squares along it."""

        def up(below: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            inverse, coupling = step
            middle = jnp.eye(len(below), dtype=below.dtype) + matmul(coupling, below, coupling.T)
            square = matmul(inverse.T, middle, inverse)
            return square, diagonal(square)

        zero = jnp.zeros_like(self.inverses[0])
        found = lax.scan(up, zero, (self.inverses, self.couplings), reverse=True)[1]
        return found.ravel()[self.place]
