"""What only large studies use: a ladder that adds, and starts from the pilot's voxels."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm

from jaxfilt import Executor, Status
from jaxfilt.kinetics import Frames, InputFunction, fit, simulate
from jaxfilt.kinetics.discretisation.dynamics import Dynamics
from jaxfilt.kinetics.discretisation.schedule import make_schedule
from jaxfilt.kinetics.execution.streamed import Streamed
from jaxfilt.kinetics.models.catalogue import find_model
from jaxfilt.kinetics.simulation import model_curves
from tests.reference_kinetics import ode_curve

DURATION = np.repeat([10.0, 30, 60, 180, 300], [6, 10, 10, 6, 6])
START = np.cumsum(DURATION) - DURATION
PLASMA = np.array([0, 60, 25, 10, 6, 4.0])
SAMPLES = np.array([10, 30, 60, 120, 360, 3840.0]), PLASMA, 1.1 * PLASMA
STUDY = Frames(START, DURATION), InputFunction(*SAMPLES)
RATES = [(0.15, 0.2, 0.1, 0.05, 0.05), (0.15, 0.2, 0, 0.2, 0.05), (0.5, 4, 3, 2, 0.1)]


@pytest.fixture(scope="module")
def adding():
    return Dynamics(find_model("2tcm", True), make_schedule(*STUDY, large=True))


def test_a_ladder_that_adds_takes_fewer_steps_and_agrees_with_an_ode_solver(adding):
    assert len(adding.schedule.steps.rung) < 0.6 * len(make_schedule(*STUDY).steps.rung)
    for values, curve in zip(RATES, model_curves(adding, np.array(RATES)), strict=True):
        p = dict(zip(adding.names, values, strict=True))
        expected = ode_curve("2tcm", p, START, DURATION, SAMPLES)
        assert_allclose(curve, expected, atol=1e-4 * expected.max())


def test_a_single_step_climbs_that_ladder_too(adding):
    schedule, p = adding.schedule, adding.named(RATES[0])
    found = jax.jit(jax.vmap(lambda step: adding.for_step(p, step).growth))(schedule.steps)
    minutes = schedule.steps.duration / schedule.steps.duration.max() * DURATION.max() / 60
    expected = expm(np.asarray(adding.model.rates(p)) * minutes[:, None, None])
    assert_allclose(found + np.eye(2), expected, atol=1e-5)


@pytest.mark.slow
def test_starts_from_the_pilot_save_passes_and_find_the_same_minima(monkeypatch):
    count, random = 20_000, np.random.default_rng(0)
    truth = {"K1": 0.2, "k2": 0.1, "vB": 0.05}
    truth = {name: x * random.lognormal(0, 0.3, count) for name, x in truth.items()}
    truth["k2"][:20] *= 20  # lesions, which the pilot hardly sees
    truth["K1"][20:40] *= 30
    truth["vB"][40:60] = 0.9
    clean = simulate("1tcm", truth, *STUDY)
    curves = clean + 0.02 * clean.max(axis=1, keepdims=True) * random.normal(size=clean.shape)
    curves[60:160] -= clean[60:160]
    curves[160:200, ::3] = np.nan

    passes, search = [], Streamed.search

    def counted(*arguments):
        passes.append((found := search(*arguments)).passes.sum())
        return found

    monkeypatch.setattr(Streamed, "search", counted)
    found, spent = fit(curves, "1tcm", *STUDY), sum(passes)
    fit(curves, "1tcm", *STUDY, starts=1)  # all from the library
    assert spent < 0.75 * (sum(passes) - spent)

    thorough = fit(curves, "1tcm", *STUDY, starts=8)
    assert_array_equal(found.status, thorough.status)
    assert np.mean(found.status[60:160] == Status.NO_SIGNAL) > 0.9
    good = found.status == Status.OK
    for name in truth:
        assert (
            np.max(
                np.abs(found.values[name] - thorough.values[name])[good] / thorough.sd[name][good]
            )
            < 0.1
        )
        assert_allclose(found.sd[name], thorough.sd[name], rtol=0.1)

    alone = fit(curves, "1tcm", *STUDY, executor=Executor(threads=1))
    assert_array_equal(alone.values["K1"], found.values["K1"])
