"""Runs a function of one voxel, or a filter, on a batch."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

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
from jaxfilt.runtime.backend import profile
from jaxfilt.runtime.chunks import Chunk, map_chunks
from jaxfilt.runtime.scalars import with_traced_floats
from jaxfilt.runtime.tiles import map_tiles, voxel_count

T = TypeVar("T")

_TILES_IN_CHUNK = 256


@with_traced_floats
def map_voxels(function: Callable[..., T], *voxels: Any) -> T:
    """Like `jax.vmap(function)(*voxels)`, in cache-sized tiles spread over all local devices.

    Give what all voxels share to `equinox.Partial(function, shared)`. Its arrays are then
    arguments and not constants, and a second call does not compile again. Masked entries
    reach the function as NaN.
    """
    voxels = jax.tree.map(masked_as_nan, voxels)
    chunk = _TILES_IN_CHUNK * profile().tile * jax.local_device_count()
    if jax.default_backend() == "cpu" and voxel_count(voxels) > 2 * chunk:
        # Padding and sharding a large batch as a whole takes longer than filtering it.
        # Traced values cannot leave JAX, and are found out when the first chunk is collected.
        with contextlib.suppress(jax.errors.TracerArrayConversionError):
            results = map_chunks(function, Chunk(chunk), *jax.tree.map(np.asarray, voxels))
            return jax.device_put(results, may_alias=True)
    return map_tiles(function, *voxels)


def _one_series(
    filter: Filter, model: Any, inputs: Any, history: Any, total: bool, series: Any, after: Any
) -> Solution:
    return run_filter(
        filter, model, series, inputs, history=history, log_likelihood=total, after=after
    )


def run_batch(
    filter: Filter[Model, State],
    model: Model,
    observations: Float[ArrayLike, "voxels frames *m"],
    inputs: Any = None,
    *,
    history: bool | Callable[[State], Any] = False,
    log_likelihood: bool = True,
    after: Solution[State] | None = None,
) -> Solution[State]:
    """`run_filter` for many series that share a model and inputs. Results lead with voxels."""
    check_run(filter, model)
    if isinstance(observations, list | tuple):
        observations = jnp.asarray(masked_as_nan(observations))
    if np.ndim(observations) not in (2, 3):
        raise ValueError(
            f"Observations have shape {np.shape(observations)}, but a batch is (voxels, frames) "
            "or (voxels, frames, entries)."
        )
    inputs = as_inputs(inputs, np.shape(observations)[1])
    one = eqx.Partial(_one_series, filter, model, inputs, history, log_likelihood)
    return map_voxels(one, observations, None if after is None else without_history(after))
