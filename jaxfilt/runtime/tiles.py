"""Maps a function of one voxel over vector lanes, tiles and devices."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from jaxfilt.runtime.backend import profile
from jaxfilt.runtime.kernels import kernel
from jaxfilt.runtime.unroll import unrolled_vmap

T = TypeVar("T")


def voxel_count(voxels: Any) -> int:
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(voxels)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in [(), (0,)]:
        raise ValueError(f"All arrays need the same, non-empty leading axis of voxels: {shapes}.")
    return shapes[0][0]


@kernel
def map_tiles(function: Callable[..., T], *voxels: Any, sharded: bool = True) -> T:
    count = voxel_count(voxels)
    tile = min(profile().tile, count)
    rounds = -(-count // (tile * (jax.local_device_count() if sharded else 1)))
    devices = jax.local_devices()[: -(-count // (tile * rounds))]  # no more than shorten the run
    padding = -count % (tile * len(devices))
    shared, static = eqx.partition(function, eqx.is_array)

    def into_tiles(leaf: Array) -> Array:
        # Copies of a real voxel, as made-up ones could put NaN into a shared gradient.
        padded = leaf[jnp.minimum(jnp.arange(count + padding), count - 1)] if padding else leaf
        return padded.reshape(-1, tile, *leaf.shape[1:])

    def on_device(shared: Any, tiles: Any) -> Any:
        def on_tile(lanes: Any) -> Any:
            return unrolled_vmap(eqx.combine(shared, static), *lanes)

        # A gradient then holds the frames of one tile at a time, and not those of all voxels.
        return lax.map(jax.checkpoint(on_tile, prevent_cse=False), tiles)

    run = on_device
    if len(devices) > 1:
        split = PartitionSpec("voxels")
        run = jax.shard_map(
            on_device,
            mesh=Mesh(np.array(devices), ("voxels",)),
            in_specs=(PartitionSpec(), split),
            out_specs=split,
            check_vma=False,
        )
    results = run(shared, jax.tree.map(into_tiles, voxels))
    return jax.tree.map(
        lambda leaf: leaf.reshape(count + padding, *leaf.shape[2:])[:count], results
    )
