"""A SPECT study as its methods see it: cropped to the support, with activity in counts a frame."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfilt.core.arguments import floats
from jaxfilt.core.status import Status
from jaxfilt.core.tracing import entry, is_traced, to_host
from jaxfilt.emission.learned import Learned
from jaxfilt.emission.projectors.camera import Views, attenuated
from jaxfilt.emission.projectors.camera_geometry import static_views
from jaxfilt.emission.projectors.geometry import bin_spacing
from jaxfilt.emission.projectors.spect import SpectProjector
from jaxfilt.emission.slices import Index, Sinogram, Slices
from jaxfilt.emission.spect.study import SpectStudy
from jaxfilt.errors import InputError
from jaxfilt.runtime.executor import IN_MEMORY, Executor
from jaxfilt.runtime.kernels import kernel

Margins = tuple[int, int]  # the rows and the columns that are cut off at either side


class Extent(NamedTuple):
    """The sizes that a support sets. A traced support cannot, and takes an earlier study's."""

    margins: Margins
    most_pixels: int  # in a slice


def _extent(support: Bool[Any, "slices ny nx"], earlier: Extent | None) -> Extent:
    """An earlier window stays if it is wide enough, as it changes how the projector samples."""
    if earlier and is_traced(support):
        return earlier

    def margin(line: Bool[np.ndarray, " n"]) -> int:
        return max(min(int(np.argmax(line | line[::-1])), len(line) // 2 - 1), 0)

    rows, columns = margin(support.any((0, 2))), margin(support.any((0, 1)))
    if earlier:
        rows, columns = min(rows, earlier.margins[0]), min(columns, earlier.margins[1])
    return Extent((rows, columns), int(support.sum((1, 2)).max()))


def uncropped(images: Float[Array, "*stack ny nx"], margins: Margins) -> Array:
    return jnp.pad(images, [(0, 0)] * (images.ndim - 2) + [(x, x) for x in margins])


@kernel
def _survival(views: Views, mu: Float[Array, "ny nx"], margins: Margins) -> Any:
    """Of the pixels in the window's square, through the whole map: a couch attenuates too."""
    sizes = np.subtract(mu.shape, np.multiply(2, margins))
    side = int(sizes.max())
    spare = np.stack([(side - sizes) // 2, (side - sizes + 1) // 2], 1) - np.c_[list(margins)]
    border = max(-int(spare.min()), 0)
    whole: Any = attenuated(views, jnp.pad(mu, spare + border)[..., None]).survival
    return whole[..., border : border + side, border : border + side, :]


class SpectScan(Slices):
    """`support` is nonzero where activity may be, beside the study's own."""

    study: SpectStudy

    def __init__(
        self,
        study: SpectStudy,
        support: Bool[np.ndarray, "slices ny nx"] | None = None,
        executor: Executor = IN_MEMORY,
        learned: Learned | None = None,
        traced: bool = False,
    ) -> None:
        whole = study.geometry
        if np.abs(whole.bins_mm).min() > np.hypot(*whole.image_shape) * whole.pixel_mm / 2:
            raise InputError("No bin sees the image. Check bins_mm and pixel_mm.")
        self.whole_support = np.ones((study._slices, *whole.image_shape), bool)
        for mask in to_host((study.support, support)):
            self.whole_support = self.whole_support & (True if mask is None else mask != 0)
        self.extent = _extent(self.whole_support, learned.options["extent"] if learned else None)
        ends = zip(self.extent.margins, whole.image_shape, strict=True)
        self.window = tuple(slice(margin, size - margin) for margin, size in ends)
        self.geometry = whole.replace(image_shape=[x.stop - x.start for x in self.window])
        self.frames, heads = whole.angles_deg.shape
        gain = heads * whole.pixel_mm**2 / np.median(bin_spacing(static_views(whole)))
        faulty = np.zeros((1,) * study.counts.ndim, bool)
        units = learned.units if learned else None
        super().__init__(study, faulty, gain, self.geometry.image_shape, executor, units, traced)
        self._bare, mu = SpectProjector(self.geometry), study.mu_per_cm
        self.shares_projector = mu is None or (
            not is_traced(mu) and all(np.array_equal(x, mu[0]) for x in mu)
        )
        self._shared = self._projector(0) if self.shares_projector else None

    def _by_view(self, counts: np.ndarray) -> Float[np.ndarray, "sinograms frames bins"]:
        return counts.swapaxes(1, 2).reshape(-1, self.frames, counts.shape[-1])

    def _projector(self, index: Index) -> SpectProjector:
        if self.study.mu_per_cm is None:
            return self._bare
        mu = entry(self.study.mu_per_cm, index)
        mu = self.xp.where(self.xp.isfinite(mu), mu, 0) * self.geometry.pixel_mm / 10
        views = self._bare.views
        views = views._replace(survival=_survival(views, floats(mu), self.extent.margins))
        return eqx.tree_at(lambda x: x.views, self._bare, views)

    def projector(self, index: Index) -> SpectProjector:
        return self._shared or self._projector(index)

    def support(self, index: Index) -> Bool[Any, "ny nx"]:
        return entry(self.whole_support, index)[self.window]

    def _given(self, index: Index) -> Sinogram:
        return self._sinogram(index, self.study._sensitivity(index))

    def _has_finite_map(self, index: Index) -> Bool[Any, ""]:
        mu = self.study.mu_per_cm
        return np.True_ if mu is None else self.xp.isfinite(entry(mu, index)).all()

    def sinogram(self, index: Index) -> Sinogram:
        """Traced values are unchecked. Bad ones are left out, lest they spoil other gradients."""
        counts, *known = data = self._given(index)
        if not self.traced:
            return data
        valid = [jnp.isfinite(x) & (x >= 0) for x in known]
        usable = jnp.isfinite(counts) & valid[0] & valid[1] & self._has_finite_map(index)
        factor, background = (jnp.where(good, x, 0) for good, x in zip(valid, known, strict=True))
        return Sinogram(jnp.where(usable, counts, np.nan), factor, background)

    def status(self, index: Index) -> Int[Any, ""]:
        """Of a slice's input. Only a traced support can reach beyond the window."""
        xp, status = self.xp, self.input_status(index, self._given(index))
        cut_off = entry(self.whole_support, index).sum() > self.support(index).sum()
        status = xp.where(cut_off & (status == Status.OK), int(Status.POOR_FIT), status)
        return xp.where(self._has_finite_map(index), status, int(Status.NUMERICAL_FAILURE))

    def each(self, function: Callable[[Index], Any], indices: Sequence[Index]) -> Any:
        """Its results, stacked. If traced, that is one loop."""
        if self.traced:
            return lax.map(function, jnp.asarray(indices))
        return np.stack([function(k) for k in indices])
