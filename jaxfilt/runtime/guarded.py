"""Derivatives of a batch in which some voxels have failed.

A failed voxel's derivative is NaN, and even a zero cotangent would carry that into whatever the
voxels share. So derivatives are taken with a good voxel in its place, and then set to zero.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxfilt.runtime.chunks import take
from jaxfilt.runtime.compiler.implicit import with_derivative
from jaxfilt.runtime.kernels import kernel
from jaxfilt.runtime.tiles import map_tiles

T = TypeVar("T")
Tangent = Callable[[Any, tuple[Any, Any], tuple[Any, Any]], Any]


def without_gradient(tree: T) -> T:
    """`stop_gradient` for a pytree that also holds other things than arrays."""
    arrays, rest = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)


def _zero_unless(good: Bool[Array, "*voxels"], tree: T) -> T:
    return jax.tree.map(lambda x: jnp.where(good, x.T, 0).T, tree)


def _on_good_voxels(tangent: Tangent, result: Any, problem: Any, moves: Any) -> Any:
    shared, voxels, good = problem
    stand_in = jnp.where(good, jnp.arange(len(good)), jnp.argmax(good))
    moves = _zero_unless(jnp.any(good), moves[0]), _zero_unless(good, moves[1])
    change = tangent(take(result, stand_in), (shared, take(voxels, stand_in)), moves)
    return _zero_unless(good, change)


def with_guarded_derivative(
    result: T, shared: Any, voxels: Any, good: Bool[Array, " voxels"], tangent: Tangent
) -> T:
    """`with_derivative` for the problem `(shared, voxels)`. `tangent` sees only good voxels."""
    rule = functools.partial(_on_good_voxels, tangent)
    return with_derivative(result, (shared, voxels, good), rule)


def _float_leaves(function: Callable[..., Any], voxels: Any) -> list[Array]:
    return jax.tree.leaves(eqx.filter(map_tiles(function, *voxels), eqx.is_inexact_array))


def _by_autodiff(_: Any, problem: Any, moves: Any) -> Any:
    return eqx.filter_jvp(_float_leaves, problem, moves)[1]


@kernel
def map_guarded(function: Callable[..., T], *voxels: Any) -> T:
    """`map_tiles`, where a voxel whose result is not finite has no derivative and spoils none."""
    found = map_tiles(without_gradient(function), *without_gradient(voxels))
    floats, rest = eqx.partition(found, eqx.is_inexact_array)
    leaves, structure = jax.tree.flatten(floats)
    finite = [jnp.isfinite(x).reshape(len(x), -1).all(axis=1) for x in leaves]
    good = functools.reduce(jnp.logical_and, finite)
    leaves = with_guarded_derivative(leaves, function, voxels, good, _by_autodiff)
    return eqx.combine(jax.tree.unflatten(structure, leaves), rest)
