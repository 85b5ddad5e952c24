"""A study as the methods see it: slice by slice, in true counts, with no large or tiny numbers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfilt.core.operators import LinearOperator
from jaxfilt.emission.geometry import Geometry
from jaxfilt.emission.inputs import Inputs
from jaxfilt.emission.noise import CountNoise, split
from jaxfilt.emission.projector import Projector
from jaxfilt.emission.study import PetStudy
from jaxfilt.errors import InputError

_PROBE_SLICES = 4
_SMALL_SLICE = 20_000  # bins; one split of so few leaves settings noisy, and more are quick


class Sinogram(NamedTuple):
    """mean counts = factor × projection + background. Both broadcast to the counts."""

    counts: Float[np.ndarray, "views *bins"]  # NaN where missing
    factor: Float[np.ndarray, "..."]
    background: Float[np.ndarray, "..."]

    def of_views(self, views: Int[np.ndarray, " some"]) -> "Sinogram":
        return Sinogram(*(x[views] if len(x) > 1 else x for x in self))

    def surprise(self, projection: Float[np.ndarray, "views *bins"]) -> float:
        """How badly an image with this projection predicts the counts."""
        error = self.factor * projection + self.background - self.counts
        return float(np.nansum(error * sharpened(error), dtype=float))

    def split(self, share: float, random: np.random.Generator) -> tuple["Sinogram", "Sinogram"]:
        """Two independent scans of the same activity."""
        parts = zip(split(self.counts, share, random), (share, 1 - share), strict=True)
        first, second = (Sinogram(y, k * self.factor, k * self.background) for y, k in parts)
        return first, second


class _SomeViews(LinearOperator):
    whole: LinearOperator
    views: Int[Array, " some"]

    def forward(self, x: Array) -> Array:
        return self.whole.forward(x)[self.views]

    def backward(self, y: Array) -> Array:
        empty = jnp.zeros((*self.whole.output_shape, y.shape[-1]), y.dtype)
        return self.whole.backward(empty.at[self.views].set(y))


def _probes(totals: dict[int, float]) -> list[int]:
    """Slices evenly spaced in the study's events, so that faint ones do not set the strengths."""
    order = sorted(totals, key=totals.__getitem__)
    if not order:
        return []
    events = np.cumsum([totals[k] for k in order])
    marks = (np.arange(_PROBE_SLICES) + 0.5) / _PROBE_SLICES * events[-1]
    return sorted({order[k] for k in np.searchsorted(events, marks)})


