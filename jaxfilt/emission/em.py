"""MLEM, on all views or on ordered subsets of them."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilt.core.arguments import floats
from jaxfilt.core.operators import LinearOperator
from jaxfilt.core.tracing import is_traced, namespace, to_host
from jaxfilt.emission.slices import Sinogram
from jaxfilt.runtime.kernels import kernel

_LEAST_SEEN = 1e-6  # of the largest sensitivity; below it, one stray count would fill a pixel


class _Subset(NamedTuple):
    """Slices along the last axis. A missing bin has no counts and no factor."""

    system: LinearOperator
    counts: Float[Array, "*bins slices"]
    factor: Float[Array, "..."]
    background: Float[Array, "..."]
    sensitivity: Float[Array, "*n slices"]


@kernel
def _subset(system: LinearOperator, data: Sinogram) -> _Subset:
    counts, factor, background = (jnp.moveaxis(x, 0, -1) for x in data)
    factor = jnp.where(counts == counts, factor, 0)
    counts = jnp.maximum(jnp.where(counts == counts, counts, 0), 0)
    return _Subset(system, counts, factor, background, system.backward(factor))


def _update(image: Float[Array, "*n slices"], subset: _Subset) -> Array:
    system, counts, factor, background, sensitivity = subset
    mean = factor * system.forward(image) + background
    used = mean > jnp.finfo(mean.dtype).tiny ** 0.25  # or an empty bin's gradient would overflow
    back = system.backward(jnp.where(used, factor * counts / jnp.where(used, mean, 1), 0))
    return jnp.where(
        sensitivity > 0, image * back / jnp.where(sensitivity > 0, sensitivity, 1), image
    )


@kernel
def _cycles(subsets: list[_Subset], image: Array, count: int | np.ndarray) -> Array:
    """It is differentiable if `count` is an int."""
    return lax.fori_loop(0, count, lambda _, x: functools.reduce(_update, subsets, x), image)


class Em:
    """An EM reconstruction of a few slices, which can be continued."""

    def __init__(
        self,
        parts: Sequence[tuple[np.ndarray, LinearOperator]],
        slices: Sequence[Sinogram],
        start: Float[Any, "slices *n"] | Bool[Any, "slices *n"],
    ) -> None:
        """`parts` are the subsets' views and systems. A boolean start is filled evenly."""
        xp = namespace(slices, start)
        self._subsets = [
            _subset(
                system, jax.tree.map(lambda *x: xp.stack(x), *(y.of_views(views) for y in slices))
            )
            for views, system in parts
        ]
        sensitivity: Any = sum(to_host(x.sensitivity) for x in self._subsets)
        pixels = tuple(range(start.ndim - 1))
        image = xp.moveaxis(start, 0, -1) * (sensitivity > _LEAST_SEEN * sensitivity.max(pixels))
        if start.dtype == bool:
            counts = sum(to_host(x.counts).reshape(-1, len(slices)).sum(0) for x in self._subsets)
            seen = (image * sensitivity).sum(pixels)
            image = image * counts / (seen + (seen == 0))
        self._image, self.iterations = floats(image), 0

    def run(self, until: int) -> Float[Any, "slices *n"]:
        more, self.iterations = until - self.iterations, until
        if is_traced(self._subsets, self._image):
            self._image = _cycles(self._subsets, self._image, more)
        else:  # one kernel serves any number of iterations and subsets
            rounds, each = (1, more) if len(self._subsets) == 1 else (more, 1)
            for subset in self._subsets * rounds:
                self._image = _cycles([subset], self._image, np.array(each))
        image = to_host(self._image)
        return namespace(image).moveaxis(image, -1, 0)
