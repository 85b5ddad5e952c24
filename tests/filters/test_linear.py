import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from jaxfilt import Augmented, Gaussian, LinearModel, ParametricModel, Status, run_batch, run_filter
from jaxfilt.filters import ExtendedKalmanFilter, KalmanFilter, UnscentedKalmanFilter, run_iterated
from tests.reference_filters import joint_gaussian, random_covariance

FILTERS = {
    "kalman": KalmanFilter(),
    "aekf1": ExtendedKalmanFilter(1, window=7),
    "aekf2": ExtendedKalmanFilter(2, window=7),
    "ukf": UnscentedKalmanFilter(),
    "narrow ukf": UnscentedKalmanFilter(alpha=0.01, kappa=None),
}


def linear_problem(seed, rank=None):
    """Measurements well within their forecasts, so that an adaptive filter forgets nothing."""
    random = np.random.default_rng(seed)
    prior = Gaussian(0.1 * random.standard_normal(3), random_covariance(random, 3, rank))
    F, H = 0.5 * random.standard_normal((3, 3)), random.standard_normal((2, 3))
    model = LinearModel(
        prior, F, random_covariance(random, 3, rank), H, random_covariance(random, 2)
    )
    observations = 0.3 * random.standard_normal((15, 2))
    observations[4], observations[9, 0] = np.nan, np.nan
    return model, observations


def exact(model, observations):
    F, Q, R = ([matrix] * len(observations) for matrix in (model.F, model.Q, model.R))
    return joint_gaussian(*model.prior, F, Q, model.H, R, observations)


@pytest.mark.parametrize("name", FILTERS)
def test_every_filter_is_exact_on_a_linear_model(float64, name):
    for seed in range(8):
        model, observations = linear_problem(seed, rank=1 if seed % 2 else None)
        means, covariances, log_likelihood = exact(model, observations)
        run = run_filter(FILTERS[name], model, observations)
        assert run.status == Status.OK
        assert_allclose(run.state.mean, means[-1], atol=1e-8)
        assert_allclose(run.state.covariance, covariances[-1], atol=1e-8)
        assert_allclose(run.log_likelihood, log_likelihood, rtol=1e-8)


class Driven(ParametricModel):
    """A linear system pushed by unknown constants."""

    linear: LinearModel
    push: np.ndarray

    def prior(self):
        return Gaussian(jnp.array([0.1, -0.2]), jnp.array([[1.0, 0.3], [0.3, 2.0]]))

    def initial(self, parameters):
        return self.linear.prior

    def transition(self, parameters, state, inputs):
        return self.linear.F @ state + self.push @ parameters

    def observe(self, parameters, state, inputs):
        return self.linear.H @ state

    def process_noise(self, inputs):
        return self.linear.Q

    def observation_noise(self, expected, inputs):
        return self.linear.R


def test_the_iterated_filter_counts_each_frame_once(float64):
    linear, observations = linear_problem(0)
    model = Driven(linear, np.random.default_rng(1).standard_normal((3, 2)))
    prior = model.prior()
    joined = LinearModel(
        Gaussian(np.append(prior.mean, linear.prior.mean), block_diag(prior[1], linear.prior[1])),
        np.block([[np.eye(2), np.zeros((2, 3))], [model.push, linear.F]]),
        block_diag(np.zeros((2, 2)), linear.Q),
        np.hstack([np.zeros((2, 2)), linear.H]),
        linear.R,
    )
    means, covariances, _ = exact(joined, observations)
    estimate = run_iterated(model, observations, start=np.array([5.0, 5.0]))
    assert estimate.status == Status.OK and estimate.passes > 2
    assert_allclose(estimate.mean, means[-1, :2], atol=1e-9)
    assert_allclose(estimate.covariance, covariances[-1, :2, :2], atol=1e-9)
    one_pass = run_filter(KalmanFilter(), Augmented(model), observations)
    assert_allclose(one_pass.state.mean, means[-1], atol=1e-9)


def test_outputs_are_chosen(float64):
    model, observations = linear_problem(0)
    run = run_filter(KalmanFilter(), model, observations, history=True, log_likelihood=False)
    assert run.log_likelihood is None
    assert_allclose(run.history.mean[6], exact(model, observations[:7])[0][-1])
    picked = run_filter(KalmanFilter(), model, observations, history=lambda state: state.mean[1])
    assert_allclose(picked.history, run.history.mean[:, 1])
    assert run_filter(KalmanFilter(), model, observations).history is None


def test_a_wide_prior_and_sharp_data_keep_their_covariance():
    one = np.ones((1, 1))
    model = LinearModel(Gaussian(np.zeros(1), 1e6 * one), one, 0 * one, one, 1e-8 * one)
    run = run_filter(KalmanFilter(), model, np.full(20, 3.0))
    assert run.status == Status.OK
    assert_allclose(run.state.covariance, 1e-8 / 20, rtol=0.06)


def test_bad_series_get_a_status_and_touch_no_other():
    model, observations = linear_problem(0)
    batch = observations + np.random.default_rng(0).standard_normal((131, 15, 2))
    clean = run_batch(KalmanFilter(), model, batch)
    batch[3], batch[70, 2, 1] = np.nan, np.inf
    run = run_batch(KalmanFilter(), model, batch)
    assert (run.status[3], run.status[70]) == (Status.TOO_FEW_FRAMES, Status.INFINITE_DATA)
    others = np.setdiff1d(np.arange(131), [3, 70])
    assert not np.any(run.status[others])
    assert np.array_equal(run.state.mean[others], clean.state.mean[others])
    assert_allclose(run.state.mean[130], exact(model, batch[130])[0][-1], atol=1e-5)


def test_wrong_shapes_are_named():
    model, observations = linear_problem(0)
    with pytest.raises(ValueError, match=r"shape \(1,\), but the model observes shape \(2,\)"):
        run_filter(KalmanFilter(), model, observations[:, 0])
    with pytest.raises(ValueError, match="process_noise has shape"):
        run_filter(KalmanFilter(), eqx.tree_at(lambda m: m.Q, model, np.ones(3)), observations)
    with pytest.raises(ValueError, match="run_batch"):
        run_filter(KalmanFilter(), model, observations[None])
