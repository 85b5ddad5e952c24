"""Simulated dynamic SPECT studies. Regions are whole pixels, so that their labels are exact."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfilt.emission import SpectGeometry, SpectProjector, SpectStudy
from jaxfilt.phantoms.emission import FINE, Canvas

_FINER = 2  # the grid that the counts come from
_WATER_PER_CM = 0.15  # at 140 keV


class SpectPhantom(NamedTuple):
    counts: np.ndarray
    geometry: SpectGeometry
    mu_per_cm: Float[np.ndarray, "ny nx"] | None
    labels: Int[np.ndarray, "ny nx"]
    names: tuple[str, ...]  # of labels 1, 2, ...
    activity: Float[np.ndarray, "frames ny nx"]

    def study(self, **others: Any) -> SpectStudy:
        """As in the paper, it is known where there is no activity."""
        maps: dict[str, Any] = {"mu_per_cm": self.mu_per_cm, "support": self.labels > 0}
        return SpectStudy(self.counts, self.geometry, **maps | others)


def _simulated(
    geometry: SpectGeometry,
    regions: dict[str, tuple[np.ndarray, np.ndarray]],
    hollow: np.ndarray | None,
    counts: float,
    physics: bool,
    seed: int,
) -> SpectPhantom:
    """Each region is a mask and a curve, and covers those before it. The first is the body."""
    masks, curves = zip(*regions.values(), strict=True)
    labels = np.max([(k + 1) * x for k, x in enumerate(masks)], 0) * (
        1 if hollow is None else ~hollow
    )
    labels = labels[FINE // 2 :: FINE, FINE // 2 :: FINE]
    mu = _WATER_PER_CM * masks[0][FINE // 2 :: FINE, FINE // 2 :: FINE] if physics else None
    activity = np.stack([0 * curves[0], *curves], 1)[:, labels]
    geometry = geometry if physics else geometry.replace(fwhm_mm=0, fwhm_slope=0)

    def finer(x: np.ndarray) -> np.ndarray:
        return x.repeat(_FINER, -1).repeat(_FINER, -2)

    fine = geometry.replace(image_shape=finer(labels).shape, pixel_mm=geometry.pixel_mm / _FINER)
    mean = np.asarray(
        SpectProjector(fine, None if mu is None else finer(mu))(finer(activity)), float
    )
    scale = counts / mean.sum()
    measured = np.random.default_rng(seed).poisson(scale * mean)
    return SpectPhantom(measured, geometry, mu, labels, tuple(regions), scale * activity)


def _camera(size: int, angles: np.ndarray) -> SpectGeometry:
    bins = (np.arange(size) - (size - 1) / 2) * 400 / size
    return SpectGeometry((size, size), 400 / size, angles, bins, 300, 2.0, 0.04)


def annulus(
    size: int = 64,
    frames: int = 40,
    heads: int = 3,
    counts: float = 2e6,
    physics: bool = True,
    seed: int = 0,
) -> SpectPhantom:
    """After Qranfal and Byrne: four arcs in a constant body, and an empty star at the left."""
    canvas, time = Canvas(size), (np.arange(frames) + 0.5) / frames
    place = canvas.x - 0.1 + 1j * canvas.y
    ring, quarter = np.abs(np.abs(place) - 0.33) < 0.1, np.rint(np.angle(place) / (np.pi / 2)) % 4
    star = canvas.x + 0.58 + 1j * canvas.y
    regions = {
        "immersed": (canvas.ellipse(0, 0, 0.85, 0.72), 1 + 0 * time),
        "left": (ring & (quarter == 2), 1 + 9 * np.exp(-3 * time)),
        "upper": (ring & (quarter == 1), 1 + 8 * (time / 0.3) * np.exp(1 - time / 0.3)),
        "right": (ring & (quarter == 0), 5 + 0 * time),
        "lower": (ring & (quarter == 3), 1 + 8 * (1 - np.exp(-2.5 * time))),
    }
    angles = -60 + 360 / heads * (np.arange(heads) - np.arange(frames)[:, None] / frames)
    hollow = np.abs(star) < 0.12 + 0.05 * np.cos(5 * np.angle(star))
    return _simulated(_camera(size, angles), regions, hollow, counts, physics, seed)


def bolus(size: int = 64, frames: int = 120, counts: float = 4e4, seed: int = 0) -> SpectPhantom:
    """A first pass through the heart, while one head turns twice in steps of 6°."""
    canvas, time = Canvas(size), np.arange(frames, dtype=float)

    def passing(arrival: float, width: float) -> np.ndarray:
        late = np.maximum(time - arrival, 0) / width
        return late**2 * np.exp(2 - 2 * late)

    def held(arrival: float, rise: float) -> np.ndarray:
        return 1 - np.exp(-np.maximum(time - arrival, 0) / rise)

    heart = canvas.radius(0.15, 0.15, 0.24, 0.21)
    regions = {
        "body": (canvas.ellipse(0, 0, 0.8, 0.58), 0.02 + 0.3 * held(12, 15)),
        "liver": (canvas.ellipse(-0.4, -0.15, 0.25, 0.22), 0.02 + 3 * held(16, 40)),
        "myocardium": (heart < 1, 0.02 + 6 * held(13, 5) * np.exp(-time / 120)),
        "left ventricle": (heart < 0.6, 0.02 + 30 * passing(10, 4) + held(14, 6)),
        "right ventricle": (
            canvas.ellipse(-0.17, 0.28, 0.1, 0.14),
            0.02 + 40 * passing(5, 3) + held(9, 6),
        ),
    }
    return _simulated(_camera(size, -6 * time[:, None]), regions, None, counts, True, seed)
