"""Finds user code that asks for a value's type, where a tracer would take the other branch."""

import contextlib
import functools
import types
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax

_TESTS = frozenset(
    [
        "__class__",
        "getattr",
        "hasattr",
        "is_array",
        "is_inexact_array",
        "isinstance",
        "isscalar",
        "type",
    ]
)
_TRUSTED = ("builtins", "diffrax", "equinox", "jax", "jaxfilt", "math", "numpy", "optax", "scipy")


def _is_trusted(module: Any) -> bool:
    return str(module).partition(".")[0] in _TRUSTED


def _names_in(code: types.CodeType) -> set[str]:
    inner = (_names_in(x) for x in code.co_consts if isinstance(x, types.CodeType))
    return set(code.co_names).union(*inner)


def _referred_to(function: types.FunctionType, names: set[str]) -> Iterator[Any]:
    for value in map(function.__globals__.get, names):
        if isinstance(value, types.ModuleType) and not _is_trusted(value.__name__):
            yield from map(vars(value).get, names)
        yield value
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # it is still empty
            yield cell.cell_contents


def _unwrapped(value: Any) -> Any:
    if isinstance(value, property):
        return value.fget
    if isinstance(value, functools.partial | functools.cached_property):
        return value.func
    return (
        value.__func__
        if isinstance(value, staticmethod | classmethod | types.MethodType)
        else value
    )


@functools.lru_cache(1024)
def _reaches_a_test(start: Any) -> bool:
    """From a class or a function, through the functions and classes that it names."""
    seen, pending = set(), [start]
    while pending:
        value = _unwrapped(pending.pop())
        if not isinstance(value, type | types.FunctionType) or value in seen:
            continue
        seen.add(value)
        if isinstance(value, type):
            own = (base for base in value.__mro__ if not _is_trusted(base.__module__))
            members = (item for base in own for item in vars(base).items())
            pending += [x for name, x in members if name == "__call__" or name[:2] != "__"]
        elif not _is_trusted(value.__module__):
            if (names := _names_in(value.__code__)) & _TESTS:
                return True
            pending += _referred_to(value, names)
    return False


def asks_for_types(tree: Any) -> bool:
    """Whether a function in it, or a method of one of its nodes, may."""
    found: set[Any] = set()

    def visit(node: Any) -> bool:
        if not eqx.is_array_like(node):
            found.add(node if isinstance(node, types.FunctionType) else type(node))
        return False

    jax.tree.leaves(tree, is_leaf=visit)
    return any(map(_reaches_a_test, found))
