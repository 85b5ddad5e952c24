"""Turns a traced function into the expression graph."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxfilt.runtime.compiler.jaxprs import bind, equations_within, interpret
from jaxfilt.runtime.compiler.lapack import lapack_calls, safe_vmap
from jaxfilt.runtime.unroll.arrays import array_rule, effort_of, is_plain
from jaxfilt.runtime.unroll.emit import evaluate, needed_by
from jaxfilt.runtime.unroll.graph import Graph, Node
from jaxfilt.runtime.unroll.indexing import picks_one_row
from jaxfilt.runtime.unroll.loops import unroll_scan, unroll_while
from jaxfilt.runtime.unroll.rules import rule_for
from jaxfilt.runtime.unroll.values import (
    Columns,
    Value,
    Whole,
    as_entries,
    as_whole,
    entries_from,
    from_constant,
)

ARRAY_FORM = 1  # as the longest axis to unroll
_LOOPS = {"scan": unroll_scan, "while": unroll_while}


class Program:
    """A traced function, rewritten so that the voxels of a tile are each array's last axis.

    Args:
        closed_jaxpr: The function of one voxel.
        has_lanes: For each argument, whether it differs between voxels.
        longest_axis: Arrays with no longer axis become one scalar for each entry.
        most_nodes: It raises `TooLarge` beyond this many operations.
    """

    def __init__(
        self,
        closed_jaxpr: Any,
        has_lanes: Sequence[bool],
        longest_axis: int,
        most_nodes: float = math.inf,
    ) -> None:
        self._graph = graph = Graph(longest_axis, most_nodes)
        self._constants: dict[Node, Any] = {}
        self._inputs: list[Node] = []
        arguments: list[Value] = []
        for k, aval in enumerate(closed_jaxpr.in_avals):
            self._inputs.append(node := graph.variable(aval.dtype, has_lanes[k]))
            node.size = aval.size
            arguments.append(Whole(node, aval.shape))
        with np.errstate(all="ignore"):
            self.outputs = [as_whole(graph, x).node for x in self._run(closed_jaxpr, arguments, 0)]

    def __call__(self, arguments: Sequence[Any], lanes: int = 0) -> list[Any]:
        """A result has lanes only if its node in `outputs` has."""
        given = self._constants | dict(zip(self._inputs, arguments, strict=True))
        return list(map(jnp.asarray, evaluate(self.outputs, given | {self._graph.lanes: lanes})))

    @property
    def nodes(self) -> list[Node]:
        return needed_by(self.outputs, lambda _: False)

    def _given(self, array: Any) -> Value:
        aval = jax.typeof(array)
        if self._graph.is_small(aval) and not isinstance(array, jax.core.Tracer):
            return from_constant(self._graph, array, aval.dtype)
        node = self._graph.variable(aval.dtype, has_lanes=False)
        self._constants[node] = array
        return Whole(node, aval.shape)

    def _run(self, closed_jaxpr: Any, arguments: list[Value], depth: int) -> list[Value]:
        return interpret(
            closed_jaxpr, arguments, self._given, lambda eqn, xs: self._apply(eqn, xs, depth)
        )

    def _apply(self, equation: Any, arguments: list[Value], depth: int) -> list[Value]:
        graph, name = self._graph, equation.primitive.name
        # A `while` that has been through `vmap` has a condition for each of its own entries.
        if name in _LOOPS and not (name == "while" and _condition_shape(equation)):
            inner = depth + 1
            return _LOOPS[name](
                graph, equation, arguments, lambda body, xs: self._run(body, xs, inner), inner
            )
        if name == "cond" and (results := self._branch(equation, arguments, depth)) is not None:
            return results
        if arguments and isinstance(table := arguments[0], Columns) and picks_one_row(equation):
            return [self._row(table, as_entries(graph, arguments[1]).flat[0])]
        small = all(graph.is_small(x.aval) for x in (*equation.invars, *equation.outvars))
        if small and equation.outvars and (rule := rule_for(graph, equation)):
            result = rule(*(as_entries(graph, argument) for argument in arguments))
            if result is not None:
                return result if equation.primitive.multiple_results else [result]
        return self._keep_whole(equation, arguments)

    def _row(self, table: Columns, index: Node) -> Value:
        def look_up(column: Node) -> Node:
            if column.constant is not None:
                return column
            arguments = [column, index]
            return self._graph.apply(_row_of, arguments, column.dtype, per_lane=index.has_lanes)

        return entries_from(list(map(look_up, table.entries.flat)), (1, *table.entries.shape))

    def _branch(self, equation: Any, arguments: list[Value], depth: int) -> list[Value] | None:
        """Runs only the branches that a lane takes. None leaves it to `vmap`."""
        graph, branches = self._graph, equation.params["branches"]
        index = as_whole(graph, arguments[0]).node
        if index.constant is not None:
            return self._run(branches[int(index.constant)], arguments[1:], depth)
        avals = [x.aval for x in equation.outvars]
        if equation.params.get("branches_platforms") or not all(map(is_plain, avals)):
            return None
        nodes = [as_whole(graph, argument).node for argument in arguments[1:]]
        # What a lane computes in a branch that it does not take must stay out of derivatives.
        diverges = index.has_lanes and any(_is_inexact(aval.dtype) for aval in avals)
        guarded = [diverges and _is_inexact(node.dtype) for node in nodes]
        nodes = [graph.across_lanes(x) if own else x for x, own in zip(nodes, guarded, strict=True)]
        loops = any(inner.primitive.name in _LOOPS for inner in equations_within(equation))
        longest = ARRAY_FORM if loops else graph.longest_axis
        programs = [Program(x, [node.has_lanes for node in nodes], longest) for x in branches]
        results = zip(*(program.outputs for program in programs), strict=True)
        has_lanes = [any(node.has_lanes for node in (index, *each)) for each in results]

        def run(lanes: int, chosen: Any, *values: Any) -> list[Any]:
            shapes = [(*x.shape, *[lanes] * own) for x, own in zip(avals, has_lanes, strict=True)]

            def branch(k: int) -> list[Any]:
                given = [
                    jnp.where(chosen == k, x, lax.stop_gradient(x)) if own else x
                    for x, own in zip(values, guarded, strict=True)
                ]
                return _broadcast(programs[k](given, lanes), shapes)

            functions = [functools.partial(branch, k) for k in range(len(programs))]
            if not index.has_lanes:
                return lax.switch(chosen, functions)
            found = [jnp.zeros(shape, x.dtype) for shape, x in zip(shapes, avals, strict=True)]
            for k, function in enumerate(functions):
                taken = lax.cond(jnp.any(chosen == k), function, lambda found=found: found)
                found = [jnp.where(chosen == k, *pair) for pair in zip(taken, found, strict=True)]
            return found

        call = graph.apply(run, [graph.lanes, index, *nodes], None)
        call.inner, call.work = [node for x in programs for node in x.nodes], 1 / len(programs)
        return self._outputs(call, avals, has_lanes)

    def _keep_whole(self, equation: Any, arguments: list[Value]) -> list[Value]:
        graph, avals = self._graph, [x.aval for x in equation.outvars]
        nodes = [as_whole(graph, argument).node for argument in arguments]
        name = _name_of(equation)
        rule = array_rule(equation, has_lanes := [node.has_lanes for node in nodes])
        if rule is not None and len(avals) == 1:
            node = graph.apply(lambda *xs: rule(*xs)[0], nodes, avals[0].dtype, name)
            node.size = avals[0].size
            node.work, node.reads, node.is_stored = effort_of(equation, has_lanes)
            return [Whole(node, avals[0].shape)]
        vmap = safe_vmap if any(lapack_calls(equation)) else jax.vmap
        operation = rule or (lambda *xs: bind(equation, xs))
        call = graph.apply(operation, nodes, None, name, per_lane=rule is None, vmap=vmap)
        return self._outputs(call, avals, [call.has_lanes] * len(avals))

    def _outputs(self, call: Node, avals: list[Any], has_lanes: list[bool]) -> list[Value]:
        results: list[Value] = []
        for k, aval in enumerate(avals):
            node = self._graph.output(call, k, aval.dtype, has_lanes[k])
            node.size, node.is_stored = aval.size, bool(call.inner)
            results.append(Whole(node, aval.shape))
        return results


def _is_inexact(dtype: Any) -> bool:
    return jax.dtypes.issubdtype(dtype, jnp.inexact)


def _broadcast(results: list[Any], shapes: list[tuple[int, ...]]) -> list[Any]:
    """To shapes that may end in lanes which they lack."""
    pairs = zip(results, shapes, strict=True)
    return [lax.broadcast_in_dim(x, shape, tuple(range(x.ndim))) for x, shape in pairs]


def _name_of(equation: Any) -> Any:
    """Equal for equations that do the same, so that they are done once."""
    try:
        hash(name := (equation.primitive, *equation.params.items()))
    except TypeError:
        return equation
    return name


def _condition_shape(loop: Any) -> tuple[int, ...]:
    return loop.params["cond_jaxpr"].out_avals[0].shape


def _row_of(column: jax.Array, index: jax.Array) -> jax.Array:
    return lax.dynamic_index_in_dim(column, index, keepdims=False, allow_negative_indices=False)
