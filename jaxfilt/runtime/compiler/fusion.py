"""Identities that steer XLA's fusion, which would compute a value again wherever it is read."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def identity_primitive(name: str, on_cpu: Callable[..., Any], **options: Any) -> Primitive:
    """One with this lowering rule on the CPU. Derivatives pass through it as values do."""
    primitive = Primitive(name)
    primitive.def_impl(lambda x: x)
    primitive.def_abstract_eval(lambda x: x)
    ad.deflinear(primitive, lambda cotangent: [primitive.bind(cotangent)])
    batching.primitive_batchers[primitive] = lambda xs, axes: (primitive.bind(*xs), *axes)
    mlir.register_lowering(primitive, lambda _, value: [value])
    mlir.register_lowering(primitive, on_cpu, platform="cpu", **options)
    return primitive


def _through_idle_loop(value: jax.Array) -> jax.Array:
    """XLA never fuses into a loop, and cannot know that this one does not run."""
    never = lax.optimization_barrier((np.zeros((), np.int32), value))[0]
    return lax.fori_loop(0, never, lambda _, x: ~x if x.dtype == bool else -x, value)


_stored = identity_primitive("stored", mlir.lower_fun(_through_idle_loop, multiple_results=False))


def stored(value: jax.Array) -> jax.Array:
    """The value, computed once and in the order of its axes, however it is read."""
    return _stored.bind(value)


def fusion_stopper(anchor: jax.Array) -> Callable[[jax.Array], jax.Array]:
    """A cheaper `stored`, for values with several consumers.

    XLA's CPU fusion copies cheap operations without bound, but never a division. The divisor
    stays hidden until fusion is done; LLVM then sees x / 1 and drops it. `anchor` is any value
    that varies in the loop, which keeps the divisor inside it.
    """
    one, _ = lax.optimization_barrier((np.ones((), anchor.dtype), lax.stop_gradient(anchor)))
    return lambda value: lax.div(value, one)
