import csv
from pathlib import Path

import nibabel
import numpy as np
import pytest

from jaxfilt.io.emission import write_study
from jaxfilt.phantoms.spect import annulus


@pytest.fixture(scope="module")
def phantom():
    return annulus(24, 12)


@pytest.fixture
def study(phantom, tmp_path):
    counts = np.stack([phantom.counts, 3 * phantom.counts])
    write_study(tmp_path / "s.npz", phantom.geometry, counts=counts, mu_per_cm=phantom.mu_per_cm)
    return "s.npz"


def test_a_label_in_one_slice_of_a_mirrored_nifti(jaxfilt, phantom, study):
    labels = np.stack([phantom.labels, (phantom.labels + 10) * (phantom.labels > 0)]).astype("i2")
    affine = np.diag([-400 / 24, 400 / 24, 400 / 24, 1])
    nibabel.save(nibabel.Nifti1Image(labels.T[::-1], affine), "labels.nii")
    assert jaxfilt("spect", study, "--regions", "labels.nii", "--out", "out")[0] == 0
    saved = nibabel.load("out/activity.nii.gz").get_fdata()
    with Path("out/curves.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert saved.shape == (24, 24, 2, 12) and [row["frame"] for row in rows[:2]] == ["0", "1"]
    truth = phantom.activity[:, phantom.labels == 2].mean(1)
    for label, factor in (("2", 1), ("12", 3)):
        assert np.allclose([float(row[label]) for row in rows], factor * truth, rtol=0.15)
    assert np.allclose(saved[phantom.labels.T == 2, 0], truth, rtol=0.15)


def test_bad_labels_name_their_file(jaxfilt, study):
    np.save("labels.npy", np.ones((5, 5)))
    status, message = jaxfilt("spect", study, "--regions", "labels.npy", "--out", "out")
    assert status == 2 and "labels.npy: regions has shape" in message and not Path("out").exists()
    assert jaxfilt("pet", study)[0] == jaxfilt("joint", study)[0] == 2
