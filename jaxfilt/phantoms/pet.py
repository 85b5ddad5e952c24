"""Simulated PET studies. The counts come from a finer grid than the one they are fitted on."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfilt.emission import Geometry, PetStudy, Projector
from jaxfilt.phantoms.emission import FINE, PHANTOMS, WATER_PER_CM, coarse


class PetPhantom(NamedTuple):
    counts: np.ndarray
    geometry: Geometry
    maps: dict[str, np.ndarray]  # background, mu_per_cm and anatomy
    activity: Float[np.ndarray, "ny nx"]

    def study(self, *known: str, **others: Any) -> PetStudy:
        """With the named maps."""
        return PetStudy(self.counts, self.geometry, **{x: self.maps[x] for x in known} | others)


def pet_phantom(
    name: str = "brain",
    size: int = 64,
    *,
    views: int | None = None,
    counts: float = 200_000,
    randoms: float = 0.2,
    scatter: float = 0.0,
    seed: int = 0,
    **tof: Any,
) -> PetPhantom:
    """By default the size, counts and background of Wang et al. Shares are of the true counts."""
    from scipy.ndimage import gaussian_filter

    random, views = np.random.default_rng(seed), views or size * 3 // 2
    drawn = PHANTOMS[name](size, random)
    pixel = drawn.width_mm / size
    angles, bins = np.arange(views) * 180 / views, (np.arange(size) - (size - 1) / 2) * pixel
    fine = Geometry(drawn.activity.shape, pixel / FINE, angles, bins, **tof)
    survival = np.exp(-np.asarray(Projector(fine.without_tof())(drawn.mu_per_cm), float) / 10)
    trues = np.asarray(Projector(fine)(drawn.activity), float)
    trues = trues * survival.reshape(survival.shape + (1,) * (trues.ndim - 2))
    scale = counts / (1 + randoms + scatter) / trues.sum()
    spread = gaussian_filter(
        trues, (views / 24, size / 6), mode=("nearest", "constant"), axes=(0, 1)
    )
    background = scale * trues.mean() * (randoms + scatter * spread / spread.mean())
    maps = {"mu_per_cm": coarse(drawn.mu_per_cm), "anatomy": coarse(drawn.anatomy)}
    return PetPhantom(
        random.poisson(scale * trues + background),
        Geometry((size, size), pixel, angles, bins, **tof),
        maps | {"background": background},
        scale * coarse(drawn.activity),
    )


def joint_phantom(
    name: str = "thorax", size: int = 32, seed: int = 0, **options: Any
) -> PetPhantom:
    """The setting of Liu et al., with delayed randoms subtracted. `rough` is the body as water."""
    from scipy.ndimage import binary_fill_holes

    options = {"views": size, "counts": 2e7, "randoms": 0.5, "scatter": 0.2} | options
    phantom = pet_phantom(name, size, seed=seed, **options)
    share = options["randoms"] / (1 + options["randoms"] + options["scatter"])
    randoms = share * options["counts"] / phantom.counts.size
    delayed = np.random.default_rng(seed + 1).poisson(randoms, phantom.counts.shape)
    body = binary_fill_holes(phantom.maps["mu_per_cm"] > WATER_PER_CM / 2)
    scatter = np.maximum(phantom.maps["background"] - randoms, 0)
    maps = phantom.maps | {"background": scatter, "rough": WATER_PER_CM * body}
    return phantom._replace(counts=phantom.counts - delayed, maps=maps)
