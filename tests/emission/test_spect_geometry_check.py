"""Wrong geometries are warned of, and right ones never. Counts are sums along rays, in NumPy."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from jaxfilt import DataWarning
from jaxfilt.emission import SpectGeometry, SpectStudy, reconstruct_spect
from jaxfilt.emission.spect.consistency import warn_of_geometry
from jaxfilt.emission.spect.scan import SpectScan
from jaxfilt.io.emission import read_spect

BINS = 6.0 * (np.arange(48) - 23.5)
SPOTS = ((55 + 25j, 16, 8), (-30 - 45j, 12, 6))  # x + iy, radius and activity, in a body of 1
KIDNEYS = ((65, 22, 20), (-65, 22, 20))


def orbit(starts, extent, frames=24):
    return np.add.outer(extent * np.arange(frames) / frames, starts)


FOUR, THREE, TWO = orbit([0, 90, 180, 270], 90), orbit([0, 120, 240], 120), orbit([0, 180], 180)
ONE = orbit([0], 360, 45)


def counts_of(angles, spots=SPOTS, mu=0.0, kinetics=False, total=1e6, centre=0, focus=np.inf):
    """With blur that grows with depth, and 25% scatter."""
    depths, views = np.arange(-126, 128, 4.0)[:, None], []
    for time, heads in zip(np.linspace(0, 1, len(angles)), angles, strict=True):
        across = (BINS - centre) * (1 + depths / focus)
        points = (across + 1j * depths) * np.exp(1j * np.radians(heads))[:, None, None]
        body = np.hypot(points.real / 120, points.imag / 90) < 1
        curves = (np.exp(-5 * time), 2 * time) if kinetics else (1, 1)
        activity = body + sum(
            curve * level * np.clip((radius - np.abs(points - place)) / 6 + 0.5, 0, 1)
            for curve, (place, radius, level) in zip(curves, spots, strict=True)
        )
        seen = activity * np.exp(-0.4 * mu * np.cumsum(body[:, ::-1], 1)[:, ::-1])
        layers = zip(np.split(seen, 4, 1), (1.2, 1.0, 0.8, 0.6), strict=True)
        views.append(sum(gaussian_filter1d(x.sum(1), width) for x, width in layers))
    mean = np.array(views) + gaussian_filter1d(views, 6) / 3
    return np.random.default_rng(0).poisson(total * mean / mean.sum()).astype(float)


def study_of(counts, angles, bins=BINS, **others):
    return SpectStudy(counts, SpectGeometry((8, 8), 36, angles, bins), **others)


def check(*arguments, **others):
    warn_of_geometry(SpectScan(study_of(*arguments, **others)))


@pytest.mark.parametrize(
    ("stated", "truth", "cause"),
    [
        (FOUR, {"angles": FOUR[:, [0, 3, 2, 1]], "mu": 0.15}, "opposite order"),
        (THREE, {"angles": orbit([0, 120, 240], -120), "mu": 0.15}, "turned the other way"),
        (ONE, {"centre": 9}, "rotation were 9 mm"),
        (TWO, {"centre": -12, "mu": 0.15, "kinetics": True}, "rotation were 12 mm"),
        (ONE, {"focus": 250}, "pinhole or a fan"),
        (ONE, {"focus": -250}, "pinhole or a fan"),
        (TWO, {"angles": orbit([0, 150], 180)}, "about 30° off"),
    ],
)
def test_a_wrong_geometry_is_named(stated, truth, cause):
    with pytest.warns(DataWarning, match=cause):
        check(counts_of(**{"angles": stated} | truth), stated)


def test_a_head_with_reversed_bins_is_named():
    counts = counts_of(TWO, ((70, 16, 400), (60j, 12, 100)))
    counts[:, 1] = counts[:, 1, ::-1]
    with pytest.warns(DataWarning, match="reverse order"):
        check(counts, TWO)


@pytest.mark.parametrize(
    "angles", [ONE, TWO, THREE, FOUR, orbit([45], 180), orbit([0, 90], 90), orbit([0], 720, 48)]
)
def test_attenuation_kinetics_and_noise_are_no_fault(angles):
    for options in (
        {"total": 1e9},
        {"mu": 0.15, "total": 1e9},
        {"mu": 0.15, "spots": KIDNEYS},
        {"mu": 0.15, "kinetics": True},
        {"kinetics": True, "spots": KIDNEYS, "total": 1e9},
        {"mu": 0.15, "kinetics": True, "total": 3e3},
    ):
        check(counts_of(angles, **options), angles)


@pytest.mark.parametrize("extent", [0, 360])
def test_some_pairs_stand_for_many_heads(extent):
    angles = orbit(np.arange(64) * 360 / 64, extent, 3)
    counts = counts_of(angles, mu=0.15, centre=12, total=1e7)
    check(counts, angles, BINS - 12)
    with pytest.warns(DataWarning, match="rotation were 12 mm"):
        check(counts, angles)


def test_gains_gaps_slices_and_the_order_of_bins_are_allowed_for():
    gains = np.random.default_rng(1).uniform(0.5, 1.5, 48)
    counts = np.stack([0 * (one := counts_of(ONE, centre=12)), one, one]) * gains
    counts[:, 7] = counts[..., 30] = np.nan
    check(counts[..., ::-1], ONE, BINS[::-1] - 12, sensitivity=gains[::-1])
    with pytest.warns(DataWarning, match="rotation were 12 mm"):
        check(counts, ONE, sensitivity=gains)


def test_the_reconstruction_warns_before_it_begins():
    study = study_of(counts_of(ONE, centre=12), ONE, mu_per_cm=np.full((8, 8), 0.1))
    with pytest.raises(DataWarning, match="contradict each other"):  # warnings are errors here
        reconstruct_spect(study)


def test_the_public_cylinder_is_quiet_unless_it_is_moved(data):
    study = read_spect(data / "interfile/spect_cylinder/input.hs").study
    angles, bins = study.geometry.angles_deg, study.geometry.bins_mm
    for part in (slice(None), 17, 29, 46):
        check(study.counts[part], angles, bins)
    with pytest.warns(DataWarning, match="rotation were 6.6 mm"):
        check(study.counts, angles, bins + 6.64)
