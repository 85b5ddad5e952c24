"""Angles that cross the cut give what they would without one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfilt import Augmented, DataWarning, Gaussian, ParametricModel, run_filter
from jaxfilt.filters import (
    ExtendedKalmanFilter,
    KalmanFilter,
    ParticleFilter,
    UnknownInputFilter,
    UnscentedKalmanFilter,
    run_iterated,
    run_smoother,
)
from tests.reference_filters import Functions

ONE = np.eye(1)
Y = np.pi + 0.03 * np.arange(-4, 5) + 0.05 * (-1) ** np.arange(9)
Y[6] = np.nan


def wrap(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


class Turning(Functions):
    def subtract_observations(self, a, b):
        return wrap(a - b)

    def subtract_states(self, a, b):
        return wrap(a - b)


REST = Gaussian(np.array([3.0]), 0.04 * ONE), 0.002 * ONE, 0.01 * ONE
STRAIGHT = Functions(lambda x: x + 0.03, lambda x: x, *REST)
TURNING = Turning(lambda x: wrap(x + 0.03), wrap, *REST)


def assert_same(found, expected):
    assert found.status == 0
    assert_allclose(wrap(found.history.mean - expected.history.mean), 0, atol=2e-4)
    assert_allclose(found.history.covariance, expected.history.covariance, rtol=2e-3)
    assert_allclose(found.log_likelihood, expected.log_likelihood, atol=2e-3)


@pytest.mark.parametrize(
    "filter",
    [ExtendedKalmanFilter(2, window=2), UnknownInputFilter()]
    + [
        pytest.param(ParticleFilter(jax.random.key(0), 60, method), marks=pytest.mark.slow)
        for method in ("sir", "taylor", "upf", "gfpf")
    ],
)
def test_filters(filter):
    found = run_filter(filter, TURNING, wrap(Y), history=True)
    assert_same(found, run_filter(filter, STRAIGHT, Y, history=True))


@pytest.mark.parametrize(
    "filter", [KalmanFilter(), UnscentedKalmanFilter(), UnscentedKalmanFilter(square_root=True)]
)
def test_smoothers_and_sigma_points_on_both_sides(filter):
    assert_same(run_smoother(filter, TURNING, wrap(Y)), run_smoother(KalmanFilter(), STRAIGHT, Y))


def test_close_sigma_points_keep_their_digits():
    model = Turning(STRAIGHT.f, STRAIGHT.h, *REST)
    found = run_filter(UnscentedKalmanFilter(alpha=0.001), model, wrap(Y), history=True)
    assert_same(found, run_filter(KalmanFilter(), STRAIGHT, Y, history=True))


class Spin(ParametricModel):
    rate: Any = 0.0

    def prior(self):
        return Gaussian(jnp.zeros(1) + self.rate, 0.01 * ONE)

    def initial(self, parameters):
        return Gaussian(jnp.array([3.0]), 0 * ONE)

    def transition(self, parameters, state, inputs):
        return wrap(state + parameters)

    def observe(self, parameters, state, inputs):
        return wrap(state)

    def observation_noise(self, expected, inputs):
        return 0.01

    subtract_observations = subtract_states = lambda self, a, b: wrap(a - b)


def test_unknown_constants():
    times = np.arange(1, 10)[Y == Y]
    rate = times @ (Y[Y == Y] - 3) / (times @ times + 1)
    assert_allclose(run_iterated(Spin(), wrap(Y)).mean, rate, rtol=1e-3)
    joint = run_filter(UnscentedKalmanFilter(), Augmented(Spin()), wrap(Y))
    assert_allclose(joint.state.mean[0], rate, rtol=1e-3)


def test_the_gradient_passes_the_cut_and_a_missing_frame():
    def gradient(model, y):
        return jax.grad(lambda y: run_filter(KalmanFilter(), model, y).log_likelihood)(y)

    assert_allclose(gradient(TURNING, wrap(Y)), gradient(STRAIGHT, Y), atol=1e-3)


def test_a_field_of_that_name_is_not_the_method():
    class Own(Functions):
        subtract_states: Any
        subtract_observations: Any

    with pytest.warns(DataWarning, match="subtract_observations is a field"):
        found = run_filter(KalmanFilter(), Own(STRAIGHT.f, STRAIGHT.h, *REST, True, jnp.add), Y)
    expected = run_filter(KalmanFilter(), STRAIGHT, Y, history=True)
    assert_allclose(found.state.mean, expected.state.mean, rtol=1e-6)
