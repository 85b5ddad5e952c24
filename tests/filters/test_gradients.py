import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfilt import Gaussian, StateSpaceModel, run_batch, run_filter
from jaxfilt.filters import ExtendedKalmanFilter, KalmanFilter, UnscentedKalmanFilter, run_smoother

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


def assert_gradient_is_right(function):
    x, both = np.array([0.4, 0.1, 0.3, 0.1, 0.2, 0.05, 0.02]), jax.jit(jax.value_and_grad(function))
    expected = [(both(x + h)[0] - both(x - h)[0]) / 2e-6 for h in 1e-6 * np.eye(len(x))]
    assert np.all(np.abs(expected) > 1e-4)
    assert_allclose(both(x)[1], expected, rtol=1e-5)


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
