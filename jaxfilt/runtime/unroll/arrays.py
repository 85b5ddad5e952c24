"""What JAX's primitives do to whole arrays that have the lanes as an extra, last axis.

`vmap` would move the lanes to the front, where a small matrix leaves the vector registers empty.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxfilt.runtime.compiler.fusion import stored
from jaxfilt.runtime.compiler.jaxprs import bind, equations_within
from jaxfilt.runtime.unroll.rules import REDUCTIONS, is_elementwise

# Sums of up to this many terms are written out, which keeps the lanes in the innermost loop.
_MOST_TERMS = 32
_FEWEST_LIBRARY_TERMS = 8
_MANY_LANES = 256
_SMALLEST_STORED_PRODUCT = 512  # in multiplications

# Their axes are counted from the front, so the lanes simply ride along.
_AS_THEY_ARE = frozenset(
    ["concatenate", "cumprod", "cumsum", "rev", "split", "squeeze", "stack", "unstack"]
)

Rule = Callable[..., Any]
"""A function of arrays that all end in an axis of lanes, which is 1 long if they are shared."""


def _filled(arrays: tuple[Array, ...], shape: tuple[int, ...] | None = None) -> list[Array]:
    """With all lanes, and in one shape if that is given."""
    lanes = max(x.shape[-1] for x in arrays)
    return [
        jnp.broadcast_to(x, (*(x.shape[:-1] if shape is None else shape), lanes)) for x in arrays
    ]


def _reduce(equation: JaxprEqn, x: Array) -> Any:
    axes, output = equation.params["axes"], equation.outvars[0].aval
    name = REDUCTIONS[equation.primitive.name]
    combine = getattr(lax, f"bitwise_{name}" if name in ("and", "or") else name)
    if not all(0 < x.shape[axis] <= _MOST_TERMS for axis in axes):
        return bind(equation, [x])
    terms = 1
    for axis in axes:
        if (terms := terms * x.shape[axis]) > _MOST_TERMS:  # fused, the sums would multiply out
            x, terms = stored(x), x.shape[axis]
        x = functools.reduce(combine, lax.split(x, [1] * x.shape[axis], axis))
    return x.reshape(*output.shape, x.shape[-1])  # type: ignore[attr-defined]


def _terms(product: JaxprEqn) -> int:
    left: Any = product.invars[0].aval
    return math.prod(left.shape[axis] for axis in product.params["dimension_numbers"][0][0])


def _uses_library(product: JaxprEqn, has_lanes: Sequence[bool]) -> bool:
    """It is the faster on large matrices, but ends a loop's kernel, and wants the lanes first."""
    if all(has_lanes):
        return _terms(product) > 2 * _MOST_TERMS
    longest = max(product.outvars[0].aval.shape, default=1)  # type: ignore[attr-defined]
    wide = longest > _MOST_TERMS and _terms(product) >= _FEWEST_LIBRARY_TERMS
    return _terms(product) > _MOST_TERMS or wide


def _is_large(product: JaxprEqn) -> bool:
    size = product.outvars[0].aval.size  # type: ignore[attr-defined]
    return _terms(product) > 1 and _terms(product) * size >= _SMALLEST_STORED_PRODUCT


def _written_out(a: Array, b: Array) -> Array:
    """Products of all rows, each (batch, rows, terms, lanes). A row of `a` stays in registers."""
    a = lax.reshape(a, (*a.shape[:2], 1, *a.shape[2:]))
    b = lax.reshape(b, (len(b), 1, *b.shape[1:]))
    terms = zip(*(lax.split(x, [1] * x.shape[3], 3) for x in (a, b)), strict=True)
    return lax.squeeze(functools.reduce(lax.add, itertools.starmap(lax.mul, terms)), [3])


def _by_library(a: Array, b: Array, precision: Any) -> Array:
    left, right = ("l" if x.shape[-1] > 1 else "" for x in (a, b))
    operands = (x if x.shape[-1] > 1 else x[..., 0] for x in (a, b))
    return jnp.einsum(f"bik{left},bjk{right}->bij{left or right}", *operands, precision=precision)


def _product(equation: JaxprEqn, library: bool, a: Array, b: Array) -> Array:
    summed, batched = equation.params["dimension_numbers"]
    output: Any = equation.outvars[0].aval

    def as_rows(x: Array, side: int) -> Array:
        free = [axis for axis in range(x.ndim - 1) if axis not in (*summed[side], *batched[side])]
        groups = (batched[side], free, summed[side], [x.ndim - 1])
        shape = [math.prod(x.shape[axis] for axis in group) for group in groups]
        return x.transpose([axis for group in groups for axis in group]).reshape(shape)

    few, many = sorted((a.shape[-1], b.shape[-1]))
    # Written out, a shared matrix would take all the lanes through the cache for each of its rows.
    library |= few == 1 and _terms(equation) > _MOST_TERMS // 2 and many >= _MANY_LANES
    if library and many == 1:
        return bind(equation, [a[..., 0], b[..., 0]])[0][..., None]
    a, b = as_rows(a, 0), as_rows(b, 1)
    store = stored if _is_large(equation) else jnp.asarray
    if library:
        result = _by_library(a, b, equation.params["precision"])
    elif many == 1:  # without lanes, the rows of b take their place
        result = store(_written_out(a, b.transpose(0, 3, 2, 1)))
    elif a.shape[-1] < b.shape[-1]:
        result = store(_written_out(b, a)).transpose(0, 2, 1, 3)
    else:
        result = store(_written_out(a, b))
    return result.reshape(*output.shape, many)


