import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfilt import Gaussian, ParametricModel, StateSpaceModel, map_voxels, run_batch, run_filter
from jaxfilt.filters import (
    EmFilter,
    ExtendedKalmanFilter,
    KalmanFilter,
    NonnegativeModel,
    ProjectedKalmanFilter,
    SmartFilter,
    UnscentedKalmanFilter,
    run_information,
    run_iterated,
    run_smoother,
)

FILTERS = {
    "kalman": KalmanFilter(),
    "aekf1": ExtendedKalmanFilter(1, window=3),
    "aekf2": ExtendedKalmanFilter(2, window=3),
    "ukf": UnscentedKalmanFilter(alpha=0.01, kappa=None),
}
OBSERVATIONS = np.random.default_rng(0).normal(0.5, 0.4, (3, 14, 2))
OBSERVATIONS[:, 4], OBSERVATIONS[:, 6, 0], OBSERVATIONS[:, 9] = np.nan, np.nan, 2.5


class Swing(StateSpaceModel):
    """Q has rank one, and the start is known exactly, so the first covariances are singular."""

    x: jax.Array

    def initial(self):
        return Gaussian(self.x[:2], jnp.zeros((2, 2)))

    def transition(self, state, inputs):
        return jnp.array([state[0] + 0.3 * state[1], state[1] - self.x[2] * jnp.sin(state[0])])

    def observe(self, state, inputs):
        return jnp.array([state[0], jnp.tanh(state[1])])

    def process_noise(self, inputs):
        return jnp.outer(self.x[3:5], self.x[3:5])

    def observation_noise(self, expected, inputs):
        return jnp.diag(self.x[5] + self.x[6] * expected**2)


def assert_gradient_is_right(function, rtol=1e-5, step=1e-6):
    x, both = np.array([0.4, 0.1, 0.3, 0.1, 0.2, 0.05, 0.02]), jax.jit(jax.value_and_grad(function))
    expected = [(both(x + h)[0] - both(x - h)[0]) / (2 * step) for h in step * np.eye(len(x))]
    assert np.all(np.abs(expected) > 1e-4)
    assert_allclose(both(x)[1], expected, rtol=rtol)


@pytest.mark.parametrize("name", FILTERS)
def test_gradients_agree_with_finite_differences(float64, name):
    def loss(x):
        run = run_batch(FILTERS[name], Swing(x), OBSERVATIONS)
        return run.log_likelihood.sum() + run.state.mean.sum() + run.state.covariance.sum()

    assert_gradient_is_right(loss)


@pytest.mark.parametrize("filter", [ExtendedKalmanFilter(), UnscentedKalmanFilter()])
def test_smoothers_gradients_agree_with_finite_differences(float64, filter):
    assert_gradient_is_right(
        lambda x: run_smoother(filter, Swing(x), OBSERVATIONS[0]).history.mean.sum()
    )


def test_a_missing_entry_has_no_gradient():
    model = Swing(jnp.array([0.4, 0.1, 0.3, 0.0, 0.2, 0.05, 0.02]))
    gradient = jax.grad(lambda y: run_filter(FILTERS["aekf1"], model, y).log_likelihood)
    assert np.array_equal(np.sign(np.abs(gradient(OBSERVATIONS[0]))), ~np.isnan(OBSERVATIONS[0]))


class Decay(ParametricModel):
    x: jax.Array

    def prior(self):
        return Gaussian(jnp.array([self.x[0]]), jnp.array([[self.x[1]]]))

    def initial(self, parameters):
        return Gaussian(self.x[2:3] * 3, jnp.zeros((1, 1)))

    def transition(self, parameters, state, inputs):
        return state * jnp.exp(-self.x[3] * jnp.exp(parameters))

    def observe(self, parameters, state, inputs):
        return state

    def process_noise(self, inputs):
        return jnp.zeros((1, 1))

    def observation_noise(self, expected, inputs):
        return jnp.diag(self.x[4] ** 2 + self.x[5] * expected**2)


@pytest.mark.slow
def test_the_iterated_filters_gradient_is_that_of_its_optimum(float64, monkeypatch):
    monkeypatch.setattr("jaxfilt.filters.iterated._TOLERANCE", 1e-15)
    curves = np.exp(-0.2 * np.arange(1, 15)) + 0.1 * OBSERVATIONS[:2, :, 0] - 0.05

    def loss(x):
        one = eqx.Partial(run_iterated, Decay(x), estimate_noise=True)
        found = map_voxels(one, curves + x[6])
        return found.mean.sum() + found.covariance.sum() + found.noise_scale.sum()

    assert_gradient_is_right(loss, rtol=1e-3, step=1e-4)


def test_a_gradient_reaches_the_noise_beside_unknown_inputs(float64):
    G, Q = np.random.default_rng(0).random((2, 7, 2))

    def loss(x):
        found = run_information(G, np.arange(7.0), x, prior_variance=1.0, input_matrix=Q, samples=0)
        return found.mean.sum() + found.unknown_input.sum()

    assert_gradient_is_right(loss)


def _iterated(x):
    y = np.exp(-0.2 * np.arange(1, 9)) + np.random.default_rng(0).normal(0, 0.05, 8)
    found = run_iterated(Decay(jnp.array([0.4, 0.1, 0.3, 0.1, 0.2, 0.05])), x * y)
    return found.mean[0] + found.covariance[0, 0]


def _nonnegative(filter):
    G, counts = np.array([[1, 0.2], [0.3, 1], [0.5, 0.5]]), np.array([[9, 0, 2], [12, 1, 3.0]])
    return lambda x: run_filter(filter, NonnegativeModel(np.ones(2), G, 5 * x), counts).state.mean[
        0
    ]


def _information(x):
    G, Q = np.random.default_rng(0).random((2, 7, 2))
    noise, options = x ** jnp.arange(7), {"prior_variance": 1.0, "input_matrix": Q, "samples": 0}
    return run_information(G, np.arange(7.0), noise, **options).mean[0]


_EXACTLY = {"tolerance": 1e-13, "max_iterations": 100_000}
IMPLICIT = {
    "iterated": _iterated,
    "em": _nonnegative(EmFilter(**_EXACTLY)),
    "smart": _nonnegative(SmartFilter(**_EXACTLY)),
    "projected": _nonnegative(ProjectedKalmanFilter(**_EXACTLY)),
    "information": _information,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", IMPLICIT)
def test_second_derivatives_through_an_optimum(float64, monkeypatch, name):
    monkeypatch.setattr("jaxfilt.filters.iterated._TOLERANCE", 1e-15)
    function = jax.jit(IMPLICIT[name])
    expected = (function(1.11) - 2 * function(1.1) + function(1.09)) / 0.01**2
    assert abs(expected) > 1e-3
    assert_allclose(jax.jit(jax.hessian(function))(1.1), expected, rtol=5e-3)
