"""Lets the series of a batch share one covariance, where the model is linear.

That covariance depends on which entries were measured, but not on their values. If all series have
the same gaps, the filter gets those as one array, and whatever follows from it is computed once.
"""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfilt.core.driver import Filter, Observation, StepInfo
from jaxfilt.runtime.compiler.jaxprs import inputs_used
from jaxfilt.runtime.kernels import Outline, split_arrays
from jaxfilt.runtime.mapped import pieces
from jaxfilt.runtime.unroll import ARRAY_FORM, tracing_for


class _WithGaps(Observation):
    """An observation whose gaps are known apart from its value."""

    _known: Array | None = None  # a copy, whose value may have been changed, does not have it

    def __new__(cls, value: Array, inputs: Any, measured: Array | None = None) -> "_WithGaps":
        observation = super().__new__(cls, value, inputs)
        observation._known = measured
        return observation

    @property
    def measured(self) -> Bool[Array, " m"]:
        return super().measured if self._known is None else self._known


class WithGaps(Filter):
    """A filter whose inputs are the model's, and which entries of the frame were measured."""

    filter: Filter

    def init(self, model: Any) -> Any:
        return self.filter.init(model)

    def step(self, model: Any, state: Any, observation: Observation) -> tuple[Any, StepInfo]:
        return self.filter.step(model, state, _WithGaps(observation.value, *observation.inputs))

    def status(self, state: Any) -> Int[Array, ""]:
        return self.filter.status(state)


class Survey(NamedTuple):
    entries: float  # of a series' state
    shares_covariance: bool


def survey(filter: Filter, model: Any, inputs: Any, shape: tuple[int, ...]) -> Survey:
    """From a trace of one step, made once for each kind of model. `shape` is that of a series."""
    if not (isinstance(filter, Filter) and all(shape)):
        return Survey(math.inf, False)
    arrays, outline = split_arrays((filter, model, inputs))
    kinds = tuple(map(jax.typeof, arrays))
    return _survey(outline, kinds, shape[1:] or (1,), jax.dtypes.canonicalize_dtype(float))


@functools.lru_cache(256)
def _survey(outline: Outline, kinds: Any, frame: tuple[int, ...], _: Any) -> Survey:
    def covariance_after(arrays: Any, value: Array, measured: Array) -> Any:
        filter, model, inputs = outline.filled(arrays)
        inputs, state = jax.tree.map(lambda x: x[0], inputs), filter.init(model)
        sizes.append(sum(np.size(leaf) for leaf in jax.tree.leaves(state)))
        mean = jax.tree.map(lambda x: x + value[0].astype(x.dtype), state.mean)
        state = eqx.tree_at(lambda state: state.mean, state, mean)
        return filter.step(model, state, _WithGaps(value, inputs, measured))[0].covariance

    sizes: list[int] = []
    arrays = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in kinds]
    frames = (jax.ShapeDtypeStruct(frame, jnp.result_type(kind)) for kind in (float, bool))
    try:
        with tracing_for(ARRAY_FORM):
            traced = jax.make_jaxpr(covariance_after)(arrays, *frames)
    except Exception:  # the state has no such fields, or the run will name what is wrong
        return Survey(sizes[0] if sizes else math.inf, False)
    return Survey(sizes[0], not inputs_used(traced)[-2])


def common_gaps(
    observations: Float[np.ndarray, "voxels frames *m"],
) -> Bool[np.ndarray, "frames m"] | None:
    """Which entries were measured, if all series agree in that."""
    measured = observations[0] == observations[0]
    if measured.all():
        agree = not np.isnan(observations.min())
    else:
        agree = all(np.all((x == x) == measured) for x in pieces(observations))
    return measured.reshape(len(measured), -1) if agree else None
