"""Passes Python floats to a kernel as arguments, so that a new value compiles nothing."""

import functools
import itertools
import types
from collections.abc import Callable, Hashable, Iterator
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxfilt.errors import InputError
from jaxfilt.runtime.tracers import under_jit

P = ParamSpec("P")
T = TypeVar("T")

_MOST_FLOATS = 100  # more are a table that was written out
_MOST_ATTEMPTS = 12
_CLOSE = 1e-3  # the difference of two such numbers keeps only four digits in float32
_RANGE = 1e18  # its square still fits float32

# The floats that had to stay in Python, by their places. A hash keeps no model alive, and a
# collision costs only a trace.
_needed_in_python: dict[int, frozenset[int]] = {}


def _names_in(code: types.CodeType) -> set[str]:
    inner = (_names_in(x) for x in code.co_consts if isinstance(x, types.CodeType))
    return set(code.co_names).union(*inner)


def _is_own(function: types.FunctionType) -> bool:
    return (function.__module__ or "").partition(".")[0] in ("jaxfilt", "equinox", "jax")


def _tests_for_float(function: Any) -> bool:
    function = getattr(function, "fget", function)
    if not isinstance(function, types.FunctionType) or _is_own(function):
        return False
    names = _names_in(function.__code__)
    asks = names & {"isinstance", "type"} and names & {"float", "Real", "Number"}
    return bool(asks) or "isscalar" in names


@functools.lru_cache(1024)
def _has_method_that_tests_for_float(kind: type) -> bool:
    names = (name for name in dir(kind) if name == "__call__" or not name.startswith("__"))
    return any(_tests_for_float(getattr(kind, name, None)) for name in names)


def _asks_for_types(tree: Any) -> bool:
    """With `isinstance(x, float)` in a method, a tracer would take the other branch unnoticed."""
    nodes: list[Any] = []

    def visit(node: Any) -> bool:
        nodes.append(node)
        return False

    jax.tree.leaves(tree, is_leaf=visit)
    kinds: set[Any] = {type(node) for node in nodes if not eqx.is_array_like(node)}
    return any(map(_has_method_that_tests_for_float, kinds)) or any(map(_tests_for_float, nodes))


def _candidates(tree: Any, leaves: list[Any]) -> list[int]:
    """The places of the floats that an argument stands for as well as a constant does."""
    # The unroller folds zeros, and the ones of a matrix that is written as lists.
    places = [i for i, x in enumerate(leaves) if type(x) is float and x != 0]
    if not places or len(places) > _MOST_FLOATS or _asks_for_types(tree):
        return []
    parts = jax.tree.leaves(tree, is_leaf=lambda node: type(node) is list)
    listed = [type(part) is list for part in parts for _ in jax.tree.leaves(part)]
    places = [i for i in places if not (listed[i] and leaves[i] == 1)]
    if jax.dtypes.canonicalize_dtype(float) == np.float64:
        return places
    # Python works out 1 - x, or x - y, in float64. A kernel would lose that to rounding.
    sizes = np.abs([leaves[i] for i in places])
    with np.errstate(invalid="ignore"):
        gaps = np.abs(sizes[:, None] - np.append(sizes, 1))
        delicate = np.any((gaps > 0) & (gaps < _CLOSE * sizes[:, None]), 1)
    delicate |= (sizes < 1 / _RANGE) | (sizes > _RANGE)
    return [i for i, keep in zip(places, delicate, strict=True) if not keep]


def _choices(known: frozenset[int], places: list[int]) -> Iterator[frozenset[int]]:
    """Sets of floats to leave in Python, from the fewest up, but never all."""
    free = [i for i in places if i not in known]
    for count in range(len(free)):
        yield from map(known.union, itertools.combinations(free, count))


def _call(function: Callable[..., T], arguments: tuple[Any, dict[str, Any]]) -> T:
    leaves, structure = jax.tree.flatten(arguments)
    places = _candidates(arguments, leaves)
    if not places or under_jit():  # there, they are constants of the caller's kernel in any case
        return function(*arguments[0], **arguments[1])
    others = (x for x in leaves if not eqx.is_array_like(x) and isinstance(x, Hashable))
    key = hash((function, structure, *others))
    known = _needed_in_python.get(key, frozenset())
    for in_python in itertools.islice(_choices(known, places), _MOST_ATTEMPTS):
        traced = jax.device_put({i: leaves[i] for i in places if i not in in_python})
        args, kwargs = jax.tree.unflatten(structure, (dict(enumerate(leaves)) | traced).values())
        try:
            result = function(*args, **kwargs)
        except InputError:
            break
        except Exception:  # a fault that has another cause shows again below
            continue
        if in_python:
            _needed_in_python[key] = in_python
        return result
    result = function(*arguments[0], **arguments[1])
    _needed_in_python[key] = known.union(places)
    return result


def with_traced_floats(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, given the Python floats in its arguments as weakly typed arrays.

    A model may need a float's value, for an `if` or for `math.exp`. Its trace then fails, and that
    float stays a constant of the kernel, in later calls too.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return _call(function, (args, kwargs))

    return call
