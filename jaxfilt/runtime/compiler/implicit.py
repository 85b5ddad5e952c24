"""Gives a result the derivatives of the equation that it solves, to any order.

`jax.custom_jvp` and `lax.custom_root` do not serve: JAX 0.10 drops their rule when it linearises a
loop, and second derivatives then come out as zero. A primitive's rule stays.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.tree import unflatten
from jaxtyping import Array

T = TypeVar("T")

# Its operands are `count` results, which it returns as they are, and then what they depend on.
_implicit = Primitive("implicit_derivative")
_implicit.multiple_results = True


def _results(*operands: Any, count: int, rule: Any) -> list[Any]:
    return list(operands[:count])


def _jvp(operands: Any, tangents: Any, *, count: int, rule: Any) -> tuple[list, list]:
    results = _implicit.bind(*operands, count=count, rule=rule)
    moves = [None if type(x) is ad.Zero else x for x in tangents[count:]]
    return results, rule(results, list(operands[count:]), moves)


def _batch(operands: Any, axes: Any, *, count: int, rule: Any) -> tuple[list, list[int]]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    results = [
        jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(operands[:count], axes, strict=False)
    ]
    batched = jax.vmap(rule, (0, list(axes[count:]), list(axes[count:])))
    return _implicit.bind(*results, *operands[count:], count=count, rule=batched), [0] * count


_implicit.def_impl(_results)
_implicit.def_abstract_eval(_results)
mlir.register_lowering(_implicit, mlir.lower_fun(_results, multiple_results=True))
ad.primitive_jvps[_implicit] = _jvp
batching.primitive_batchers[_implicit] = _batch


def with_derivative(result: T, problem: Any, tangent: Callable[[T, Any, Any], Any]) -> T:
    """`result`, whose change is `tangent(result, problem, change of the problem)`.

    `problem` is any pytree, and either change is None where there is none. `tangent` must not
    close over traced values.
    """
    results, result_tree = jax.tree.flatten(jax.lax.stop_gradient(result))
    arrays, rest = eqx.partition(problem, eqx.is_array)
    leaves, tree = jax.tree.flatten(arrays)

    def rule(results: list[Array], leaves: list[Array], moves: list[Array | None]) -> list[Array]:
        problem = eqx.combine(unflatten(tree, leaves), rest)
        change = tangent(unflatten(result_tree, results), problem, unflatten(tree, moves))
        pairs = zip(results, jax.tree.leaves(change, lambda x: x is None), strict=True)
        return [jnp.zeros_like(x) if move is None else move for x, move in pairs]

    return unflatten(result_tree, _implicit.bind(*results, *leaves, count=len(results), rule=rule))
