import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from experiments.kernel_em import Settings, best_stop, ordered_subsets
from jaxfilt.emission import reconstruct_pet
from jaxfilt.io.emission import read_pet
from jaxfilt.metrics import relative_error


def image(name):
    return nibabel.load(f"out/{name}.nii.gz").get_fdata()


@pytest.fixture
def blob(tmp_path):
    """A Gaussian of height 3 at x = 14, y = −9 mm, whose line integrals have a closed form."""
    angles, bins = np.arange(40) * 4.5, np.arange(-40, 41, 2.0)
    centre = 14 * np.cos(np.radians(angles)) - 9 * np.sin(np.radians(angles))
    lines = 3 * np.sqrt(2 * np.pi) * 5 * np.exp(-((bins - centre[:, None]) ** 2) / 50)
    counts = np.random.default_rng(0).poisson(np.array([10, 20])[:, None, None] * lines + 4)
    counts[:, :, 3] = counts[1, 7, 20] = 9999
    faulty = np.zeros(counts.shape, bool)
    faulty[1, 7, 20] = True
    geometry = {"angles_deg": angles, "bins_mm": bins, "image_shape": (24, 31), "pixel_mm": 2}
    maps = {"sensitivity": 10, "background": 4, "faulty": faulty, "slice_mm": 3}
    np.savez(tmp_path / "<b>.npz", counts=counts, **geometry, **maps)
    return "<b>.npz"


@pytest.mark.parametrize("method", [pytest.param("umv", marks=pytest.mark.slow), "mlem", "fbp"])
def test_a_source_appears_at_its_place_in_mm_and_at_its_height(jaxfilt, blob, method):
    assert jaxfilt("pet", blob, "--method", method, "--faulty-bins", 3, "--out", "out") == (0, "")
    saved = nibabel.load("out/activity.nii.gz")
    assert saved.shape == (31, 24, 2) and saved.get_data_dtype() == np.float32
    x, y, z = nibabel.affines.apply_affine(saved.affine, np.indices(saved.shape).T).T
    truth = np.where(z < 0, 3, 6) * np.exp(-((x - 14) ** 2 + (y + 9) ** 2) / 50)
    assert relative_error(image("activity"), truth) < 0.09 and np.ptp(z) == 3
    assert Path("out/activity_sd.nii.gz").exists() == (method == "umv")
    assert json.loads(Path("out/run.json").read_text())["status"] == [0, 0]
    assert "<b>" not in Path("out/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--faulty-bins", "4-2"], "like 3,10-12"),
        (["--faulty-views", "40"], "from 0 to 39"),
        (["--faulty-detectors", "1"], "go together"),
        (["--method", "fbp", "--fit-gain"], "only umv"),
        (["--method", "mlem", "--fwhm", "nan"], "NaN"),
        (["--samples", "-1"], "whole number"),
    ],
)
def test_bad_flags_leave_nothing(jaxfilt, blob, flags, words):
    status, message = jaxfilt("pet", blob, *flags, "--out", "out")
    assert status == 2 and words in message and not Path("out").exists()


@pytest.mark.slow
def test_without_anatomy_the_chest_is_level_with_the_best_filtered_mlem(jaxfilt, data):
    file = data / "pet_chest_tof/study.npz"
    truth = np.load(data / "pet_chest_tof/truth.npz")["activity"]
    assert jaxfilt("pet", file, "--prior", "edge", "--samples", 0, "--out", "out") == (0, "")
    study, start, errors = read_pet(file).study, None, []
    for _ in range(6):
        start = reconstruct_pet(study, "mlem", iterations=10, fwhm_mm=0, start=start).activity
        errors += [relative_error(gaussian_filter(start, x), truth) for x in np.arange(0, 1.2, 0.1)]
    assert min(errors) == pytest.approx(0.150, abs=0.002)
    assert relative_error(image("activity")[..., 0].T, truth) < min(errors)


@pytest.mark.slow
def test_with_its_ct_the_chest_has_the_manuals_errors(jaxfilt, data):
    file = data / "pet_chest_tof/study.npz"
    truth = np.load(data / "pet_chest_tof/truth.npz")["activity"]
    assert jaxfilt("pet", file, "--samples", 0, "--out", "out") == (0, "")
    assert relative_error(image("activity")[..., 0].T, truth) < 0.143
    study = read_pet(file).study
    peer = best_stop(ordered_subsets(study, 1), study.anatomy[0], truth, Settings())
    assert peer.error == pytest.approx(0.115, abs=0.002)
