"""Linear maps that are too large to store as dense matrices, and their products."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfilt.core.arguments import floats
from jaxfilt.core.numerics.linalg import matmul
from jaxfilt.core.operators.sparse import SparseRows, sparse_product
from jaxfilt.errors import InputError
from jaxfilt.runtime.kernels import kernel

Shape = tuple[int, ...]


class LinearOperator(eqx.Module):
    """A differentiable linear map between arrays. `a @ b` composes, and `a.T` is the adjoint.

    A subclass writes `forward` and `backward`, whose arrays have one more axis, last, for
    independent vectors: there they fill the vector lanes. Its first two fields are the shapes.

    An operator is both a pytree and a function, so `jax.jit` takes it as either. Like a function,
    it equals only itself; `equinox.tree_equal` compares values.
    """

    input_shape: Shape = eqx.field(static=True)
    output_shape: Shape = eqx.field(static=True)

    # JAX looks compiled functions up by these. Arrays have no hash, and tracers no equality.
    __hash__ = object.__hash__

    def __eq__(self, other: object) -> bool:
        return self is other

    @abc.abstractmethod
    def forward(self, x: Float[Array, "*input lanes"]) -> Float[Array, "*output lanes"]:
        """The map."""

    @abc.abstractmethod
    def backward(self, y: Float[Array, "*output lanes"]) -> Float[Array, "*input lanes"]:
        """Its adjoint."""

    def __call__(self, x: Float[ArrayLike, "*stack_then_input"]) -> Float[Array, "..."]:
        """Apply the map. Leading axes, such as a stack of slices, are kept."""
        x = x if isinstance(x, jax.Array) else floats(x)
        stack = x.shape[: max(x.ndim - len(self.input_shape), 0)]
        if x.shape[len(stack) :] != self.input_shape:
            raise InputError(f"The operator takes shape {self.input_shape}, but got {x.shape}.")
        return _apply(self, x, stack)

    @property
    def T(self) -> "LinearOperator":
        return _Adjoint(self.output_shape, self.input_shape, self)

    def __matmul__(self, first: "LinearOperator") -> "LinearOperator":
        if not isinstance(first, LinearOperator):
            raise TypeError("@ composes two operators. To apply one, call it: operator(x).")
        if first.output_shape != self.input_shape:
            raise InputError(
                f"An operator that gives shape {first.output_shape} cannot feed one that takes "
                f"{self.input_shape}."
            )
        return _Product(first.input_shape, self.output_shape, self, first)


@kernel
def _apply(operator: LinearOperator, x: Float[ArrayLike, "..."], stack: Shape) -> Array:
    x = jnp.asarray(x, float).reshape(math.prod(stack), *operator.input_shape)
    mapped = jnp.moveaxis(operator.forward(jnp.moveaxis(x, 0, -1)), -1, 0)
    return mapped.reshape(*stack, *operator.output_shape)


class _Adjoint(LinearOperator):
    original: LinearOperator

    def forward(self, x: Array) -> Array:
        return self.original.backward(x)

    def backward(self, y: Array) -> Array:
        return self.original.forward(y)


class _Product(LinearOperator):
    second: LinearOperator
    first: LinearOperator

    def forward(self, x: Array) -> Array:
        return self.second.forward(self.first.forward(x))

    def backward(self, y: Array) -> Array:
        return self.first.backward(self.second.backward(y))


class Diagonal(LinearOperator):
    """Multiplies each entry by its weight.

    Args:
        weights: Broadcast to `shape`.
        shape: Of what it acts on; that of the weights by default.
    """

    weights: Float[Array, "..."]

    def __init__(self, weights: Float[ArrayLike, "..."], shape: Shape | None = None) -> None:
        self.weights = jnp.asarray(weights, float)
        own = self.weights.shape
        self.input_shape = self.output_shape = own if shape is None else tuple(shape)
        if not broadcasts(own, self.input_shape):
            raise InputError(f"Weights of shape {own} do not broadcast to {shape}.")

    def forward(self, x: Array) -> Array:
        return self.weights[..., None] * x

    def backward(self, y: Array) -> Array:
        return self.forward(y)


def broadcasts(shape: Shape, target: Shape) -> bool:
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in pairs)


class Matrix(LinearOperator):
    """A dense array or a SciPy sparse matrix as an operator. Gradients reach only a dense one.

    Args:
        matrix: Acts on flattened arrays, in C order.
        input_shape: What its columns stand for, such as an image; a vector by default.
        output_shape: What its rows stand for, such as a sinogram; a vector by default.
    """

    entries: Float[Array, "m n"] | tuple[SparseRows, SparseRows]

    def __init__(
        self, matrix: Any, input_shape: Shape | None = None, output_shape: Shape | None = None
    ) -> None:
        shape = np.shape(matrix)
        self.output_shape = shape[:1] if output_shape is None else tuple(map(int, output_shape))
        self.input_shape = shape[1:] if input_shape is None else tuple(map(int, input_shape))
        if shape != (math.prod(self.output_shape), math.prod(self.input_shape)):
            raise InputError(
                f"A matrix of shape {shape} does not map {self.input_shape} to "
                f"{self.output_shape}. It needs a row for each output and a column for each input."
            )
        if hasattr(matrix, "tocsr"):
            self.entries = SparseRows.of(matrix), SparseRows.of(matrix.T)
        else:
            self.entries = jnp.asarray(matrix, float)

    def _times(self, x: Array, transposed: bool, shape: Shape) -> Array:
        flat = x.reshape(math.prod(x.shape[:-1]), x.shape[-1])
        if isinstance(self.entries, tuple):
            product = sparse_product(self.entries[::-1] if transposed else self.entries, flat)
        else:
            product = matmul(self.entries.T if transposed else self.entries, flat)
        return product.reshape(*shape, x.shape[-1])

    def forward(self, x: Array) -> Array:
        return self._times(x, False, self.output_shape)

    def backward(self, y: Array) -> Array:
        return self._times(y, True, self.input_shape)


def as_operator(
    matrix: Any, input_shape: Shape | None = None, output_shape: Shape | None = None
) -> LinearOperator:
    """An operator as it is, or a matrix as one, with whichever shapes are required."""
    if not isinstance(matrix, LinearOperator):
        return Matrix(matrix, input_shape, output_shape)
    for own, wanted in ((matrix.input_shape, input_shape), (matrix.output_shape, output_shape)):
        if wanted not in (None, own):
            raise InputError(f"An operator works on shape {own} where {wanted} is needed.")
    return matrix
