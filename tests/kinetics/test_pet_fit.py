import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfilt import DataWarning, InputError
from jaxfilt.kinetics import Frames, InputFunction, fit
from tests.reference_kinetics import bolus_input, ode_curve, pet_frames

SAMPLES = bolus_input()
FRAMES = Frames(*pet_frames())
CASES = {
    "1tcm": ({"K1": 0.4, "k2": 0.1, "vB": 0.05}, {"VT": 4.0}),
    "2tcm": (
        {"K1": 0.15, "k2": 0.2, "k3": 0.1, "k4": 0.05, "vB": 0.05, "delay": 7.3},
        {"VT": 2.25},
    ),
    "2tcm-irreversible": ({"K1": 0.1, "k2": 0.15, "k3": 0.05, "vB": 0.04}, {"Ki": 0.025}),
    "icg": ({"Kep": 0.002, "Kpe": 0.006, "Kp": 0.025, "C0": 0.02}, {}),
}


@pytest.mark.parametrize("model", CASES)
@pytest.mark.slow
def test_counting_noise_gives_unbiased_values_and_honest_intervals(model):
    truth, derived = CASES[model]
    clean = ode_curve(model, truth, *pet_frames(), SAMPLES)
    sd = 0.02 * np.sqrt((clean + 0.02 * clean.max()) * clean.max() * 30 / FRAMES.duration)
    curves = clean + sd * np.random.default_rng(0).standard_normal((1500, len(clean)))
    result = fit(curves, model, FRAMES, InputFunction(*SAMPLES), fit_delay="delay" in truth)
    assert not result.status.any()
    assert list(result.values) == [*truth, *derived]
    for name, value in (truth | derived).items():
        errors = (result.values[name] - value) / result.sd[name]
        assert abs(np.median(errors)) < 0.2, name
        assert 0.92 <= np.mean(np.abs(errors) < 1.96) <= 0.98, name


def test_curves_and_input_may_be_in_any_unit():
    truth, _ = CASES["1tcm"]
    time, plasma, blood = SAMPLES
    curves = np.tile(ode_curve("1tcm", truth, *pet_frames(), SAMPLES), (600, 1))
    for scale in (1e-6, 1e6):
        result = fit(
            curves * scale, "1tcm", FRAMES, InputFunction(time, plasma * scale, blood * scale)
        )
        assert_allclose([result.values[name][0] for name in truth], list(truth.values()), rtol=1e-3)
    with pytest.warns(DataWarning, match="same unit"):
        fit(curves * 1000, "1tcm", FRAMES, InputFunction(*SAMPLES))


def test_an_input_in_minutes_is_refused():
    time, plasma, _ = SAMPLES
    with pytest.raises(InputError, match="minutes"):
        fit(np.ones(len(FRAMES)), "1tcm", FRAMES, InputFunction(time / 60, plasma))


def test_zeros_before_the_bolus_do_not_decide_the_noise():
    truth, _ = CASES["1tcm"]
    clean = ode_curve("1tcm", truth | {"delay": 50}, *pet_frames(), SAMPLES)
    noise = np.random.default_rng(0).normal(0, 0.02 * clean.max(), (600, len(clean)))
    supply = InputFunction(SAMPLES[0] + 50, *SAMPLES[1:])
    assert np.sum(clean == 0) == 6
    result = fit(clean + noise * (clean > 0), "1tcm", FRAMES, supply)
    assert result.settings["noise"]["shares_of_variance"] == {"floor": 1}
