"""Turns the expression graph back into JAX operations."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxfilt.runtime.compiler.backend import profile
from jaxfilt.runtime.compiler.fusion import fusion_stopper
from jaxfilt.runtime.unroll.graph import Node


def needed_by(outputs: Iterable[Node], is_given: Callable[[Node], bool]) -> list[Node]:
    """The nodes that `outputs` depend on, in order, not looking behind the given ones."""
    seen = set(outputs)
    pending = list(seen)
    while pending:
        node = pending.pop()
        if not is_given(node):
            fresh = set(node.arguments) - seen
            seen |= fresh
            pending += fresh
    return sorted(seen, key=lambda node: node.order)


def _reads(nodes: list[Node], outputs: Sequence[Node]) -> dict[Node, float]:
    """How often each entry of a value is read. Rearranged, it is read through its new form."""
    reads: Any = Counter(set(outputs))
    for node in reversed(nodes):
        for argument in set(node.arguments):
            reads[argument] += node.reads * (1 if node.work else reads[node])
    return reads


def _worth_storing(nodes: list[Node], outputs: Sequence[Node]) -> set[Node]:
    """The shared values that would cost more to recompute in each consumer than to store."""
    reads, limit = _reads(nodes, outputs), profile().recomputation_limit
    operations: Any = Counter()
    stored = set()
    for node in nodes:
        if node.dtype is None or not node.operation or node.is_stored:
            continue
        if node.operation is lax.div and reads[node] > 1:
            continue
        if not node.has_lanes and not node.depth and node.size == 1:
            continue
        cost = node.work + sum(operations[argument] for argument in set(node.arguments))
        worth = node.work and cost * (reads[node] - 1) >= limit
        if worth and jax.dtypes.issubdtype(node.dtype, jnp.floating):
            stored.add(node)
        else:
            operations[node] = cost
    return stored


def evaluate(outputs: Sequence[Node], given: dict[Node, Any]) -> list[Any]:
    """Run the operations that `outputs` need, and no others."""
    nodes = [node for node in needed_by(outputs, given.__contains__) if node not in given]
    stored = _worth_storing(nodes, outputs)
    stoppers: dict[Any, Callable[[Any], Any]] = {}
    values = dict(given)
    for node in nodes:
        arguments = (values[argument] for argument in node.arguments)
        value = node.operation(*arguments) if node.operation else node.constant
        if node in stored:
            if node.dtype not in stoppers:
                stoppers[node.dtype] = fusion_stopper(value)
            value = stoppers[node.dtype](value)
        values[node] = value
    return [values[node] for node in outputs]
