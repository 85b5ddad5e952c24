"""With an uncertain state, the iterated filter finds the mode of the marginal posterior."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter

from jaxfilt import Gaussian, ParametricModel, Status
from jaxfilt.filters import run_iterated


class Autoregression(ParametricModel):
    Q: np.ndarray
    start_variance: np.ndarray
    growth: np.ndarray  # of R with the signal

    def prior(self):
        return Gaussian(jnp.zeros(1), 4 * jnp.eye(1))

    def initial(self, parameters):
        return Gaussian(jnp.zeros(1), self.start_variance * jnp.eye(1))

    def transition(self, parameters, state, inputs):
        return parameters * state

    def observe(self, parameters, state, inputs):
        return state

    def process_noise(self, inputs):
        return self.Q * jnp.eye(1)

    def observation_noise(self, expected, inputs):
        return jnp.diag(1 + self.growth * expected**2)


def cost(a, model, y, estimate_noise):
    """The negative log posterior by a scalar Kalman filter, at the best common factor if asked."""
    mean, variance, squares, volume = 0.0, float(model.start_variance), 0.0, 0.0
    Q, growth = float(model.Q), float(model.growth)
    for value in y.tolist():
        mean, variance = a * mean, a * a * variance + Q
        total = variance + 1 + growth * mean**2
        squares, volume = squares + (value - mean) ** 2 / total, volume + np.log(total)
        mean, variance = mean + variance / total * (value - mean), variance - variance**2 / total
    return ((len(y) * np.log(squares) if estimate_noise else squares) + volume + a * a / 4) / 2


def assert_at_the_mode(model, y, estimate_noise):
    found = run_iterated(model, y, estimate_noise=estimate_noise, start=[0.3])
    at = eqx.Partial(cost, model=model, y=y, estimate_noise=estimate_noise)
    mode = minimize_scalar(at, bounds=(0, 1.2), options={"xatol": 1e-7}).x
    sd = ((at(mode + 1e-3) - 2 * at(mode) + at(mode - 1e-3)) / 1e-6) ** -0.5
    assert found.status == Status.OK and abs(found.mean[0] - mode) < 0.1 * sd
    return float(found.covariance[0, 0]) ** 0.5 / sd


@pytest.mark.parametrize("estimate_noise", [False, True])
def test_process_noise_brings_no_bias(estimate_noise):
    random = np.random.default_rng(0)
    x = lfilter([1], [1, -0.7], random.normal(size=4000))
    for growth in (0.0, 0.1):
        y = random.normal(x, np.sqrt(1 + growth * x**2)) * (1 + 2 * estimate_noise * (not growth))
        model = Autoregression(*map(np.array, (1.0, 1.0, growth)))
        assert assert_at_the_mode(model, y, estimate_noise) == pytest.approx(1, abs=0.1)


def test_nor_does_an_uncertain_start():
    y = np.random.default_rng(1).normal(6 * 0.9 ** np.arange(1, 4001))
    assert_at_the_mode(Autoregression(*map(np.array, (0.0, 30.0, 0.0))), y, False)
