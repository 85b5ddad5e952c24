"""Which precision a run has while float64 is enabled.

It is float32 if the data, the first state and all arrays of the model and inputs are. Otherwise it
is float64. Whatever the model's other methods return is converted to it.
"""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfilt.runtime.compiler.backend import float64_is_on

T = TypeVar("T")


def _is_float(leaf: Any) -> bool:
    """Whether it is an array of floats, or the shape of one."""
    return (
        hasattr(leaf, "dtype")
        and hasattr(leaf, "shape")
        and jnp.issubdtype(leaf.dtype, jnp.floating)
    )


def float_types(*trees: Any) -> set[Any]:
    """Of their arrays. A Python float has none, even when it is traced."""
    arrays = filter(_is_float, jax.tree.leaves(trees))
    return {np.dtype(x.dtype) for x in arrays if not _is_weak(x)}


def _is_weak(array: Any) -> bool:
    return not array.shape and getattr(array, "weak_type", False)


def all_float32(*trees: Any) -> bool:
    return float_types(*trees) == {np.dtype(np.float32)}


def in_precision(tree: T, dtype: Any) -> T:
    return jax.tree.map(lambda x: x.astype(dtype) if _is_float(x) else x, tree)


class _InPrecision(eqx.Module):
    """A filter whose states and log-likelihoods all have one precision."""

    filter: Any
    dtype: Any = eqx.field(static=True)

    def init(self, model: Any) -> Any:
        return in_precision(self.filter.init(model), self.dtype)

    def step(self, model: Any, state: Any, observation: Any) -> Any:
        return in_precision(self.filter.step(model, state, observation), self.dtype)

    def status(self, state: Any) -> Any:
        return self.filter.status(state)


def in_one_precision(
    filter: Any, model: Any, frames: jax.Array, inputs: Any, after: Any = None
) -> tuple[Any, Any, jax.Array, Any]:
    """The filter, model, frames and earlier run, such that a step keeps its state's precision."""
    if not float64_is_on():
        return filter, model, frames, after
    state = eqx.filter_eval_shape(filter.init, model) if after is None else after.state
    if not all_float32(state):
        return filter, model, frames.astype(float), after
    if all_float32(model, frames, inputs):
        return _InPrecision(filter, np.float32), model, frames, after
    return _InPrecision(filter, np.float64), *in_precision((model, frames, after), np.float64)
