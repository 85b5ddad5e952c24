"""What JAX's primitives do to arrays of scalar nodes."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jaxfilt.runtime.unroll.graph import Graph, Node
from jaxfilt.runtime.unroll.indexing import indexing_rule
from jaxfilt.runtime.unroll.values import Entries, entries_from

_ELEMENTWISE = """
    abs acos acosh and asin asinh atan atan2 atanh cbrt ceil clamp copy cos cosh eq erf erfc exp
    exp2 expm1 floor ge gt integer_pow is_finite le lgamma log log1p logistic lt max min ne not
    one_minus_square or pow rem round rsqrt sign sin sinh sqrt square stop_gradient tan tanh xor
""".split()  # noqa: SIM905

_FOLDED: dict[str, Callable[..., Node]] = {
    "add": Graph.add,
    "add_any": Graph.add,
    "sub": Graph.sub,
    "mul": Graph.mul,
    "div": Graph.div,
    "neg": Graph.neg,
    "select_n": Graph.select,
}

# Enough to fold the masks behind `eye`, `diag`, `tril` and `trace`, and index arithmetic.
_ON_CONSTANTS: dict[str, Callable[..., Any]] = {
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "max": np.maximum,
    "min": np.minimum,
    "abs": np.abs,
    "is_finite": np.isfinite,
    "convert_element_type": np.asarray,
}

REDUCTIONS = {
    "reduce_sum": "add",
    "reduce_prod": "mul",
    "reduce_max": "max",
    "reduce_min": "min",
    "reduce_and": "and",
    "reduce_or": "or",
}


def _broadcast_in_dim(x: Entries, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Entries:
    lengths = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([lengths.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(x: Entries, *, start_indices: Any, limit_indices: Any, strides: Any) -> Entries:
    index: Any = (*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)
    return x[index]


def _pad(x: Entries, fill: Entries, *, padding_config: Any) -> Entries:
    for axis, (low, high, interior) in enumerate(padding_config):
        length = x.shape[axis]
        source = np.arange(-low, (length - 1) * (interior + 1) + 1 + high)
        source, between = np.divmod(source, interior + 1)
        source[(between > 0) | (source < 0) | (source >= length)] = length
        filler = np.broadcast_to(fill, (*x.shape[:axis], 1, *x.shape[axis + 1 :]))
        x = np.concatenate([x, filler], axis).take(source, axis)
    return x


REARRANGEMENTS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast_in_dim,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "pad": _pad,
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(
        range(x.ndim) if dimensions is None else dimensions
    ).reshape(new_sizes),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: x.squeeze(tuple(dimensions)),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "unstack": lambda x, axis: [x.take([i], axis).squeeze(axis) for i in range(x.shape[axis])],
}
"""Primitives that only move entries about."""


def is_elementwise(name: str) -> bool:
    return name in (*_ELEMENTWISE, *_FOLDED, "convert_element_type")


def _scalar_rule(graph: Graph, name: str, params: dict[str, Any], dtype: Any) -> Any:
    """The function of nodes for an elementwise primitive, or None for any other."""
    if name in _FOLDED:
        return functools.partial(_FOLDED[name], graph)
    if name == "convert_element_type":
        operation, params = functools.partial(lax.convert_element_type, new_dtype=dtype), {}
    elif name in _ELEMENTWISE and hasattr(lax, f"{name}_p"):
        operation = functools.partial(getattr(lax, f"{name}_p").bind, **params)
    elif name == "stop_gradient":
        operation = functools.partial(lax.stop_gradient)
    else:
        return None
    identity = (name, dtype, repr(params))

    def rule(*nodes: Node) -> Node:
        if name in _ON_CONSTANTS and all(node.constant is not None for node in nodes):
            return graph.constant(_ON_CONSTANTS[name](*(node.constant for node in nodes)), dtype)
        if name in ("and", "or") and dtype == np.bool_:
            for constant, other in (nodes, nodes[::-1]):
                if constant.constant is not None:
                    return constant if bool(constant.constant) == (name == "or") else other
        if name == "stop_gradient" and nodes[0].constant is not None:
            return nodes[0]
        if name == "convert_element_type" and nodes[0].dtype == dtype:
            return nodes[0]
        return graph.apply(operation, nodes, dtype, identity, per_lane=name == "clamp")

    return rule


def _reduce(combine: Callable[[Node, Node], Node], x: Entries, axes: tuple[int, ...]) -> Entries:
    shape = tuple(length for axis, length in enumerate(x.shape) if axis not in axes)
    rows = np.moveaxis(x, axes, range(-len(axes), 0)).reshape(math.prod(shape), -1)
    return entries_from([functools.reduce(combine, row) for row in rows], shape)


def _dot_general(graph: Graph, a: Entries, b: Entries, equation: JaxprEqn) -> Entries:
    summed, batched = equation.params["dimension_numbers"]

    def as_matrices(x: Entries, side: int) -> Entries:
        free = [axis for axis in range(x.ndim) if axis not in (*summed[side], *batched[side])]
        groups = (batched[side], free, summed[side])
        shape = [math.prod(x.shape[axis] for axis in group) for group in groups]
        return x.transpose([axis for group in groups for axis in group]).reshape(shape)

    nodes = [
        functools.reduce(graph.add, map(graph.mul, row, column))
        for rows, columns in zip(as_matrices(a, 0), as_matrices(b, 1), strict=True)
        for row in rows
        for column in columns
    ]
    output: Any = equation.outvars[0].aval
    return entries_from(nodes, output.shape)


def rule_for(graph: Graph, equation: JaxprEqn) -> Callable[..., Any] | None:
    """The function of `Entries` that stands for `equation`, or None if there is none."""
    name, params = equation.primitive.name, equation.params
    inputs: list[Any] = [variable.aval for variable in equation.invars]
    output: Any = equation.outvars[0].aval
    if name in ("mul", "dot_general") and any(aval.dtype != output.dtype for aval in inputs):
        return None
    if name == "dot_general" and output.dtype == np.bool_:
        return None
    if name in REARRANGEMENTS:
        return functools.partial(REARRANGEMENTS[name], **params)
    if name == "dot_general":
        return lambda a, b: _dot_general(graph, a, b, equation)
    if name == "iota":
        positions = np.indices(output.shape)[params["dimension"]].flat
        return lambda: entries_from(
            [graph.constant(i, output.dtype) for i in positions], output.shape
        )
    if name in REDUCTIONS:
        combine = _scalar_rule(graph, REDUCTIONS[name], {}, output.dtype)
        return lambda x: _reduce(combine, x, tuple(params["axes"]))
    scalar_rule = _scalar_rule(graph, name, params, output.dtype)
    if scalar_rule is None:
        return indexing_rule(graph, equation)
    return lambda *xs: entries_from(list(map(scalar_rule, *_flat_broadcast(xs))), output.shape)


def _flat_broadcast(arrays: tuple[Entries, ...]) -> list[Any]:
    return [array.flat for array in np.broadcast_arrays(*arrays)]
