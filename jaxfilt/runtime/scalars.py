"""Passes Python floats to a kernel as arguments, so that a new value compiles nothing."""

import contextvars
import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import Literal

from jaxfilt.errors import InputError
from jaxfilt.runtime.compiler.backend import float64_is_on
from jaxfilt.runtime.compiler.jaxprs import equations_within
from jaxfilt.runtime.tracers import under_jit
from jaxfilt.runtime.type_tests import asks_for_types

P = ParamSpec("P")
T = TypeVar("T")

_MOST_FLOATS = 100  # more are a table that was written out
_MOST_ATTEMPTS = 12
_CLOSE = 1e-3  # a sum of numbers this near or this unequal keeps only four digits in float32
_RANGE = 1e18  # its square still fits float32

_CANCELLING = frozenset(["add", "sub", "pow", "log"])
_ROUNDING = frozenset(["floor", "ceil", "round", "rem"])  # the last digit can decide these


@dataclasses.dataclass
class _Knowledge:
    """What earlier calls with one kind of model have shown."""

    in_python: frozenset[int] = frozenset()  # the places of the floats that cannot be traced
    arithmetic: set[str] = dataclasses.field(default_factory=set)  # on floats alone


# By a hash, which keeps no model alive. A collision costs only a trace.
_knowledge: dict[int, _Knowledge] = {}
_arithmetic: contextvars.ContextVar[set[str] | None] = contextvars.ContextVar("seen", default=None)


def note_arithmetic(jaxpr: Any) -> None:
    """Tells the call in progress what its trace does with floats alone, as Python would have."""
    if (seen := _arithmetic.get()) is None:
        return
    for equation in equations_within(jaxpr):
        avals: list[Any] = [x.aval for x in equation.invars if not isinstance(x, Literal)]
        if avals and all(getattr(x, "weak_type", False) and not x.shape for x in avals):
            literals = (x.aval for x in equation.invars if isinstance(x, Literal))
            if all(x.dtype.kind == "f" for x in avals) and all(x.weak_type for x in literals):  # type: ignore[attr-defined]
                whole = equation.params.get("new_dtype", np.dtype(float)).kind == "i"
                seen.add("floor" if whole else equation.primitive.name)


def _candidates(tree: Any, leaves: list[Any]) -> list[int]:
    """The places of the floats that an argument may stand for."""
    # The unroller folds zeros, and the ones of a matrix that is written as lists.
    places = [i for i, x in enumerate(leaves) if type(x) is float and x != 0]
    if not places or len(places) > _MOST_FLOATS or asks_for_types(tree):
        return []
    parts = jax.tree.leaves(tree, is_leaf=lambda node: type(node) is list)
    listed = [type(part) is list for part in parts for _ in jax.tree.leaves(part)]
    return [i for i in places if not (listed[i] and leaves[i] == 1)]


def _accurate(places: list[int], leaves: list[Any], arithmetic: set[str]) -> list[int]:
    """Those on which a kernel's arithmetic is as good as Python's, which is in float64."""
    if float64_is_on():
        return places
    if arithmetic & _ROUNDING:
        return []
    sizes = np.abs([leaves[i] for i in places])
    delicate = ~((sizes > 1 / _RANGE) & (sizes < _RANGE))
    if arithmetic & _CANCELLING:  # as in 1 - x, x - y or 1 - x / y
        with np.errstate(all="ignore"):
            ratios = np.abs(np.log(sizes[:, None] / np.append(sizes, 1)))
        delicate |= np.any(((ratios > 0) & (ratios < _CLOSE)) | (ratios > -np.log(_CLOSE)), 1)
    return [i for i, keep in zip(places, delicate, strict=True) if not keep]


def _choices(known: frozenset[int], places: list[int]) -> Iterator[frozenset[int]]:
    """Sets of floats to leave in Python, from the fewest up, but never all."""
    free = [i for i in places if i not in known]
    for count in range(len(free)):
        yield from map(known.union, itertools.combinations(free, count))


def _attempt(function: Callable[..., T], arguments: Any, places: list[int], known: _Knowledge) -> T:
    """With as many of the floats traced as the function allows."""
    leaves, structure = jax.tree.flatten(arguments)
    for in_python in itertools.islice(_choices(known.in_python, places), _MOST_ATTEMPTS):
        traced = jax.device_put({i: leaves[i] for i in places if i not in in_python})
        args, kwargs = jax.tree.unflatten(structure, (dict(enumerate(leaves)) | traced).values())
        token = _arithmetic.set(known.arithmetic)
        try:
            result = function(*args, **kwargs)
        except InputError:
            break
        except Exception:  # a fault that has another cause shows again below
            continue
        finally:
            _arithmetic.reset(token)
        known.in_python = in_python
        return result
    result = function(*arguments[0], **arguments[1])
    known.in_python = known.in_python.union(places)
    return result


def _call(function: Callable[..., T], arguments: tuple[Any, dict[str, Any]]) -> T:
    leaves, structure = jax.tree.flatten(arguments)
    places = _candidates(arguments, leaves)
    if not places or under_jit():  # there, they are constants of the caller's kernel in any case
        return function(*arguments[0], **arguments[1])
    others = (x for x in leaves if not eqx.is_array_like(x) and isinstance(x, Hashable))
    known = _knowledge.setdefault(hash((function, structure, *others)), _Knowledge())
    while True:  # a first trace may show arithmetic that rules some of them out
        places = _accurate(places, leaves, known.arithmetic)
        result = _attempt(function, arguments, places, known)
        if places == _accurate(places, leaves, known.arithmetic):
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
