import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfilt import InputError, Status
from jaxfilt.kinetics import Frames, InputFunction, fit_drift
from tests.reference_kinetics import bolus_input, pet_frames, washout_challenge

STUDY = ("1tcm", Frames(*pet_frames()), InputFunction(*bolus_input()))


def noisy(factor):
    clean, k2 = washout_challenge(*pet_frames(), factor)
    sd = 0.01 * clean.max() * np.sqrt(30 / pet_frames()[1])
    return np.random.default_rng(0).normal(clean, sd, (200, len(clean))), k2


@pytest.mark.slow
def test_a_doubling_washout_is_followed():
    curves, k2 = noisy(2)
    curves[0], curves[1, 9], curves[2:20, ::3] = np.nan, np.nan, np.nan
    image = np.asfortranarray(curves.reshape(10, 20, -1))
    result = fit_drift(image, *STUDY, drifting=["k2"])
    assert result.status.ravel().tolist() == [Status.TOO_FEW_FRAMES] + [0] * 199
    values, sd = (x["k2"].reshape(curves.shape)[1:] for x in (result.values, result.sd))
    assert_allclose(np.median(values, axis=0), k2, rtol=0.06)
    assert np.mean(np.abs(values - k2) < 1.96 * sd) > 0.9
    assert_allclose(np.nanmedian(result.values["K1"], axis=(0, 1)), 0.3, rtol=0.01)


@pytest.mark.slow
def test_constant_rates_are_found_not_to_drift():
    result = fit_drift(noisy(1)[0], *STUDY, drifting=["k2"])
    assert result.size <= 0.02
    assert_allclose(result.values["k2"], 0.06, rtol=0.04)
    # A random walk cannot be less certain at its start than at its end, plus its whole size.
    first, last = (result.sd["k2"] / result.values["k2"])[:, [0, -1]].T
    assert not result.status.any() and np.all(first < last + result.size)


def test_an_unknown_parameter_is_refused():
    with pytest.raises(InputError, match="K1, k2, vB"):
        fit_drift(noisy(1)[0], *STUDY, drifting=["k3"])