class Scan:
    """`activity_unit` times an image of a method is the activity in the study's own unit."""

    def __init__(self, study: PetStudy, unknown: Sequence[Any]) -> None:
        self.study, self.system = study, study._projector
        self.geometry = study.system if isinstance(study.system, Geometry) else None
        self.pixel_mm = self.geometry.pixel_mm if self.geometry else 1.0
        self.slices, self.dtype = int(np.prod(study._stack)), jnp.result_type(float)
        shape = self.system.output_shape
        self.inputs = Inputs.of(unknown, shape, study.counts.shape, self.geometry)
        self.lengths = np.asarray(self.system(np.ones(self.system.input_shape, self.dtype)))
        if not (self.lengths.min() >= 0 and 0 < self.lengths.max() < np.inf):
            raise InputError(
                "No bin sees the image. Check bins_mm and pixel_mm."
                if self.geometry
                else "The system matrix must be finite, non-negative and not all zero.",
                "system",
            )
        self.small = self.lengths.size <= _SMALL_SLICE
        totals = [np.nansum(self._measured(k)) for k in range(self.slices)]
        self.active = [k for k, total in enumerate(totals) if total > 0 and self.support(k).any()]
        self.probes = _probes({k: totals[k] for k in self.active})
        probed = [self._measured(k) for k in self.probes]
        self.noise = CountNoise.of(np.stack(probed)) if probed else CountNoise(1, 0)
        peak = 1.0 if study.sensitivity is None else float(study.sensitivity.max())
        self._factor_unit = peak * float(self.lengths.max())
        self.activity_unit = self.noise.unit / self._factor_unit

    def _measured(self, index: int) -> Float[np.ndarray, "views *bins"]:
        study = self.study
        missing = study._of_slice(self.inputs.faulty, index)
        if study.sensitivity is not None:
            missing = missing | (study._of_slice(study.sensitivity, index) == 0)
        return np.where(missing, np.nan, study._of_slice(study.counts, index).astype(float))

    def sinogram(self, index: int, attenuated: bool = True) -> Sinogram:
        study, (unit, shift) = self.study, self.noise
        counts = self._measured(index) / unit
        counts = np.where(
            np.abs(counts - np.rint(counts)) < 1e-6 * np.abs(counts), np.rint(counts), counts
        )
        background = np.zeros((1,) * counts.ndim)
        if study.background is not None:
            background = study._of_slice(study.background, index).astype(float) / unit
        factor = study._factor(index, attenuated)
        parts = counts + shift, factor / self._factor_unit, background + shift
        return Sinogram(*(x.astype(self.dtype) for x in parts))

    def attenuated(self, bare: Sinogram, mu: Float[np.ndarray, "ny nx"]) -> Sinogram:
        survival = np.exp(-np.asarray(self.study._lines(mu)) / 10)
        survival = survival.reshape(survival.shape + (1,) * (bare.counts.ndim - 2))
        return bare._replace(factor=bare.factor * survival)

    def support(self, index: int) -> Bool[np.ndarray, "ny nx"]:
        given = self.study.support
        return np.ones(self.system.input_shape, bool) if given is None else given[index] != 0

    def shadow(self, index: int) -> Float[np.ndarray, "views *bins"] | None:
        """Positive in the bins that cross the body, if a support or an attenuation map shows it."""
        body, mu = self.support(index), self.study.mu_per_cm
        if mu is not None and mu[index].max() > 0:
            body = body & (mu[index] > 0.1 * mu[index].max())
        return None if body.all() else np.asarray(self.system(body))

    def anatomy(self, index: int) -> Float[np.ndarray, "ny nx"] | None:
        """In units of its own spread."""
        if self.study.anatomy is None:
            return None
        image = self.study.anatomy[index].astype(float)
        return ((image - image.mean()) / (image.std() or 1)).astype(self.dtype)

    def subset(self, first: int, count: int) -> tuple[Int[np.ndarray, " some"], LinearOperator]:
        """Every `count`th view by direction, and the system for those."""
        system, geometry = self.system, self.geometry
        if count == 1:
            return np.arange(system.output_shape[0]), system
        if geometry is None:
            views = np.arange(first, system.output_shape[0], count)
            shape = (len(views), *system.output_shape[1:])
            return views, _SomeViews(system.input_shape, shape, system, jnp.asarray(views))
        views = np.argsort(geometry.angles_deg % 180, kind="stable")[first::count]
        return views, Projector(geometry.replace(angles_deg=geometry.angles_deg[views]))

    def lines_of(self, views: Int[np.ndarray, " some"]) -> LinearOperator:
        """The projector of some views, without time of flight."""
        assert self.geometry is not None
        angles = self.geometry.angles_deg[views]
        return Projector(self.geometry.without_tof().replace(angles_deg=angles))

    def spare_views(self) -> int:
        """How many times more views there are than the image needs. Time of flight needs fewer."""
        geometry = self.geometry
        if geometry is None:
            return 1
        needed = 0.75 * max(geometry.image_shape)
        if geometry.tof_mm is not None and geometry.tof_fwhm_mm is not None:
            width = np.hypot(
                geometry.tof_fwhm_mm, 0.7 * np.ptp(geometry.tof_mm) / len(geometry.tof_mm)
            )
            needed = min(needed, 1.75 * width / geometry.pixel_mm)
        return max(int(len(geometry.angles_deg) / max(needed, 32)), 1)


class Images(NamedTuple):
    """What a method gives for a slice. `explained` is the inputs' part of the counts."""

    activity: Float[np.ndarray, "ny nx"]
    sd: Float[np.ndarray, "ny nx"] | None = None
    explained: Float[np.ndarray, "views *bins"] | None = None
    status: int = 0
    mu: Float[np.ndarray, "ny nx"] | None = None
    mu_sd: Float[np.ndarray, "ny nx"] | None = None


@eqx.filter_jit
def sharpened(surprise: Float[Array, "views *bins"]) -> Float[Array, "views *bins"]:
    """The ramp filter across the bins, with missing ones as zero.

    Projecting weakens fine detail. Summed against itself, this weighs an error in the counts about
    as the image's squared error does.
    """
    surprise = jnp.where(surprise == surprise, surprise, 0)
    if surprise.ndim < 2:
        return surprise
    size = 2 * surprise.shape[1]
    ramp = np.fft.rfftfreq(size).reshape(-1, *[1] * (surprise.ndim - 2))
    spectrum = jnp.fft.rfft(surprise, size, 1) * jnp.asarray(ramp, surprise.dtype)
    return jnp.fft.irfft(spectrum, size, 1)[:, : size // 2]
