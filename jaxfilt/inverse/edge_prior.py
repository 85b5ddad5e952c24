"""A prior that keeps edges, for several maps on one graph."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfilt.core.arguments import floats
from jaxfilt.core.numerics.linalg import matmul
from jaxfilt.core.operators.banded import Band, BandRoot
from jaxfilt.core.tracing import namespace
from jaxfilt.inverse.data_space import Columns, FactoredPrior, PriorRoot
from jaxfilt.inverse.features import Deviations, Features, GraphDifferences
from jaxfilt.inverse.potentials import Potential
from jaxfilt.inverse.priors import Prior, Term
from jaxfilt.runtime.compiler.lapack import solve_lower

Maps = Float[Any, "maps nodes"]
ByGroup = Float[Any, "groups nodes"]

_PINNED = 1e12  # the weight that holds the anchor, in the part of the root that is not wide


class _Power(Potential):
    """Its weight on a square s is (min(s / edge, 1) + flat²)^(−power / 2).

    Steeper places are no freer than a usual edge, or single nodes would spike.
    """

    power: Float[Array, ""]
    edge: Float[Array, "..."]
    flat: float = eqx.field(static=True)

    def weights(self, squares: Any) -> Any:
        return (namespace(squares).minimum(squares / self.edge, 1) + self.flat**2) ** (
            -self.power / 2
        )

    def __call__(self, squares: Array) -> Array:
        below, rise = jnp.where(squares < self.edge, squares, self.edge), 1 - self.power / 2
        curved = jnp.expm1(rise * jnp.log1p(below / (self.edge * self.flat**2))) / rise
        straight = (squares - below) * (1 + self.flat**2) ** (rise - 1)
        return (self.edge * self.flat ** (2 * rise) * curved + straight) / 2


class _MixedDifferences(Features):
    """Combinations of the maps' differences from each node to its neighbours."""

    mixing: Float[Array, "groups members maps"]
    differences: GraphDifferences

    def __call__(self, state: Maps) -> Float[Array, "groups members neighbours nodes"]:
        mixed = matmul(self.mixing, self.differences(state))
        return mixed.reshape(*mixed.shape[:2], -1, state.shape[1])

    def diagonal(self, weights: Array, state: Array) -> Array:
        by_edge = weights.reshape(*weights.shape[:2], 1, -1) * self.mixing[..., None] ** 2
        return self.differences.diagonal(by_edge.sum((0, 1)), state)


class _Root(PriorRoot):
    between: Float[Array, "maps maps"]
    within: BandRoot  # of the maps' weighted Laplacians, one after the other

    def _mixed(self, matrix: Array, columns: Columns) -> Columns:
        return matmul(matrix, columns.reshape(len(matrix), -1)).reshape(columns.shape)

    def times(self, white: Columns) -> Columns:
        return self._mixed(self.between, self.within.times(white))

    def transposed_times(self, columns: Columns) -> Columns:
        return self.within.transposed_times(self._mixed(self.between.T, columns))

    def variances(self) -> Array:
        return self._mixed(self.between**2, self.within.variances())


