import numpy as np
import pytest

from jaxfilt import InputError
from jaxfilt.emission import SpectGeometry, SpectProjector
from jaxfilt.metrics import relative_error
from tests.reference_emission import spect_matrices

ANGLES = np.array([[0, 90], [180, 270], [45, 200], [-113, 331]])
CAMERA = SpectGeometry((41, 48), 4, ANGLES, np.arange(-130, 131, 4), 150, 6, 0.08)
MU = np.zeros((41, 48))
MU[32:37, 28:45], MU[20:37, 5:15] = (
    0.3,
    0.1,
)  # slabs of 20 mm above the source, and 40 mm to its left


def test_a_source_is_dimmed_and_blurred_on_the_correct_side():
    """It lies at x = 50, y = 20 mm. The heads at 0°, 90°, 180° and 270° are above, left, ..."""
    image = np.zeros((4, 41, 48))
    image[:, 25, 36] = 1
    views = np.asarray(SpectProjector(CAMERA, MU)(image))[:2].reshape(4, -1)
    total, bins = views.sum(1), CAMERA.bins_mm
    assert np.allclose(total, 4 * np.exp([-0.6, -0.4, 0, 0]), rtol=0.01)
    centre = views @ bins / total
    assert np.allclose(centre, [50, 20, -50, -20], atol=0.05)
    variance = views @ bins**2 / total - centre**2
    blur = (6 + 0.08 * (150 - np.array([20, -50, -20, 50]))) / 2.35482
    assert np.allclose(np.sqrt(variance), np.hypot(blur, 4 / 12**0.5), rtol=0.04)


def test_it_matches_tracing_every_pixel_to_the_head():
    images = np.random.default_rng(0).random((4, 41, 48)) ** 4
    traced = [
        H @ x.ravel() for H, x in zip(spect_matrices(CAMERA, MU, MU >= 0), images, strict=True)
    ]
    assert relative_error(SpectProjector(CAMERA, MU)(images).reshape(4, -1), traced) < 0.02


@pytest.mark.parametrize(
    "change",
    [
        {"bins_mm": 300 * np.sin(np.linspace(0.4, -0.4, 50))},
        {"angles_deg": ANGLES[:, 1:], "fwhm_slope": 0},
        {"angles_deg": [[10, 130, 250]], "fwhm_mm": 0, "fwhm_slope": 0},
    ],
)
def test_adjoints_on_a_stack(change, float64):
    operator, random = (
        SpectProjector(CAMERA.replace(**change), MU, MU < 0.2),
        np.random.default_rng(0),
    )
    x, y = (
        random.normal(size=(2, *shape)) for shape in (operator.input_shape, operator.output_shape)
    )
    back = operator.T(y)
    assert np.isclose(np.vdot(operator(x), y), np.vdot(x, back), rtol=1e-10)
    assert not back[..., MU > 0.2].any()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"angles_deg": [0, 3, 6]}, "frames, heads"),
        ({"radius_mm": None}, "needs radius_mm"),
        ({"fwhm_slope": 4}, "such as 0.04"),
        ({"fwhm_mm": -1}, "positive"),
    ],
)
def test_impossible_cameras(change, words):
    with pytest.raises(InputError, match=words):
        CAMERA.replace(**change)
