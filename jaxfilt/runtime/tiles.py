"""Maps a function of one voxel over vector lanes, tiles and devices."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from jaxfilt.runtime.compiler.backend import profile
from jaxfilt.runtime.compiler.lapack import safe_vmap
from jaxfilt.runtime.kernels import kernel
from jaxfilt.runtime.unroll import Cost, Rewritten, rewrite

T = TypeVar("T")

FEWEST_LANES = 16  # the widest vector register's
_SECONDS_TO_SHARD = 3e-3  # twice what handing the arguments to other devices takes
_SHARED_PART = 1 / 16  # of a tile's work that may be the same in all tiles


def voxel_count(voxels: Any) -> int:
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(voxels)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in [(), (0,)]:
        raise ValueError(f"All arrays need the same, non-empty leading axis of voxels: {shapes}.")
    return shapes[0][0]


def _tile_for(cost: Cost) -> int:
    """Small enough for the cache, unless each tile would repeat much work that all share."""
    lanes = min(profile().tile, max(profile().cached_entries / cost.widest, FEWEST_LANES))
    lanes = max(lanes, cost.shared_work / max(cost.own_work, 1) / _SHARED_PART)
    return 1 << int(math.log2(lanes))


@kernel
def map_tiles(
    function: Callable[..., T],
    *voxels: Any,
    sharded: bool = True,
    unroll: bool | None = None,
    runs: float = math.inf,
) -> T:
    """`runs` is about how many voxels the kernel will see in all, which its form depends on."""
    voxel_count(voxels)
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), voxels)
    program = rewrite(lambda function, voxel: function(*voxel), function, one, unroll, runs)
    if program is not None:
        # Not every primitive can be batched by itself. A real fault shows again below.
        with contextlib.suppress(Exception):
            return _map(program, function, voxels, sharded)
    return _map(None, function, voxels, sharded)


def _map(program: Rewritten | None, function: Callable[..., T], voxels: Any, sharded: bool) -> T:
    count = voxel_count(voxels)
    tile = min(profile().tile if program is None else _tile_for(program.cost), count)
    tiles = -(-count // tile)
    if tile > profile().tile:  # equal parts, as a last tile could be mostly padding
        tile = min(-(-count // (tiles * FEWEST_LANES)) * FEWEST_LANES, count)
    sharded &= program is None or program.cost.seconds_to_run(count) > _SECONDS_TO_SHARD
    rounds = -(-tiles // (jax.local_device_count() if sharded else 1))
    devices = jax.local_devices()[: -(-tiles // rounds)]  # no more than shorten the run
    padding = -count % (tile * len(devices))
    shared, static = eqx.partition(function, eqx.is_array)

    def into_tiles(leaf: Array) -> Array:
        # Copies of a real voxel, as made-up ones could put NaN into a shared gradient.
        padded = leaf[jnp.minimum(jnp.arange(count + padding), count - 1)] if padding else leaf
        return padded.reshape(-1, tile, *leaf.shape[1:])

    def on_device(shared: Any, tiles: Any) -> Any:
        def on_tile(lanes: Any) -> Any:
            if program is None:
                return safe_vmap(lambda *voxel: eqx.combine(shared, static)(*voxel))(*lanes)
            return program(shared, lanes)

        # A gradient then holds the frames of one tile at a time, and not those of all voxels.
        return lax.map(jax.checkpoint(on_tile, prevent_cse=False), tiles)

    run: Any = on_device
    if len(devices) > 1:
        split = PartitionSpec("voxels")
        run = jax.shard_map(
            run,
            mesh=Mesh(np.array(devices), ("voxels",)),
            in_specs=(PartitionSpec(), split),
            out_specs=split,
            check_vma=False,
        )
    results = run(shared, jax.tree.map(into_tiles, voxels))
    return jax.tree.map(
        lambda leaf: leaf.reshape(count + padding, *leaf.shape[2:])[:count], results
    )
