"""Slices with known activity, drawn finer than they are reconstructed."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfilt.emission.joint.outline import WATER_PER_CM

FINE = 4  # samples along the side of a pixel


class Slice(NamedTuple):
    """Maps on the fine grid."""

    activity: Float[np.ndarray, "fine fine"]
    mu_per_cm: Float[np.ndarray, "fine fine"]
    anatomy: Float[np.ndarray, "fine fine"]
    width_mm: float


def coarse(fine: Float[np.ndarray, "*stack fine fine"]) -> Float[np.ndarray, "*stack size size"]:
    *stack, rows, columns = fine.shape
    return fine.reshape(*stack, rows // FINE, FINE, columns // FINE, FINE).mean((-3, -1))


class Canvas:
    """Coordinates from −1 to 1."""

    def __init__(self, size: int) -> None:
        axis = (2 * np.arange(FINE * size) + 1) / (FINE * size) - 1
        self.x, self.y = np.meshgrid(axis, axis)

    def radius(self, x: float, y: float, a: float, b: float, turn: float = 0) -> np.ndarray:
        """1 on the ellipse with these semi-axes, turned by `turn` radians."""
        z = (self.x - x + 1j * (self.y - y)) * np.exp(-1j * turn)
        return np.hypot(z.real / a, z.imag / b)

    def ellipse(self, *where: float) -> Bool[np.ndarray, "fine fine"]:
        return self.radius(*where) <= 1

    def paint(self, *regions: tuple[np.ndarray, tuple[float, ...]]) -> np.ndarray:
        """One map for each value of a region; later regions cover earlier ones."""
        maps = np.zeros((len(regions[0][1]), *self.x.shape))
        for inside, values in regions:
            maps[:, inside] = np.array(values)[:, None]
        return maps


def brain(size: int, random: np.random.Generator) -> Slice:
    """Folded grey matter at four times the white, and a tumour that the anatomy does not show."""
    canvas = Canvas(size)
    depth, angle = canvas.radius(0, 0, 0.68, 0.84), np.arctan2(canvas.y, canvas.x)
    folds = sum(np.cos(k * angle + random.uniform(0, 7)) for k in (7, 11, 13, 17)) / 4
    grey, white, fluid = (4, WATER_PER_CM, 0.6), (1, WATER_PER_CM, 1), (0.1, WATER_PER_CM, 0.2)
    activity, mu, anatomy = canvas.paint(
        (depth < 1.1, (0.3, 0.14, 0.1)),
        (depth < 1, grey),
        (depth < 0.78 + 0.2 * folds, white),
        *((canvas.ellipse(0.24 * k, 0.05, 0.08, 0.17, 0.3 * k), grey) for k in (-1, 1)),
        *((canvas.ellipse(0.07 * k, 0.1, 0.05, 0.24, -0.15 * k), fluid) for k in (-1, 1)),
    )
    activity[canvas.ellipse(0.22, -0.36, 0.085, 0.07, 0.5)] = 7
    return Slice(activity, mu, anatomy, 224)


def thorax(size: int, random: np.random.Generator) -> Slice:
    """Lungs, spine, heart and a lesion, of sizes that vary with the seed."""
    canvas = Canvas(size)
    a, b, lung, heart = random.uniform(0.9, 1.08, 4)
    lungs = [canvas.ellipse(0.42 * a * k, 0, 0.25 * lung, 0.39 * b, 0.15 * k) for k in (-1, 1)]
    ring = canvas.radius(0.13, 0.14, 0.24 * heart, 0.2 * heart, 0.6)
    activity, mu, anatomy = canvas.paint(
        (canvas.ellipse(0, 0, 0.84 * a, 0.6 * b), (1, WATER_PER_CM, 40)),
        (lungs[0] | lungs[1], (0.35, 0.028, -720)),
        (canvas.ellipse(0, -0.38 * b, 0.1, 0.11), (1.4, 0.145, 550)),
        (ring < 1, (5, WATER_PER_CM, 40)),
        (ring < 0.62, (1.6, WATER_PER_CM, 40)),
        (canvas.ellipse(-0.45 * a, random.uniform(-0.2, 0.2), 0.06, 0.06), (4, WATER_PER_CM, 40)),
    )
    return Slice(activity, mu, anatomy, 400)


def pelvis(size: int, random: np.random.Generator) -> Slice:
    """Fat, muscle, hip bones, a hot bladder and a pocket of gas."""
    canvas = Canvas(size)
    a, b, hip, gas = random.uniform(0.9, 1.08, 4)
    hips = [canvas.ellipse(0.5 * a * k, -0.05, 0.13 * hip, 0.25, 0.4 * k) for k in (-1, 1)]
    activity, mu, anatomy = canvas.paint(
        (canvas.ellipse(0, 0, 0.85 * a, 0.58 * b), (0.5, 0.088, -100)),
        (canvas.ellipse(0, 0, 0.76 * a, 0.5 * b), (1, 0.099, 50)),
        (hips[0] | hips[1] | canvas.ellipse(0, -0.36 * b, 0.18, 0.08), (1.4, 0.14, 500)),
        (canvas.ellipse(0, 0.2, 0.16, 0.13), (8, WATER_PER_CM, 0)),
        (canvas.ellipse(0.05, -0.13, 0.1 * gas, 0.08), (0.1, 0.005, -950)),
    )
    return Slice(activity, mu, anatomy, 400)


def dome(size: int, random: np.random.Generator) -> Slice:
    """The top of the liver, in the base of one lung."""
    canvas = Canvas(size)
    a, b, lung, liver = random.uniform(0.9, 1.08, 4)
    lungs = [canvas.ellipse(0.38 * a * k, -0.03, 0.31 * lung, 0.4 * b) for k in (-1, 1)]
    activity, mu, anatomy = canvas.paint(
        (canvas.ellipse(0, 0, 0.86 * a, 0.62 * b), (1, WATER_PER_CM, 40)),
        (lungs[0] | lungs[1], (0.5, 0.035, -640)),
        (canvas.ellipse(-0.3 * a, 0.08, 0.26 * liver, 0.27), (3, 0.1, 60)),
        (canvas.ellipse(0.18, 0.24, 0.2, 0.15, 0.5), (2, WATER_PER_CM, 40)),
        (canvas.ellipse(0, -0.4 * b, 0.1, 0.11), (1.6, 0.14, 500)),
    )
    return Slice(activity, mu, anatomy, 400)


def rods(size: int, random: np.random.Generator) -> Slice:
    """Hot and cold rods of falling size in a warm cylinder."""
    canvas, turn = Canvas(size), random.uniform(0, 7)
    centres = 0.47 * np.exp(1j * (turn + np.arange(7) * 2 * np.pi / 7))
    holes = [
        (canvas.ellipse(z.real, z.imag, r, r), (0 if k < 2 else 4, WATER_PER_CM, 2))
        for k, (z, r) in enumerate(zip(centres, np.linspace(0.17, 0.04, 7), strict=True))
    ]
    activity, mu, anatomy = canvas.paint(
        (canvas.ellipse(0, 0, 0.8, 0.8), (1, WATER_PER_CM, 1)), *holes
    )
    return Slice(activity, mu, anatomy, 256)


def blobs(size: int, random: np.random.Generator) -> Slice:
    """Smooth uptake without any edge, which is the worst case for a prior that expects edges."""
    canvas = Canvas(size)
    activity = np.exp(-(canvas.radius(0, 0, 0.62, 0.55) ** 4))
    for _ in range(6):
        shape = (*random.uniform(-0.4, 0.4, 2), *random.uniform(0.08, 0.25, 2))
        activity += random.uniform(0.5, 3) * np.exp(-(canvas.radius(*shape) ** 2))
    body = canvas.ellipse(0, 0, 0.85, 0.8)
    return Slice(activity * body, WATER_PER_CM * body, 1.0 * body, 256)


PHANTOMS = {x.__name__: x for x in (brain, thorax, pelvis, dome, rods, blobs)}
