"""Keeps batches of matrices away from LAPACK on the CPU.

JAX 0.10 splits such a batch over XLA's thread pool, and waits for it in a thread of that pool. Once
every thread waits, the process hangs. A call with one matrix starts no task, and so cannot.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.extend.core import JaxprEqn
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxfilt.runtime.compiler.implicit import with_derivative
from jaxfilt.runtime.compiler.jaxprs import equations_within

T = TypeVar("T")

_ROUTINES = frozenset(
    """cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd
    triangular_solve tridiagonal tridiagonal_solve""".split()  # noqa: SIM905
)
_product = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def lapack_calls(program: Any) -> Iterator[JaxprEqn]:
    """Those of a traced program, or of one of its equations."""
    return (x for x in equations_within(program) if x.primitive.name in _ROUTINES)


def is_batched(call: JaxprEqn) -> bool:
    return any(math.prod(getattr(x.aval, "shape", ())[:-2]) > 1 for x in call.invars)


def safe_vmap(function: Callable[..., T], in_axes: Any = 0, out_axis: int = 0) -> Callable[..., T]:
    """`jax.vmap`, or a loop where that would hand LAPACK a batch, as a user's model may.

    `in_axes` is one axis for all arguments, or an axis or None for each.
    """
    vectorised = jax.jit(jax.vmap(function, in_axes, out_axis))

    def mapped(*arguments: Any) -> T:
        if not (_on_cpu() and any(map(is_batched, lapack_calls(vectorised.trace(*arguments))))):
            return vectorised(*arguments)
        axes = in_axes if isinstance(in_axes, tuple) else (in_axes,) * len(arguments)
        moving = {
            i: _moved(arguments[i], axis, 0) for i, axis in enumerate(axes) if axis is not None
        }
        results = lax.map(lambda x: function(*(dict(enumerate(arguments)) | x).values()), moving)
        return _moved(results, 0, out_axis)

    return mapped


def _moved(arrays: T, source: int, destination: int) -> T:
    return jax.tree.map(lambda x: jnp.moveaxis(x, source, destination), arrays)


def one_by_one(routine: Callable[[Array], T]) -> Callable[[Array], T]:
    """For a LAPACK routine that is not differentiated: on the CPU, any `vmap` of it is a loop."""
    # Without the lambda, the routine's default options would be traced.
    return sequential_vmap(lambda matrix: routine(matrix)) if _on_cpu() else routine


def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower triangular root of a symmetric matrix; NaN unless that is definite."""
    root = one_by_one(lax.linalg.cholesky)(lax.stop_gradient(matrix))
    return with_derivative(root, matrix, _root_change)


def _root_change(root: Array, matrix: Array, change: Array) -> Float[Array, "n n"]:
    whitened = solve_lower(root, solve_lower(root, change).T)
    return _product(root, jnp.tril(whitened) / (1 + jnp.eye(len(root), dtype=root.dtype)))


def _substitute(lower: Array, right: Array, transposed: bool) -> Array:
    solve: Any = functools.partial(solve_triangular, lower=True, trans=int(transposed))
    if not _on_cpu():
        return solve(lower, right)
    solve = custom_vmap(solve)

    @solve.def_vmap
    def _(size: int, batched: list[bool], lower: Array, right: Array) -> tuple[Array, bool]:
        if not batched[0]:  # one matrix, with more columns to solve for
            columns = jnp.moveaxis(right, 0, 1)
            solved = solve(lower, columns.reshape(len(lower), -1))
            return jnp.moveaxis(solved.reshape(columns.shape), 1, 0), True
        right = right if batched[1] else jnp.broadcast_to(right, (size, *right.shape))
        return lax.map(lambda pair: solve(*pair), (lower, right)), True

    return solve(lower, right)


def solve_lower(lower: Float[Array, "n n"], right: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
    """lower⁻¹ right, for a lower triangular matrix."""
    return lax.custom_linear_solve(
        functools.partial(_product, jnp.tril(lower)),
        right.astype(jnp.result_type(lower, right)),
        lambda _, x: _substitute(lower, x, transposed=False),
        lambda _, x: _substitute(lower, x, transposed=True),
    )
