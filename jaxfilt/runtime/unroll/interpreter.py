"""Turns a traced function into the expression graph."""

import contextvars
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxfilt.runtime.jaxprs import bind, interpret
from jaxfilt.runtime.kernels import kernel
from jaxfilt.runtime.lapack import lapack_calls, safe_vmap
from jaxfilt.runtime.unroll.emit import evaluate
from jaxfilt.runtime.unroll.graph import Graph, Node, TooLarge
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
    is_small,
)

P = ParamSpec("P")
T = TypeVar("T")

_LOOPS = {"scan": unroll_scan, "while": unroll_while}
_tracing = contextvars.ContextVar("tracing a function that will be unrolled", default=False)


class _Unroller:
    def __init__(self, lanes: int) -> None:
        self.graph = Graph(lanes)
        self.inputs: dict[Node, Any] = {}

    def from_array(self, array: Any, has_lanes: bool = False) -> Value:
        aval = jax.typeof(array)
        if is_small(aval) and not has_lanes and not isinstance(array, jax.core.Tracer):
            return from_constant(self.graph, array, aval.dtype)
        node = self.graph.variable(aval.dtype, has_lanes)
        self.inputs[node] = jnp.moveaxis(array, 0, -1) if has_lanes else array
        return Whole(node, aval.shape[has_lanes:])

    def run(self, closed_jaxpr: Any, arguments: list[Value], depth: int) -> list[Value]:
        return interpret(
            closed_jaxpr, arguments, self.from_array, lambda eqn, xs: self._apply(eqn, xs, depth)
        )

    def _apply(self, equation: Any, arguments: list[Value], depth: int) -> list[Value]:
        name = equation.primitive.name
        # A `while` that has been through `vmap` has a condition for each of its own entries.
        if name in _LOOPS and not (name == "while" and _condition_shape(equation)):
            inner = depth + 1
            return _LOOPS[name](
                self.graph, equation, arguments, lambda body, xs: self.run(body, xs, inner), inner
            )
        if arguments and isinstance(table := arguments[0], Columns) and picks_one_row(equation):
            return [self._row(table, as_entries(self.graph, arguments[1]).flat[0])]
        small = all(is_small(variable.aval) for variable in (*equation.invars, *equation.outvars))
        if small and equation.outvars and (rule := rule_for(self.graph, equation)):
            result = rule(*(as_entries(self.graph, argument) for argument in arguments))
            if result is not None:
                return result if equation.primitive.multiple_results else [result]
        return self._keep_whole(equation, arguments)

    def _row(self, table: Columns, index: Node) -> Value:
        def look_up(column: Node) -> Node:
            if column.constant is not None:
                return column
            arguments = [column, index]
            return self.graph.apply(_row_of, arguments, column.dtype, per_lane=index.has_lanes)

        return entries_from(list(map(look_up, table.entries.flat)), (1, *table.entries.shape))

    def _keep_whole(self, equation: Any, arguments: list[Value]) -> list[Value]:
        nodes = [as_whole(self.graph, argument).node for argument in arguments]
        vmap = safe_vmap if any(lapack_calls(equation)) else jax.vmap
        call = self.graph.apply(
            lambda *xs: bind(equation, xs), nodes, None, id(equation), per_lane=True, vmap=vmap
        )
        return [
            Whole(self.graph.output(call, i, out.aval.dtype, call.has_lanes), out.aval.shape)
            for i, out in enumerate(equation.outvars)
        ]


def _condition_shape(loop: Any) -> tuple[int, ...]:
    return loop.params["cond_jaxpr"].out_avals[0].shape


def _row_of(column: jax.Array, index: jax.Array) -> jax.Array:
    return lax.dynamic_index_in_dim(column, index, keepdims=False, allow_negative_indices=False)


def _unroll(function: Callable[..., T], shared: Any, batch: Any) -> T | None:
    """`function(shared, batch)`, mapped over `batch`; None if it is better left as it is."""
    arrays, rest = eqx.partition(shared, eqx.is_array)
    lanes = next((len(leaf) for leaf in jax.tree.leaves(batch)), 0)
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), batch)
    token = _tracing.set(True)
    try:
        closed_jaxpr, shapes = jax.make_jaxpr(
            lambda arrays, voxel: function(eqx.combine(arrays, rest), voxel), return_shape=True
        )(arrays, one)
    finally:
        _tracing.reset(token)
    if closed_jaxpr.effects:  # debug prints must neither move nor vanish
        return None
    unroller = _Unroller(lanes)
    graph = unroller.graph
    arguments = [unroller.from_array(leaf) for leaf in jax.tree.leaves(arrays)]
    arguments += [unroller.from_array(leaf, has_lanes=True) for leaf in jax.tree.leaves(batch)]
    try:
        with np.errstate(all="ignore"):
            nodes = [as_whole(graph, x).node for x in unroller.run(closed_jaxpr, arguments, 0)]
        results = evaluate(
            list(map(graph.across_lanes, nodes)) if lanes else nodes, unroller.inputs
        )
    except TooLarge:
        return None
    results = [jnp.moveaxis(x, -1, 0) if lanes else jnp.asarray(x) for x in results]
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """`function` under `jit`, with every small array replaced by one scalar for each entry.

    In a batch, the voxels then fill the vector lanes, where small matrix products would leave
    them empty. Known zeros, ones and repeated entries cost no arithmetic, so 0 × NaN is 0 here.
    Operations without a rule run unchanged, on arrays put together for them.
    """

    @kernel
    @functools.wraps(function)
    def unrolled(*args: P.args, **kwargs: P.kwargs) -> T:
        result = _unroll(lambda call, _: function(*call[0], **call[1]), (args, kwargs), ())
        return function(*args, **kwargs) if result is None else result

    @functools.wraps(function)
    def once(*args: P.args, **kwargs: P.kwargs) -> T:
        # Inside a function that is being unrolled, this one will be unrolled with it.
        return (function if _tracing.get() else unrolled)(*args, **kwargs)

    return once


def unrolled_vmap(function: Callable[..., T], *batch: Any) -> T:
    """`jax.vmap(compiled(function))(*batch)`, with the batch as the last axis throughout.

    `vmap` itself would make it the first axis of whatever enters a loop, and so scatter the
    lanes of a table's row. `function` may be a pytree that holds arrays.
    """
    result = _unroll(lambda function, voxel: function(*voxel), function, batch)
    return safe_vmap(lambda *voxel: function(*voxel))(*batch) if result is None else result
