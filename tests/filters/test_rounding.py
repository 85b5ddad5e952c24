"""In float32, a result is right or has a status."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm, poisson

from jaxfilt import Gaussian, LinearModel, Status, run_filter
from jaxfilt.filters import KalmanFilter, UnscentedKalmanFilter, run_smoother
from jaxfilt.filters.nonnegative.base import poisson_log_likelihood
from tests.reference_filters import Functions, exact_smoother, unscented_update

ONE = np.eye(1)
TREND = np.array([[1.0, 1], [0, 1]])


def test_the_likelihood_of_a_long_series_in_one_run_or_many():
    y = np.random.default_rng(0).normal(size=300_000).astype(np.float32)
    model = LinearModel(Gaussian(np.zeros(1), 0 * ONE), ONE, 0 * ONE, ONE, ONE)
    run = run_filter(KalmanFilter(), model, y)
    assert abs(float(run.log_likelihood) - norm.logpdf(y.astype(float)).sum()) < 0.05

    # Each of these terms would be rounded the same way, by a third of the total's last place.
    before = float(run.log_likelihood)
    for _ in range(100):
        run = run_filter(KalmanFilter(), model, [0.0], after=run)
    assert abs(float(run.log_likelihood) - before - 100 * norm.logpdf(0)) < 0.05


def test_the_poisson_likelihood_of_many_counts():
    mean = np.geomspace(0.1, 1e7, 200).astype(np.float32)
    counts = np.random.default_rng(0).poisson(mean)
    found = poisson_log_likelihood(counts.astype(np.float32), mean, True)
    assert abs(found - poisson.logpmf(counts, mean.astype(float)).sum()) < 0.01


@pytest.mark.parametrize("drift", [0, 0.001])
def test_a_smoother_with_a_wide_prior_is_right_or_flagged(drift):
    y = 0.3 * np.arange(40) + np.random.default_rng(0).normal(0, 0.15, 40)
    flagged = []
    for variance in 10.0 ** np.arange(0, 10, 0.5):
        prior = Gaussian(np.zeros(2), variance * np.eye(2))
        model = LinearModel(prior, TREND, drift * np.diag([50, 1]), np.eye(2)[:1], 0.02 * ONE)
        found = run_smoother(KalmanFilter(), model, y)
        flagged.append(found.status == Status.NUMERICAL_FAILURE)
        if not flagged[-1]:
            with jax.enable_x64():
                mean, covariance = jax.device_get(run_smoother(KalmanFilter(), model, y).history)
            variances = np.einsum("tii->ti", covariance)
            assert np.all(np.abs(found.history.mean - mean) < 0.3 * np.sqrt(variances))
            assert_allclose(np.einsum("tii->ti", found.history.covariance), variances, rtol=0.4)
    assert not any(flagged[:8]) and flagged[-1]


def test_rounding_that_grows_on_the_way_back_is_flagged():
    rotation = np.array([[0.6, -0.8], [0.8, 0.6]])
    F, y = rotation @ np.diag([1, 0.5]) @ rotation.T, np.random.default_rng(0).normal(size=40)
    model = LinearModel(Gaussian(np.zeros(2), np.eye(2)), F, 0 * F, np.eye(2)[:1], ONE)
    right = exact_smoother(model, y)[1]
    found = run_smoother(KalmanFilter(), model, y)
    assert found.status != Status.OK or np.allclose(found.history.covariance, right, atol=0.05)
    found = run_smoother(KalmanFilter(square_root=True), model, y)
    assert found.status == Status.OK and np.allclose(found.history.covariance, right, atol=1e-5)


def test_exact_measurements_are_no_loss_of_precision():
    y = np.random.default_rng(0).normal(size=40).cumsum().cumsum()
    prior = Gaussian(np.zeros(2), 3 * np.eye(2))
    model = LinearModel(prior, TREND, np.diag([0, 0.7]), np.eye(2)[:1], 0 * ONE)
    found = run_smoother(KalmanFilter(), model, y)
    assert found.status == Status.OK
    assert_allclose(found.history.mean[:-1], np.c_[y[:-1], np.diff(y)], atol=1e-3)


def test_an_exact_channel_that_is_never_measured_excuses_nothing():
    y = np.c_[np.random.default_rng(0).normal(size=40), np.full(40, np.nan)]
    prior = Gaussian(np.zeros(2), 1e8 * np.eye(2))
    model = LinearModel(prior, TREND, 0.01 * np.eye(2), np.eye(2), np.diag([1.0, 0]))
    assert run_filter(KalmanFilter(), model, y).status == Status.NUMERICAL_FAILURE


def _steep(xp, x):
    """Each is finite at all sigma points, though a part of it overflows, vanishes or is NaN."""
    return xp.stack(
        [
            xp.log(xp.maximum(x[0], 1e-9)),
            1 / xp.maximum(x[0], 1e-3),
            xp.where(x[0] > 1.5, xp.sqrt(x[0] - 1.5), 0),
            1 / (1 + xp.exp(-40 * x[0])),
            xp.exp(-(x[1] ** 2) / 2),
            xp.exp(x[1]) * xp.exp(1 - x[1]) + xp.exp(x[1]) / (1 + xp.exp(x[1])),
            xp.tanh(x[1]) ** 3 * x[0],
        ]
    )


def test_the_unscented_filter_is_the_textbooks_on_steep_functions():
    y, R = np.linspace(0, 1, 7), np.diag([1, 1e4, 0.1, 0.1, 0.1, 0.1, 0.1])
    steep = functools.partial(_steep, jnp)
    for mean in ([1.0, 15], [-2.5, -3], [0.01, 0]):
        prior = Gaussian(np.array(mean), np.diag([4.0, 100]))
        model = Functions(jnp.positive, steep, prior, 0 * prior[1], R)
        found = run_filter(UnscentedKalmanFilter(), model, y[None])
        with np.errstate(invalid="ignore"):
            *belief, total = unscented_update(lambda x: _steep(np, x), *prior, R, y)
        assert found.status == Status.OK
        assert_allclose(found.state.mean, belief[0], rtol=1e-3, atol=1e-3)
        assert_allclose(found.state.covariance, belief[1], rtol=1e-3, atol=1e-3)
        assert_allclose(found.log_likelihood, total, rtol=1e-3)


def test_the_unscented_filter_takes_a_model_that_loops():
    def halved(x):
        return jax.lax.while_loop(lambda z: z > 1, lambda z: z / 2, x[0])[None]

    prior = Gaussian(np.array([3.0]), 4 * ONE)
    found = run_filter(UnscentedKalmanFilter(), Functions(abs, halved, prior, 0 * ONE, ONE), [0.5])
    expected = unscented_update(lambda x: x / 2 ** np.ceil(np.log2(x)), *prior, ONE, [0.5])
    assert_allclose(found.state.mean, expected[0], rtol=1e-5)
