import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfilt import InputError
from jaxfilt.kinetics import Frames, InputFunction, simulate
from tests.reference_kinetics import bolus_input, ode_curve, pet_frames

SAMPLES = bolus_input()
START, DURATION = pet_frames()
UNEVEN = np.array([0, 3.3, 17.7, 21, 40.01, 95, 333.3, 1000, 3456.7])
ICG = {"Kep": 0.002, "Kpe": 0.006, "Kp": 0.025, "C0": 1.3}
PET = {"K1": 0.15, "k2": 0.2, "k3": 0.1, "k4": 0.05, "vB": 0.05}
# Each model's typical case, then equal eigenvalues, vanishing rates and stiff ones.
CASES = {
    "icg": [ICG, ICG | {"Kep": 0.02, "Kpe": 0, "Kp": 0.02}, ICG | {"Kp": 0}, ICG | {"Kpe": 0.5}],
    "1tcm": [{"K1": 0.4, "k2": k2, "vB": 0.1} for k2 in (0.1, 0, 5)],
    "2tcm": [
        PET,
        PET | {"k3": 0, "k4": 0.2},
        PET | {"k4": 1e-7},
        PET | {"k2": 4, "k3": 3, "k4": 2},
    ],
    "2tcm-irreversible": [{"K1": 0.1, "k2": k, "k3": k / 2, "vB": 0} for k in (0.13, 0, 3)],
}


def assert_agrees(model, start, duration, samples, tolerance, delays=None):
    cases = CASES[model] if delays is None else [CASES[model][0] | {"delay": x} for x in delays]
    columns = {name: [case[name] for case in cases] for name in cases[0]}
    frames = Frames(start, 0 if duration is None else duration)
    found = simulate(model, columns, frames, samples and InputFunction(*samples))
    for case, curve in zip(cases, found, strict=True):
        expected = ode_curve(model, case, start, duration, samples)
        assert_allclose(curve, expected, atol=tolerance * expected.max())


@pytest.mark.parametrize("model", CASES)
def test_frame_means_agree_with_an_ode_solver(model):
    assert_agrees(model, START, DURATION, SAMPLES, 1e-4)


@pytest.mark.parametrize("model", ["icg", "2tcm"])
def test_uneven_samples_agree_with_an_ode_solver(model):
    assert_agrees(model, UNEVEN, None, SAMPLES, 2e-4)


@pytest.mark.parametrize("duration", [None, np.diff(UNEVEN, append=4000) * 0.7])
def test_icg_without_input_agrees_with_an_ode_solver(duration):
    assert_agrees("icg", UNEVEN + 5, duration, None, 1e-4)


def test_float64_is_exact(float64):
    assert_agrees("2tcm", START + 0.3, DURATION * 0.9, SAMPLES, 1e-9)


def test_a_positive_delay_means_that_tissue_lags():
    assert_agrees("2tcm", START, DURATION, SAMPLES, 2e-4, delays=[-21.3, 0, 4.44, 59])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 10, 10],), "must increase"),
        (([0, 10, 20], [10, 20, 30]), "not end times"),
        (([0, 10], [10, -1]), "must be positive"),
        (([0, np.nan],), "entry 2"),
        (([0, 10], 0, [1, -1]), "must not be negative"),
        (([0, 10], [10, 10, 10]), "must be 2 numbers"),
    ],
)
def test_impossible_frames_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Frames(*arguments)
