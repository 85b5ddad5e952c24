"""Each frame's matrix written out, for many slices that share it.

A filter applies one frame's matrix a hundred times. With slices in the vector lanes, a sparse
product then costs a slice a third of what the camera does.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfilt.core.operators import Matrix
from jaxfilt.emission.projectors.camera import Views, cropped
from jaxfilt.emission.projectors.spect import SpectProjector
from jaxfilt.filters import EmFilter, SmartFilter
from jaxfilt.runtime.chunks import in_threads
from jaxfilt.runtime.kernels import kernel

LANES = 16
_MOST_ENTRIES = 4e7  # over all frames; they take 16 bytes each
_NEGLIGIBLE = 1e-4  # of a pixel's largest weight in a view; the images move by about ten times this


@kernel
def _rows(
    views: Views, frame: Array, shape: tuple[int, ...], free: Array
) -> Float[Array, "pixels heads*bins"]:
    def of_head(view: Views) -> Array:
        bins = view.shear.sample_of_bin.shape[-1]
        weights = cropped(view.backward(jnp.eye(bins)), shape).reshape(-1, bins)[free]
        return jnp.where(weights > _NEGLIGIBLE * weights.max(1, keepdims=True), weights, 0)

    heads = jax.lax.map(of_head, jax.tree.map(lambda x: x[frame], views))
    return heads.swapaxes(0, 1).reshape(len(free), -1)


def frame_matrices(system: SpectProjector, free: Bool[np.ndarray, "ny nx"]) -> Matrix | None:
    """From the free pixels, with a leading axis of frames on each table; None if too large."""
    from scipy.sparse import csr_array

    frames, pixels = system.output_shape[0], jnp.asarray(np.flatnonzero(free))

    def matrix(frame: int) -> csr_array:
        dense = np.asarray(_rows(system.views, np.array(frame), free.shape, pixels))  # type: ignore[arg-type]
        used = np.flatnonzero(dense > 0)  # far quicker than SciPy's own search
        starts = np.searchsorted(used, np.arange(len(dense) + 1) * dense.shape[1])
        return csr_array((dense.ravel()[used], used % dense.shape[1], starts), dense.shape).T

    def stacked(*tables: Array) -> Array:
        longest = max(map(len, tables))
        rest = [(0, 0)] * (tables[0].ndim - 1)
        return jnp.asarray(
            np.stack([np.pad(x, [(0, longest - len(x)), *rest]) for x in map(np.asarray, tables)])
        )

    if matrix(0).nnz * frames > _MOST_ENTRIES:
        return None
    each = in_threads(lambda k: Matrix(matrix(k), None, system.output_shape[1:]), range(frames))
    return jax.tree.map(stacked, *each)


def see_sparse(
    states: Float[Array, "pixels lanes"], matrix: Matrix
) -> Float[Array, "heads bins lanes"]:
    return matrix.forward(states)


class _EmInLanes(EmFilter):
    _apart = True


class _SmartInLanes(SmartFilter):
    _apart = True


IN_LANES: dict[str, type[EmFilter | SmartFilter]] = {"em": _EmInLanes, "smart": _SmartInLanes}
