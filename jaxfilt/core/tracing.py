"""Tells values from tracers, since only values can be checked or learned from.

The light array work around a job's kernels is written once, for `xp = namespace(...)`. On values it
then runs in NumPy and compiles nothing, and on tracers it joins the traced computation.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxfilt.errors import InputError
from jaxfilt.runtime.tracers import is_traced, under_jit

T = TypeVar("T")


def namespace(*trees: Any) -> Any:
    """NumPy, unless JAX holds one of the arrays."""
    return jnp if any(isinstance(x, jax.Array) for x in jax.tree.leaves(trees)) else np


def to_host(tree: Any) -> Any:
    """Values as NumPy arrays, and tracers as they are."""
    return jax.tree.map(lambda x: x if is_traced(x) else np.asarray(x), tree)


def entry(array: Any, index: Any) -> Any:
    """`array[index]`, where either may be traced."""
    return (jnp.asarray(array) if is_traced(index) else array)[index]


def select(chosen: Any, new: Any, old: Any) -> Any:
    """`where` along the leading axes of every leaf."""
    xp = namespace(chosen, new, old)

    def leaf(new: Any, old: Any) -> Any:
        return xp.where(chosen.reshape(chosen.shape + (1,) * (new.ndim - chosen.ndim)), new, old)

    return jax.tree.map(leaf, new, old)


def safe_sqrt(x: Any) -> Any:
    """With a finite gradient at zero."""
    xp = namespace(x)
    return xp.where(x <= 0, 0, xp.sqrt(xp.where(x <= 0, 1, x)))


def repeat(count: int, step: Callable[[T], T], start: T) -> T:
    """In Python on values, and as one traced loop on JAX's arrays."""
    if namespace(start) is jnp:
        return jax.lax.fori_loop(0, count, lambda _, x: step(x), start)
    return functools.reduce(lambda x, _: step(x), range(count), start)


def along_axes(filter: Callable[[np.ndarray, int], np.ndarray], x: Any, axes: Sequence[int]) -> Any:
    """`filter(values, axis)` along each axis in turn. It is linear, and may come from SciPy."""
    for axis in axes:
        if namespace(x) is np:
            x = filter(x, axis)
        else:
            matrix = filter(np.eye(x.shape[axis]), 0).astype(x.dtype)
            product = jnp.tensordot(matrix, x, (1, axis), precision=jax.lax.Precision.HIGHEST)
            x = jnp.moveaxis(product, 0, axis)
    return x


def refuse_tracers(function: str, *arguments: Any) -> None:
    """For a call that learns its settings."""
    if is_traced(arguments) or under_jit():
        raise InputError(
            f"{function} checks its input and learns its settings on the host, which cannot be "
            f"done under jit, vmap or grad. Call it once outside, as first = {function}(...), and "
            "pass reuse=first inside.",
            "reuse",
        )


def check_reuse(reuse: Any, kind: type, function: str) -> None:
    if not isinstance(reuse, kind):
        raise InputError(
            f"reuse takes an earlier result of {function}, not a {type(reuse).__name__}.", "reuse"
        )