def _with_params(equation: JaxprEqn, arrays: list[Any], **changes: Any) -> list[Array]:
    return bind(equation.replace(params=dict(equation.params, **changes)), arrays)


def _rearrange(equation: JaxprEqn, x: Array, *others: Array) -> Any:
    """`others` are an index or a value to pad with, and are shared."""
    p, rank, lanes = equation.params, x.ndim - 1, x.shape[-1]
    shared = [other[..., 0] for other in others]
    match equation.primitive.name:
        case "broadcast_in_dim":
            axes = (*p["broadcast_dimensions"], len(p["shape"]))
            return lax.broadcast_in_dim(x, (*p["shape"], lanes), axes)
        case "reshape":
            order = p["dimensions"] and (*p["dimensions"], rank)
            return lax.reshape(x, (*p["new_sizes"], lanes), order or None)
        case "transpose":
            return lax.transpose(x, (*p["permutation"], rank))
        case "slice":
            strides = p["strides"] and (*p["strides"], 1)
            limits = (*p["start_indices"], 0), (*p["limit_indices"], lanes)
            return lax.slice(x, *limits, strides or None)
        case "pad":
            return lax.pad(x, shared[0], (*p["padding_config"], (0, 0, 0)))
        case "dynamic_slice":
            starts = [*shared, np.zeros((), shared[0].dtype)]
            return _with_params(equation, [x, *starts], slice_sizes=(*p["slice_sizes"], lanes))
        case _:
            numbers, last = p["dimension_numbers"], equation.outvars[0].aval.ndim  # type: ignore[attr-defined]
            numbers = numbers._replace(offset_dims=(*numbers.offset_dims, last))
            sizes = (*p["slice_sizes"], lanes)
            return _with_params(
                equation, [x, *shared], dimension_numbers=numbers, slice_sizes=sizes
            )


_REARRANGED = frozenset(
    ["broadcast_in_dim", "dynamic_slice", "gather", "pad", "reshape", "slice", "transpose"]
)
# A consumer reads through them. One that slices at a varying place is better off stored.
_FREE = _REARRANGED - {"dynamic_slice", "pad"} | {"rev", "squeeze"}


def is_plain(aval: Any) -> bool:
    return isinstance(aval.dtype, np.dtype) and aval.size > 0  # and not a random key


def array_rule(equation: JaxprEqn, has_lanes: list[bool]) -> Callable[..., list[Array]] | None:
    """The function that stands for `equation`; None if it is to be bound, or left to `vmap`."""
    name = equation.primitive.name
    avals: list[Any] = [x.aval for x in (*equation.invars, *equation.outvars)]
    if not all(hasattr(aval, "dtype") and is_plain(aval) for aval in avals):
        return None
    rule: Rule
    dtype = avals[0].dtype if len({aval.dtype for aval in avals}) == 1 else None
    wide = dtype is not None and dtype.itemsize >= 4  # XLA sums narrower types in a wider one
    if name == "dot_general" and wide:
        rule = functools.partial(_product, equation, _uses_library(equation, has_lanes))
    elif name in REDUCTIONS and (wide or dtype == np.bool_):
        rule = functools.partial(_reduce, equation)
    elif not any(has_lanes):
        return None
    elif is_elementwise(name):
        rule = lambda *xs: bind(equation, _filled(xs, avals[-1].shape))  # noqa: E731
    elif name in _AS_THEY_ARE:
        rule = lambda *xs: bind(equation, _filled(xs))  # noqa: E731
    elif name in _REARRANGED and not any(has_lanes[1:]):
        rule = functools.partial(_rearrange, equation)
    else:
        return None

    def apply(*arrays: Any) -> list[Array]:
        pairs = zip(arrays, has_lanes, strict=True)
        result = rule(*(x if lanes else lax.expand_dims(x, [x.ndim]) for x, lanes in pairs))
        results = result if isinstance(result, list) else [result]
        return results if any(has_lanes) else [lax.squeeze(x, [-1]) for x in results]

    return apply


class Effort(NamedTuple):
    """The fields of a `Node` that say what it costs."""

    work: float
    reads: float
    is_stored: bool = False


def effort_of(equation: JaxprEqn, has_lanes: Sequence[bool]) -> Effort:
    """Of an equation that has a rule."""
    name, size = equation.primitive.name, equation.outvars[0].aval.size  # type: ignore[attr-defined]
    inputs: list[Any] = [x.aval for x in equation.invars]
    if name == "dot_general" and _uses_library(equation, has_lanes):
        return Effort(2 * _terms(equation), 1, is_stored=True)
    # Each term of a written-out sum would get a copy of the code for its argument.
    if name == "dot_general":
        return Effort(2 * _terms(equation), _MOST_TERMS, _is_large(equation))
    if name in REDUCTIONS:
        return Effort(inputs[0].size / size, _MOST_TERMS)
    smallest = min((aval.size for aval in inputs if aval.ndim), default=size)
    repeats = name == "broadcast_in_dim" or is_elementwise(name)
    return Effort(name not in _FREE, size / smallest if repeats else 1)


def arithmetic(closed_jaxpr: Any) -> float:
    """The operations of a traced function; infinite if it has any without a rule here."""
    total = 0.0
    for equation in equations_within(closed_jaxpr):
        has_lanes = [k == 0 for k in range(len(equation.invars))]
        if array_rule(equation, has_lanes):
            size = sum(x.aval.size for x in equation.outvars)  # type: ignore[attr-defined]
            total += effort_of(equation, has_lanes).work * size
        elif equation.primitive.name not in ("jit", "custom_jvp_call", "iota"):
            return math.inf
    return total