class EdgePrior(FactoredPrior):
    """A potential on the squared gradient at each node, summed over each group of maps.

    The maps of a group share their edges. Their differences are first whitened, so the prior also
    holds how much each varies, and how they vary together.

    Attributes:
        whitening: The inverse of a root of the differences' covariance; zero between groups.
        power: 0 is Gaussian, 1 is total variation, and beyond that it is not convex.
        edge: Each group's squared gradient at a usual edge.
        groups: The number of each map's.
        flat: A gradient this much smaller than an edge's counts as none.
        spread: The sd of each map's level, which is taken at one node, the anchor.
    """

    whitening: Float[Array, "maps maps"]
    power: Float[Array, ""]
    edge: Float[Array, " groups"]
    differences: GraphDifferences  # from all nodes to their first neighbour, then to their second
    band: Band
    groups: tuple[int, ...] = eqx.field(static=True)
    flat: float = eqx.field(static=True)
    spread: float = eqx.field(static=True)

    @classmethod
    def smooth(
        cls,
        pairs: Int[np.ndarray, "2 pairs"],
        positions: Float[np.ndarray, "nodes dim"],
        groups: tuple[int, ...],
        step: float,
        flat: float,
        spread: float,
    ) -> "EdgePrior":
        """A Gaussian one on a connected graph, whose neighbours differ by about `step`."""
        nodes, maps = len(positions), len(groups)
        own, other = np.hstack([pairs, pairs[::-1]])[:, np.argsort(pairs.ravel(), kind="stable")]
        slot = np.arange(len(own)) - np.searchsorted(own, own)
        table = np.tile(np.arange(nodes), (slot.max() + 1, 1))  # a node fills its own empty slots
        starts, table[slot, own] = table.flatten(), other
        ends = table.ravel()

        # Each map keeps its own stretch of the band, in the order that suits one map.
        rows, columns = np.r_[starts, ends, starts, ends], np.r_[starts, ends, ends, starts]
        offsets, place = nodes * np.arange(maps)[:, None], Band(rows, columns, positions).place
        rows, columns = (offsets + rows).ravel(), (offsets + columns).ravel()
        band = Band(rows, columns, (offsets + place).reshape(-1, 1), ordered=True)
        scales = floats(np.eye(maps) / step), floats(0.0), floats(np.ones(max(groups) + 1))
        return cls(*scales, GraphDifferences(np.c_[starts, ends]), band, groups, flat, spread)

    @property
    def members(self) -> Float[np.ndarray, "groups maps"]:
        return floats(np.arange(len(self.edge))[:, None] == self.groups)

    @property
    def nodes(self) -> int:
        return len(self.band.place) // len(self.groups)

    @property
    def anchor(self) -> int:
        return self.nodes // 2

    def _potential(self, *axes: None) -> _Power:
        return _Power(self.power, self.edge[:, None, *axes], self.flat)

    def steps(self, state: Maps) -> Float[Any, "maps neighbours nodes"]:
        """Their squares sum to the squared gradient, as each difference comes at both its nodes."""
        return self.differences(state).reshape(len(state), -1, state.shape[1]) * 0.5**0.5

    def squared_gradients(self, state: Maps) -> ByGroup:
        """Of the whitened maps."""
        xp = namespace(self, state)
        white = xp.sum(self.whitening[..., None, None] * self.steps(state), 1)
        return xp.sum(self.members[..., None] * xp.sum(white**2, 1), 1)

    def weights(self, state: Maps) -> ByGroup:
        """Those of its quadratic majoriser (IRLS)."""
        return self._potential().weights(self.squared_gradients(state))

    def terms(self) -> Sequence[Prior]:
        members, nodes = self.members, self.nodes
        ranks = np.arange(1, members.sum(1).max() + 1)[:, None]
        chosen = members[:, None] * (np.cumsum(members, 1)[:, None] == ranks)
        mixing = matmul(floats(chosen * 0.5**0.5), self.whitening)
        gradients = _MixedDifferences(mixing, self.differences)
        return [
            Term(1.0, gradients, self._potential(None, None), group=(1, 2)),
            Term((np.arange(nodes) == self.anchor) / self.spread**2, Deviations()),
        ]

    def root(self, state: Maps) -> PriorRoot:
        (maps, nodes), (starts, ends) = state.shape, self.differences.edges.T
        weights = self.weights(state)[np.array(self.groups)][:, starts] * (starts != ends) / 2
        pin = _PINNED * (jnp.arange(len(starts)) == self.anchor)
        terms = jnp.stack([weights + pin, weights, -weights, -weights], 1)
        unit = jnp.eye(maps, dtype=state.dtype)
        between = solve_lower(self.whitening, unit)
        wide = self.spread * lax.broadcast_in_dim(unit, (maps, nodes, maps), (0, 2))
        return _Root(wide.reshape(-1, maps), between, BandRoot.of(self.band, terms.ravel()))

    def adapted(self, state: Maps, power: float, weights: ByGroup) -> "EdgePrior":
        """With this power and the state's usual edge, and the energy that `weights` gave it."""
        squares = self.squared_gradients(state)
        if not squares.any(axis=1).all():
            return dataclasses.replace(self, power=floats(power))
        edge = np.sum(squares**2, 1) / np.sum(squares, 1)
        new = dataclasses.replace(self, power=floats(power), edge=edge)
        growth = np.sum(new.weights(state) * squares, 1) / np.sum(weights * squares, 1)
        whitening = self.whitening / np.sqrt(growth)[list(self.groups), None]
        return dataclasses.replace(new, whitening=floats(whitening), edge=floats(edge / growth))
