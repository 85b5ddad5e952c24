"""A model's pytrees as the vectors and matrices that filters work on."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxfilt.errors import InputError


def shaped(value: Any, shape: tuple[int, ...], source: str) -> Array:
    """What a model gave. One number may come in any shape, and a plain 0 fills any."""
    array = jnp.asarray(value)
    if array.size == math.prod(shape) == 1 or (isinstance(value, int | float) and value == 0):
        return jnp.broadcast_to(array.ravel()[0], shape)
    if array.shape != shape:
        raise InputError(f"{source} has shape {array.shape}; it must be {shape}.", "model")
    return array


def is_numbers(node: Any) -> bool:
    """Whether it is an array written out: a plain list or tuple of numbers, or a list of those."""
    if type(node) not in (list, tuple) or not node:
        return False
    scalars = all(eqx.is_array_like(x) and not np.ndim(x) for x in node)
    return scalars or (type(node) is list and all(map(is_numbers, node)))


def _is_array(node: Any) -> bool:
    return eqx.is_array_like(node) or is_numbers(node)


def as_arrays(tree: Any, source: str) -> Any:
    """With arrays for leaves. A function, such as a network's activation, becomes no leaf."""

    def convert(leaf: Any) -> Any:
        if _is_array(leaf) or hasattr(leaf, "__array__"):
            return jnp.asarray(leaf)
        if callable(leaf):
            return jax.tree_util.Partial(leaf)
        raise InputError(f"{source} holds a {type(leaf).__name__}, which is no number.", "model")

    return jax.tree.map(convert, tree, is_leaf=is_numbers)


@dataclass(frozen=True)
class Layout:
    """Where each entry of a pytree lies in a vector: leaf after leaf, as `ravel_pytree` has it."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtype: Any

    @classmethod
    def of(cls, tree: Any, batch_axes: int = 0) -> "Layout":
        """That of a pytree of arrays."""
        leaves, structure = jax.tree.flatten(tree)
        shapes = tuple(x.shape[batch_axes:] for x in leaves)
        return cls(structure, shapes, jnp.result_type(*leaves, float))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def is_vector(self) -> bool:
        return jax.tree_util.treedef_is_leaf(self.structure) and len(self.shapes[0]) == 1

    def flatten(self, tree: Any) -> Float[Array, "*batch n"]:
        if self.is_vector:
            return tree
        parts = [
            x.reshape(*x.shape[: x.ndim - len(shape)], math.prod(shape))
            for x, shape in zip(jax.tree.leaves(tree), self.shapes, strict=True)
        ]
        return jnp.concatenate(parts, -1)

    def unflatten(self, vector: Float[Array, "*batch n"]) -> Any:
        if self.is_vector:
            return vector
        ends = list(itertools.accumulate(map(math.prod, self.shapes)))
        parts = zip(jnp.split(vector, ends[:-1], -1), self.shapes, strict=True)
        return self.structure.unflatten(x.reshape(x.shape[:-1] + shape) for x, shape in parts)

    def vector(self, given: Any, source: str) -> Float[Array, " n"]:
        """`flatten` for what a user gave. An error names the `source`."""
        if self.is_vector and not isinstance(given, dict):
            return shaped(given, (self.size,), source).astype(self.dtype)
        leaves, structure = jax.tree.flatten_with_path(as_arrays(given, source))
        if structure != self.structure:
            raise InputError(
                f"{source} has the structure {structure}; it must be {self.structure}.", "model"
            )
        parts = [
            shaped(x, shape, f"{source}{_place(path)}").astype(self.dtype).ravel()
            for (path, x), shape in zip(leaves, self.shapes, strict=True)
        ]
        return jnp.concatenate(parts)

    def matrix(self, given: Any, source: str) -> Float[Array, "n n"]:
        """A covariance, from a matrix or from a pytree of variances and blocks."""
        square = (self.size, self.size)
        if self.is_vector and not isinstance(given, dict):
            return shaped(given, square, source).astype(self.dtype)
        if is_numbers(given) and [np.shape(row) for row in given] == [square[1:]] * self.size:
            return jnp.asarray(given, self.dtype)
        like = self.structure.unflatten(jax.ShapeDtypeStruct(x, self.dtype) for x in self.shapes)
        return block_diag(*(x.astype(self.dtype) for x in _blocks(given, like, source, ())))


def _place(path: tuple[Any, ...]) -> str:
    return f", at {jax.tree_util.keystr(path)}," if path else ""


def _children(node: Any) -> tuple[list[tuple[Any, Any]], Any]:
    asked = itertools.count()  # the first to be asked about is the node itself
    return jax.tree.flatten_with_path(node, is_leaf=lambda _: next(asked) > 0)


def _blocks(given: Any, like: Any, source: str, path: tuple[Any, ...]) -> list[Array]:
    """The diagonal blocks of the covariance of a part of the state, whose shapes are `like`."""
    size = sum(x.size for x in jax.tree.leaves(like))
    if not size:
        return []
    is_leaf = isinstance(like, jax.ShapeDtypeStruct)
    (parts, structure), (own_parts, own_structure) = _children(given), _children(like)
    if structure == own_structure and not is_leaf:
        pairs = zip(parts, own_parts, strict=True)
        return [x for (key, a), (_, b) in pairs for x in _blocks(a, b, source, path + key)]
    if not _is_array(given):
        raise InputError(
            f"{source}{_place(path)} has the structure {structure}; it must be an array, or "
            f"follow the mean's {own_structure}.",
            "model",
        )
    array = jnp.asarray(given)
    if not array.ndim or (is_leaf and array.shape == like.shape):
        return [jnp.diag(jnp.broadcast_to(array.ravel(), size))]
    if array.shape == (size, size) or (is_leaf and array.shape == 2 * like.shape):
        return [array.reshape(size, size)]
    variances = f", variances of shape {like.shape}" if is_leaf else ""
    raise InputError(
        f"{source}{_place(path)} has shape {array.shape}; it must be one variance{variances} or "
        f"a matrix of shape {(size, size)}.",
        "model",
    )
