"""An expression graph that shares equal subexpressions and folds zeros, ones and signs."""

import itertools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


class TooLarge(Exception):
    """The function is better left as array code."""


@dataclass(eq=False, slots=True)
class Node:
    """One value: a constant, a variable, or `operation` applied to `arguments`."""

    order: int  # arguments always precede their users
    dtype: Any  # None for a list of outputs
    has_lanes: bool = False  # it differs between voxels, which are then its last axis
    depth: int = 0  # of the innermost loop in which the value varies
    operation: Callable[..., Any] | None = None
    arguments: tuple["Node", ...] = ()
    constant: Any = None
    size: int = 1  # entries in each lane
    work: float = 1  # operations for each entry; none if it only moves entries about
    reads: float = 1  # of each entry of an argument
    is_stored: bool = False  # by its operation
    inner: Sequence["Node"] = ()  # of a loop or branch, which run `work` times

    def equals(self, number: float) -> bool:
        return self.constant is not None and bool(self.constant == number)

    @property
    def negated(self) -> "Node | None":
        """The `x` of a node that is `-x`."""
        return self.arguments[0] if self.operation is lax.neg else None


class Graph:
    """Creates nodes. Every rewrite is exact for finite numbers, so accuracy never changes."""

    def __init__(self, longest_axis: int, most_nodes: float) -> None:
        self.longest_axis, self._most_nodes = longest_axis, most_nodes
        self._known: dict[Hashable, Node] = {}
        self._orders = itertools.count()
        self.lanes = self.variable(None, has_lanes=True)  # its value is their number

    def is_small(self, aval: Any) -> bool:
        """Whether arrays of this abstract value are unrolled."""
        is_real = hasattr(aval, "dtype") and any(
            jax.dtypes.issubdtype(aval.dtype, kind)
            for kind in (np.floating, np.signedinteger, np.bool_)
        )
        return is_real and all(0 < length <= self.longest_axis for length in aval.shape)

    def variable(self, dtype: Any, has_lanes: bool, depth: int = 0) -> Node:
        return Node(next(self._orders), dtype, has_lanes, depth)

    def constant(self, number: Any, dtype: Any) -> Node:
        value = np.asarray(number).astype(dtype)[()]
        key = (value.dtype, value.tobytes())
        if key not in self._known:
            self._known[key] = Node(next(self._orders), value.dtype, constant=value)
        return self._known[key]

    def apply(
        self,
        operation: Callable[..., Any],
        arguments: Sequence[Node],
        dtype: Any,
        name: Hashable = None,
        per_lane: bool = False,
        vmap: Callable[..., Any] = jax.vmap,
    ) -> Node:
        """`operation(*arguments)`.

        `name` identifies an operation that is a fresh closure. One that knows nothing of the
        lanes' axis is applied `per_lane`, by `vmap`.
        """
        key = (operation if name is None else name, *arguments)
        if key not in self._known:
            if len(self._known) > self._most_nodes:
                raise TooLarge
            axes = tuple(-1 if argument.has_lanes else None for argument in arguments)
            if per_lane and any(axes):
                operation = vmap(operation, axes, -1)
            depth = max((argument.depth for argument in arguments), default=0)
            order = next(self._orders)
            self._known[key] = Node(order, dtype, any(axes), depth, operation, tuple(arguments))
        return self._known[key]

    def output(self, call: Node, position: int, dtype: Any, has_lanes: bool) -> Node:
        node = self.apply(lambda outputs: outputs[position], [call], dtype, ("output", position))
        node.has_lanes = has_lanes
        return node

    def entry(self, whole: Node, index: tuple[int, ...]) -> Node:
        return self.apply(lambda array: array[index], [whole], whole.dtype, ("entry", index))

    def column(self, whole: Node, index: tuple[int, ...]) -> Node:
        return self.apply(lambda array: array[:, *index], [whole], whole.dtype, ("column", index))

    def across_lanes(self, node: Node) -> Node:
        if node.has_lanes:
            return node
        repeated = self.apply(_repeat, [node, self.lanes], node.dtype)
        repeated.size, repeated.work = node.size, 0
        return repeated

    def like(self, model: Node, node: Node) -> Node:
        """`node`, with lanes if `model` has them."""
        return self.across_lanes(node) if model.has_lanes else node

    def neg(self, a: Node) -> Node:
        if a.constant is not None:
            return a if a.equals(0) else self.constant(-a.constant, a.dtype)
        return a.negated or self.apply(lax.neg, [a], a.dtype)

    def add(self, a: Node, b: Node) -> Node:
        a, b = _in_order(a, b)
        if a.equals(0) or b.equals(0):
            return b if a.equals(0) else a
        if a.constant is not None and b.constant is not None:
            return self.constant(a.constant + b.constant, a.dtype)
        if a.negated and b.negated:
            return self.neg(self.add(a.negated, b.negated))
        if a.negated:
            return self._difference(b, a.negated)
        if b.negated:
            return self._difference(a, b.negated)
        return self.apply(lax.add, [a, b], a.dtype)

    def sub(self, a: Node, b: Node) -> Node:
        return self.add(a, self.neg(b))

    def _difference(self, a: Node, b: Node) -> Node:
        if a is b:
            return self.constant(0, a.dtype)
        difference = self.apply(lax.sub, _in_order(a, b), a.dtype)
        return difference if a.order < b.order else self.neg(difference)

    def mul(self, a: Node, b: Node) -> Node:
        if a.constant is not None and b.constant is not None:
            return self.constant(a.constant * b.constant, a.dtype)
        for factor, other in ((a, b), (b, a)):
            if factor.equals(0):
                return factor
            if factor.equals(1):
                return other
            if factor.negated or (factor.constant is not None and factor.constant < 0):
                return self.neg(self.mul(self.neg(factor), other))
        return self.apply(lax.mul, _in_order(a, b), a.dtype)

    def div(self, a: Node, b: Node) -> Node:
        if a.equals(0) or b.equals(1):
            return a
        if a.negated:
            return self.neg(self.div(a.negated, b))
        return self.apply(lax.div, [a, b], a.dtype)

    def select(self, which: Node, *cases: Node) -> Node:
        if which.constant is not None:
            return cases[int(which.constant)]
        if all(case is cases[0] for case in cases):
            return cases[0]
        if any(node.has_lanes for node in (which, *cases)):
            cases = tuple(map(self.across_lanes, cases))
        node = self.apply(_select, [which, *cases], cases[0].dtype)
        node.size = max(case.size for case in cases)
        return node


def _select(which: Any, *cases: Any) -> Any:
    """`which` is one scalar, in each lane or for all."""
    shape = cases[0].shape
    return lax.select_n(jnp.broadcast_to(which, shape) if which.ndim else which, *cases)


def _repeat(x: Any, lanes: int) -> Any:
    return lax.broadcast_in_dim(x, (*x.shape, lanes), tuple(range(x.ndim)))


def _in_order(a: Node, b: Node) -> tuple[Node, Node]:
    return (a, b) if a.order <= b.order else (b, a)
