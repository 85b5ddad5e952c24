"""Small studies of one model share their kernels, whatever their timing and input."""

import jax
import numpy as np
import pytest

from jaxfilt.kinetics import Frames, InputFunction, fit
from tests.reference_kinetics import bolus_input, ode_curve, pet_frames

TRUTH = {"K1": 0.2, "k2": 0.1, "vB": 0.05}


def fit_scan(count, start, duration, samples):
    curve = ode_curve("1tcm", TRUTH, start, duration, samples)
    noise = np.random.default_rng(count).normal(0, 0.002 * curve.max(), (count, len(curve)))
    found = fit(curve + noise, "1tcm", Frames(start, duration), InputFunction(*samples))
    assert found.values["K1"] == pytest.approx(TRUTH["K1"], rel=0.02)
    assert np.abs(found.fitted_curves() - curve).max() < 0.01 * curve.max()


def test_other_curves_frames_and_inputs_compile_nothing(caplog):
    (start, duration), samples = pet_frames(), bolus_input()
    fit_scan(6, start, duration, samples)
    with jax.log_compiles():
        fit_scan(12, start, duration, samples)
        fit_scan(1, start[:-3] * 1.07, duration[:-3] * 1.07, [x[::2] for x in samples])
        fit_scan(200, 20.0 * np.arange(90), np.full(90, 20.0), samples)
    assert "Compiling" not in caplog.text
