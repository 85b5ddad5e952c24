"""Feeds host arrays of any length through one compiled shape."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxfilt.runtime.compiler.backend import (
    float64_is_on,
    profile,
    threads_run_kernels,
    usable_cores,
)
from jaxfilt.runtime.kernels import large_kernel
from jaxfilt.runtime.tiles import FEWEST_LANES, map_tiles, voxel_count

T = TypeVar("T")

_FEW_VOXELS = 2048  # so few that one tile at a time is soon done, and one size serves all
_TILES_IN_CHUNK = 64  # for each device; a thread takes twice that, as its calls hold the GIL
_CHUNKS_IN_FLIGHT = 3  # enough to keep the devices busy while results are copied


class Chunk(NamedTuple):
    """The voxels in one call of a kernel, and whether they are spread over the devices.

    Attributes:
        few: There are so few in all that only the time to compile counts.
    """

    size: int
    sharded: bool = True
    few: bool = False


def chunk_for(voxels: int, each_thread: int = 0) -> Chunk:
    """Enough to hide the call's cost, and few sizes, as each is compiled.

    Where threads have parts of `each_thread` voxels, each core does best on its own, as devices
    wait for each other.
    """
    tile, devices = profile().tile, jax.local_device_count()
    if voxels <= _FEW_VOXELS:
        return Chunk(min(tile, _FEW_VOXELS), sharded=False, few=True)
    if tile > 1024:
        return Chunk(min(tile * devices, 1 << (voxels - 1).bit_length()))
    if each_thread and threads_run_kernels():
        return Chunk(min(tile * _TILES_IN_CHUNK * 2, each_thread), sharded=False)
    return Chunk(tile * _TILES_IN_CHUNK * devices)


def shared_size(voxels: int) -> int:
    """The next of a few sizes: whole vectors, and at most a quarter more than is needed."""
    step = max(1 << max((voxels - 1).bit_length() - 3, 0), FEWEST_LANES)
    return 1 if voxels == 1 else -(-voxels // step) * step


def _lists_rows(index: Any) -> bool:
    return isinstance(index, np.ndarray) and index.ndim == 1 and index.dtype.kind == "i"


def _has_whole_rows(array: Any) -> bool:
    return isinstance(array, np.ndarray) and array.flags.c_contiguous and array.size > 0


def _as_records(array: np.ndarray) -> np.ndarray:
    """One item for each row. NumPy moves those several times as fast as short rows."""
    return array.reshape(len(array), -1).view(f"V{array[0].nbytes}")[:, 0]


def take(voxels: T, index: Any) -> T:
    def rows(leaf: Any) -> Any:
        return leaf.take(index, 0) if _lists_rows(index) and _has_whole_rows(leaf) else leaf[index]

    return jax.tree.map(rows, voxels)


def put(voxels: T, index: Any, values: T) -> None:
    for leaf, new in zip(jax.tree.leaves(voxels), jax.tree.leaves(values), strict=True):
        if _lists_rows(index) and _has_whole_rows(leaf) and len(index):
            leaf, new = _as_records(leaf), _as_records(np.ascontiguousarray(new, leaf.dtype))
        leaf[index] = new


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that JAX can take over without a copy."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


@large_kernel
def _map_few(function: Callable[..., T], *voxels: Any) -> T:
    return map_tiles(function, *voxels, sharded=False, unroll=False)


def map_chunks(
    function: Callable[..., Any], chunk: Chunk, *voxels: Any, filler: Any = None, **options: Any
) -> Any:
    """`map_tiles` from NumPy to NumPy, a chunk at a time.

    `filler` is a batch of one voxel to pad the last chunk with; by default the first voxel.
    """
    count = voxel_count(voxels)
    filler = take(voxels, slice(1)) if filler is None else filler

    def padded(leaf: np.ndarray, extra: np.ndarray) -> np.ndarray:
        missing = chunk.size - len(leaf)
        return np.concatenate([leaf, extra.repeat(missing, 0)]) if missing else leaf

    def launch(part: slice) -> Any:
        batch = jax.tree.map(padded, take(voxels, part), filler)
        if chunk.few:
            return _map_few(function, *batch)
        return map_tiles(function, *batch, sharded=chunk.sharded, **options)

    def collect(part: slice, values: Any) -> None:
        put(results, part, take(jax.tree.map(np.asarray, values), slice(part.stop - part.start)))

    first, *rest = spans(count, chunk.size)
    running = deque([(first, launch(first))])
    results = jax.tree.map(lambda x: aligned_empty((count, *x.shape[1:]), x.dtype), running[0][1])
    for part in rest:
        running.append((part, launch(part)))
        if len(running) > _CHUNKS_IN_FLIGHT:
            collect(*running.popleft())
    for part, values in running:
        collect(part, values)
    return results


def spans(count: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def _in_callers_precision(work: Callable[..., T]) -> Callable[..., T]:
    """`jax.enable_x64` holds for one thread only."""
    wide = float64_is_on()

    def wrapped(*arguments: Any) -> T:
        with jax.enable_x64(wide):
            return work(*arguments)

    return wrapped


def in_threads(
    work: Callable[[Any], T], parts: Iterable[Any], *, threads: int = 0, spread: bool = False
) -> Generator[T, None, None]:
    """The results of `work`, in order. One part's NumPy work overlaps another's kernel.

    `spread` is for work that does not shard itself: the parts then take turns on the devices.
    """
    threads = threads or max(jax.local_device_count(), min(usable_cores(), 8)) + 1
    devices = jax.local_devices() if spread and profile().device_each_thread else [None]

    @_in_callers_precision
    def on_device(part: Any, device: Any) -> T:
        with jax.default_device(device):
            return work(part)

    pool, running = ThreadPoolExecutor(threads), deque[Future[T]]()
    try:
        for part, device in zip(parts, itertools.cycle(devices)):
            running.append(pool.submit(on_device, part, device))
            if len(running) > 2 * threads:  # so that results cannot pile up
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def in_background(work: Callable[[], T]) -> Future[T]:
    """For a first call of a kernel: XLA compiles on one core, and leaves Python free."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(_in_callers_precision(work))
    pool.shutdown(wait=False)
    return future


def one_blas_thread() -> Any:
    """A context in which NumPy's and SciPy's thread pools do not spin against other work."""
    from threadpoolctl import threadpool_limits  # importing it sets an environment variable

    return threadpool_limits(1)
