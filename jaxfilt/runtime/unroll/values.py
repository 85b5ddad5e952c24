"""The three forms that an array takes while a function is unrolled."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxfilt.runtime.unroll.graph import Graph, Node

Entries = np.ndarray
"""A small array with one scalar node for each entry."""


@dataclass(frozen=True)
class Whole:
    """An array that is one node."""

    node: Node
    shape: tuple[int, ...]


@dataclass(frozen=True)
class Columns:
    """A loop's stacked small outputs: each entry is a constant or a node of shape `(length,)`."""

    entries: Entries
    length: int


Value = Entries | Whole | Columns


def entries_from(nodes: list[Node], shape: tuple[int, ...]) -> Entries:
    return np.array(nodes, dtype=object).reshape(shape)


def from_constant(graph: Graph, array: Any, dtype: Any) -> Entries:
    array = np.asarray(array)
    return entries_from([graph.constant(number, dtype) for number in array.flat], array.shape)


def as_entries(graph: Graph, value: Value) -> Entries:
    if isinstance(value, np.ndarray):
        return value
    whole = as_whole(graph, value)
    if not whole.shape:
        return entries_from([whole.node], ())
    nodes = [graph.entry(whole.node, index) for index in np.ndindex(whole.shape)]
    return entries_from(nodes, whole.shape)


def as_whole(graph: Graph, value: Value) -> Whole:
    if isinstance(value, Whole):
        return value
    entries, leading = (
        (value.entries, (value.length,)) if isinstance(value, Columns) else (value, ())
    )
    nodes, shape = list(entries.flat), leading + entries.shape
    if not shape:
        return Whole(nodes[0], ())

    if all(node.constant is not None for node in nodes) and not leading:
        array = np.reshape([node.constant for node in nodes], shape)
        whole = graph.apply(lambda: jnp.asarray(array), [], array.dtype, (shape, *nodes))
        return Whole(whole, shape)

    def assemble(*parts: Any) -> jax.Array:
        pairs = list(zip(parts, nodes, strict=True))
        lanes = next((part.shape[-1:] for part, node in pairs if node.has_lanes), ())
        full = [
            lax.broadcast_in_dim(part, (*leading, 1, *lanes), axes(part.ndim, node.has_lanes))
            for part, node in pairs
        ]
        return lax.concatenate(full, len(leading)).reshape(shape + lanes)

    def axes(rank: int, has_lanes: bool) -> list[int]:
        return [*range(rank - has_lanes), *[len(leading) + 1] * has_lanes]

    whole = graph.apply(assemble, nodes, nodes[0].dtype, ("assemble", leading, shape))
    whole.size = math.prod(shape)
    return Whole(whole, shape)
