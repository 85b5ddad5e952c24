"""Runs a function of one voxel, or a filter, on a batch."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxfilt.core.arguments import masked_as_nan
from jaxfilt.core.driver import (
    Filter,
    Model,
    Solution,
    State,
    as_inputs,
    check_run,
    run_filter,
    without_history,
)
from jaxfilt.core.sharing import WithGaps, common_gaps, survey
from jaxfilt.runtime.chunks import Chunk, map_chunks, shared_size
from jaxfilt.runtime.compiler.backend import profile
from jaxfilt.runtime.scalars import with_traced_floats
from jaxfilt.runtime.tiles import map_tiles, voxel_count
from jaxfilt.runtime.tracers import is_traced
from jaxfilt.runtime.unroll import check_unroll

T = TypeVar("T")

_TILES_IN_CHUNK = 256
_LARGEST_PADDED_STATE = 1100  # entries: a series of 32 states costs little, and one of 200 much


def _chunk(count: int, padded: bool) -> Chunk:
    """On the CPU. Padding and sharding a large batch as a whole takes longer than filtering it."""
    if count > 2 * (size := _TILES_IN_CHUNK * profile().tile * jax.local_device_count()):
        return Chunk(size)
    return Chunk(shared_size(count) if padded else count)


def _map(function: Callable[..., T], voxels: Any, unroll: bool | None, padded: bool = False) -> T:
    """A `padded` batch is filled up to a size that others share, and so their kernel too."""
    check_unroll(unroll)
    voxels = jax.tree.map(masked_as_nan, voxels)
    chunk = _chunk(count := voxel_count(voxels), padded)
    options: Any = {"unroll": unroll, "runs": 16 ** round(math.log(max(count, chunk.size), 16))}
    if jax.default_backend() == "cpu" and chunk.size != count and _are_at_hand(voxels):
        # A traced result or a random key cannot leave JAX, and is found out with the first chunk.
        with contextlib.suppress(TypeError):
            results = map_chunks(function, chunk, *jax.tree.map(np.asarray, voxels), **options)
            return jax.device_put(results, may_alias=True)
    return map_tiles(function, *voxels, **options)


def _are_at_hand(voxels: Any) -> bool:
    local = (getattr(x, "is_fully_addressable", True) for x in jax.tree.leaves(voxels))
    return not is_traced(voxels) and all(local)


@with_traced_floats
def map_voxels(function: Callable[..., T], *voxels: Any, unroll: bool | None = None) -> T:
    """Like `jax.vmap(function)(*voxels)`, in cache-sized tiles spread over all local devices.

    Give what all voxels share to `equinox.Partial(function, shared)`. Its arrays are then
    arguments and not constants, and a second call does not compile again. Masked entries
    reach the function as NaN. `unroll` is as for `run_filter`.
    """
    return _map(function, voxels, unroll)


def _one_series(
    filter: Filter, model: Any, inputs: Any, history: Any, total: bool, series: Any, after: Any
) -> Solution:
    return run_filter(
        filter, model, series, inputs, history=history, log_likelihood=total, after=after
    )


@with_traced_floats
def _run_batch(
    filter: Filter,
    model: Any,
    series: Float[Array, "voxels frames *m"],
    inputs: Any,
    history: Any,
    log_likelihood: bool,
    after: Solution | None,
    unroll: bool | None,
) -> Solution:
    entries, linear = survey(filter, model, inputs, series.shape[1:])

    def run(measured: Any = None) -> Solution:
        how = (filter, inputs) if measured is None else (WithGaps(filter), (inputs, measured))
        one = eqx.Partial(_one_series, how[0], model, how[1], history, log_likelihood)
        return _map(one, (series, after), unroll, padded=entries <= _LARGEST_PADDED_STATE)

    if not linear or after is not None:
        return run()
    if not is_traced(series):
        return run(common_gaps(np.asarray(series)))
    measured: Array = (series == series).reshape(*series.shape[:2], -1)
    return lax.cond(jnp.all(measured == measured[0]), lambda: run(measured[0]), run)


def run_batch(
    filter: Filter[Model, State],
    model: Model,
    observations: Float[ArrayLike, "voxels frames *m"],
    inputs: Any = None,
    *,
    history: bool | Callable[[State], Any] = False,
    log_likelihood: bool = True,
    after: Solution[State] | None = None,
    unroll: bool | None = None,
) -> Solution[State]:
    """`run_filter` for many series that share a model and inputs. Results lead with voxels.

    If the model is linear and all series lack the same entries, their covariance is computed once.
    """
    check_run(filter, model)
    series = masked_as_nan(observations)
    series = jnp.asarray(series) if isinstance(series, list | tuple) else series
    if np.ndim(series) not in (2, 3):
        raise ValueError(
            f"Observations have shape {np.shape(series)}, but a batch is (voxels, frames) "
            "or (voxels, frames, entries)."
        )
    voxel_count(series)
    inputs = as_inputs(inputs, series.shape[1])
    after = None if after is None else without_history(after)
    return _run_batch(filter, model, series, inputs, history, log_likelihood, after, unroll)
