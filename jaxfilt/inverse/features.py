"""The affine maps of a state on which a prior's terms act."""

import abc
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxfilt.core.arguments import floats, positive_floats
from jaxfilt.core.numerics.probes import probes_like
from jaxfilt.core.tracing import is_traced
from jaxfilt.errors import InputError

Offset = tuple[int, ...]


class Features(eqx.Module):
    """An operator that knows its part of the preconditioner."""

    @abc.abstractmethod
    def __call__(self, state: Float[Array, "*n"]) -> Float[Array, "*k"]:
        """The features."""

    @abc.abstractmethod
    def diagonal(self, weights: Float[Array, "*k"], state: Float[Array, "*n"]) -> Array:
        """That of Dᵀ diag(weights) D, where D is the Jacobian. It is linear in the weights."""


def diagonal_of(
    operator: Callable[[Array], Array], weights: Float[Array, "*k"], state: Float[Array, "*n"]
) -> Float[Array, "*n"]:
    """`Features.diagonal`. For any other operator, that diagonal's mean from random probes."""
    if isinstance(operator, Features):
        return jnp.broadcast_to(operator.diagonal(weights, state), state.shape)
    seen = jax.vmap(jax.linearize(operator, state)[1])(probes_like(state))
    return jnp.full_like(state, jnp.sum(weights * jnp.mean(seen**2, 0)) / state.size)


class Deviations(Features):
    """Each entry less its centre.

    Args:
        centre: Broadcast to the state.
    """

    centre: Float[Array, "..."] = eqx.field(default=0.0, converter=floats)

    def __call__(self, state: Float[Array, "*n"]) -> Float[Array, "*n"]:
        return state - self.centre

    def diagonal(self, weights: Array, state: Array) -> Array:
        return weights


def neighbours(values: Array | np.ndarray, offset: Offset, sign: int = 1) -> Array:
    """Each entry's neighbour at the offset, or zero beyond the border."""
    return lax.pad(values, np.zeros((), values.dtype), [(-sign * k, sign * k, 0) for k in offset])


class Differences(Features):
    """Differences between neighbours on a grid of any dimension, along a new first axis.

    There is one for each direction and entry. It is divided by the squared distance between the
    neighbours, and is zero where it would leave the grid or the support.

    Args:
        order: 1 or 2.
        axes: Those of the state to go along, such as time's alone; all by default.
        diagonals: Also towards the corners, for 4 directions in 2-D and 13 in 3-D.
        spacing: The grid's step along each of those axes; 1 by default.
        support: True where entries take part, broadcast to the state.
    """

    order: int = eqx.field(static=True)
    axes: tuple[int, ...] | None = eqx.field(static=True)
    diagonals: bool = eqx.field(static=True)
    spacing: tuple[float, ...] | None = eqx.field(static=True)
    support: Bool[ArrayLike, "..."] | None

    def __init__(
        self,
        order: int = 1,
        *,
        axes: Sequence[int] | int | None = None,
        diagonals: bool = False,
        spacing: Sequence[float] | None = None,
        support: Bool[ArrayLike, "..."] | None = None,
    ) -> None:
        if order not in (1, 2):
            raise InputError(f"order must be 1 or 2, not {order}.", "order")
        self.order, self.diagonals = order, diagonals
        self.axes = None if axes is None else tuple(np.ravel(axes).tolist())
        self.spacing = None
        if spacing is not None:
            self.spacing = tuple(positive_floats(spacing, "spacing").ravel().tolist())
        self.support = None if support is None else floats(support) != 0

    def _directions(self, dimensions: int) -> dict[Offset, float]:
        """One of each opposite pair of offsets, with its squared length."""
        axes = range(dimensions) if self.axes is None else self.axes
        spacing = self.spacing or (1.0,) * len(axes)
        own = {x % dimensions for x in axes if -dimensions <= x < dimensions}
        if not 0 < len(own) == len(axes) == len(spacing):
            raise InputError(
                f"Differences along axes {tuple(axes)} with spacing {spacing} do not fit a state "
                f"with {dimensions} axes. Name each axis once, and give each a spacing."
            )
        found = {}
        for steps in itertools.product((0, 1, -1), repeat=len(axes)):
            if steps > (0,) * len(axes) and (self.diagonals or np.count_nonzero(steps) == 1):
                offset = np.zeros(dimensions, int)
                offset[list(axes)] = steps
                found[tuple(offset.tolist())] = float(np.sum(np.multiply(steps, spacing) ** 2))
        return found

    def offsets(self, dimensions: int) -> list[Offset]:
        """The directions, in the order of the features' first axis."""
        return list(self._directions(dimensions))

    def _links(self, state: Array) -> Float[Array, "directions *n"]:
        inside = jnp.broadcast_to(True if self.support is None else self.support, state.shape)
        links = []
        for offset, length in self._directions(state.ndim).items():
            whole = inside & neighbours(inside, offset)
            whole = whole if self.order == 1 else whole & neighbours(inside, offset, -1)
            links.append(whole.astype(state.dtype) / length)
        return jnp.stack(links)

    def __call__(self, state: Float[Array, "*n"]) -> Float[Array, "directions *n"]:
        steps = []
        for offset in self.offsets(state.ndim):
            step = neighbours(state, offset) - state
            steps.append(step if self.order == 1 else step + neighbours(state, offset, -1) - state)
        return self._links(state) * jnp.stack(steps)

    def diagonal(self, weights: Array, state: Array) -> Array:
        total = jnp.zeros_like(state)
        for own, offset in zip(
            weights * self._links(state) ** 2, self.offsets(state.ndim), strict=True
        ):
            total += neighbours(own, offset, -1)
            total += own if self.order == 1 else 4 * own + neighbours(own, offset)
        return total


class GraphDifferences(Features):
    """The difference along each edge of a graph, such as a mesh, whose nodes are the last axis.

    Args:
        edges: The two nodes of each, counted from 0.
    """

    edges: Int[Array, "edges 2"]
    _nodes: int = eqx.field(static=True)

    def __init__(self, edges: Int[ArrayLike, "edges 2"]) -> None:
        given: Any = edges if is_traced(edges) else np.asarray(edges)
        known = not is_traced(given) and given.size > 0
        if given.shape[1:] != (2,) or given.dtype.kind not in "iu" or (known and given.min() < 0):
            raise InputError("edges must be node numbers from 0, with shape (edges, 2).", "edges")
        self.edges, self._nodes = given.astype(np.int32), int(given.max()) + 1 if known else 0

    def __call__(self, state: Float[Array, "*rest nodes"]) -> Float[Array, "*rest edges"]:
        if state.shape[-1] < self._nodes:
            raise InputError(
                f"edges names node {self._nodes - 1}, but the state has {state.shape[-1]}.", "edges"
            )
        return state[..., self.edges[:, 1]] - state[..., self.edges[:, 0]]

    def diagonal(self, weights: Array, state: Array) -> Array:
        return jnp.zeros_like(state).at[..., self.edges].add(weights[..., None])
