"""Indexing with known positions, which only moves entries about once unrolled."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from jaxfilt.runtime.compiler.jaxprs import bind
from jaxfilt.runtime.unroll.graph import Graph
from jaxfilt.runtime.unroll.values import Entries, entries_from

# Which arguments hold data; the others are indices.
_DATA = {
    "gather": (0,),
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
    "scatter": (0, 2),
    "scatter-add": (0, 2),
}


def _move(graph: Graph, equation: JaxprEqn, *arguments: Entries) -> Entries | None:
    """These primitives are linear in their data, so unit vectors show where each entry goes."""
    data = _DATA[equation.primitive.name]
    avals: list[Any] = [variable.aval for variable in equation.invars]
    indices = {k: [node.constant for node in x.flat] for k, x in enumerate(arguments)}
    indices = {k: values for k, values in indices.items() if k not in data}
    if any(value is None for values in indices.values() for value in values):
        return None
    sources = [node for k in data for node in arguments[k].flat]

    def probe(flat: Any) -> jax.Array:
        values: dict[int, Any] = {k: np.array(x, avals[k].dtype) for k, x in indices.items()}
        values |= dict(zip(data, (flat[: avals[0].size], flat[avals[0].size :]), strict=False))
        return bind(equation, [values[k].reshape(x.shape) for k, x in enumerate(avals)])[0]

    units = np.eye(len(sources) + 1, len(sources), dtype=avals[0].dtype)
    with jax.ensure_compile_time_eval():
        reached, of_zero = np.split(np.asarray(jax.vmap(probe)(units)), [len(sources)])
    if of_zero.any():  # out of bounds, and filled
        return None
    zero = graph.constant(0, avals[0].dtype)
    nodes = [
        functools.reduce(graph.add, (sources[k] for k in np.flatnonzero(column)), zero)
        for column in reached.reshape(len(sources), -1).T
    ]
    return entries_from(nodes, reached.shape[1:])


def indexing_rule(graph: Graph, equation: JaxprEqn) -> Callable[..., Entries | None] | None:
    operand: Any = equation.invars[0].aval if equation.invars else None
    if equation.primitive.name not in _DATA or not np.issubdtype(operand.dtype, np.floating):
        return None
    return functools.partial(_move, graph, equation)


def picks_one_row(equation: JaxprEqn) -> bool:
    """Whether it is `table[i : i + 1]`. Under `vmap`, newer JAX turns the slice into a gather."""
    if equation.primitive.name not in ("dynamic_slice", "gather"):
        return False
    table: Any = equation.invars[0].aval
    if tuple(equation.params["slice_sizes"]) != (1, *table.shape[1:]):
        return False
    if equation.primitive.name == "dynamic_slice":
        return True
    numbers, output = equation.params["dimension_numbers"], equation.outvars[0].aval
    return (
        tuple(numbers.offset_dims) == tuple(range(table.ndim))
        and output.ndim == table.ndim  # type: ignore[attr-defined]
        and numbers.start_index_map[0] == 0
        and equation.params["mode"].name in ("CLIP", "PROMISE_IN_BOUNDS")
    )
