"""The square-root form, against exact arithmetic and the joint Gaussian."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfilt import Gaussian, LinearModel, Status, run_batch, run_filter
from jaxfilt.filters import ExtendedKalmanFilter, KalmanFilter, UnscentedKalmanFilter, run_smoother
from jaxfilt.runtime.compiler.lapack import is_batched, lapack_calls
from tests.lowering import faults
from tests.reference_filters import (
    Functions,
    exact_smoother,
    joint_gaussian,
    random_covariance,
)

KF, UKF = KalmanFilter(square_root=True), UnscentedKalmanFilter(square_root=True)
ONE, EYE, TREND = np.eye(1), np.eye(2), np.array([[1.0, 1], [0, 1]])
Y = 0.3 * np.arange(12) + np.random.default_rng(0).normal(size=12)


def trend(variance, drift=0.125):
    return LinearModel(Gaussian(np.zeros(2), variance * EYE), TREND, drift * EYE, EYE[:1], ONE)


def variances(covariances):
    return np.einsum("...ii->...i", covariances)


@pytest.mark.parametrize("filter", [KF, UKF])
def test_a_wide_prior_is_right_up_to_its_limit_and_flagged_beyond(filter):
    for drift in (0, 0.125):
        for power in (0, 6, 8, 11, 12, 13, 16, 30):
            model = trend(10.0**power, drift)
            found = jax.device_get(run_smoother(filter, model, Y))
            assert found.status == Status.OK or power > 8
            if found.status != Status.NUMERICAL_FAILURE:
                means, covariances, log_likelihood = exact_smoother(model, Y)
                error = 1e-3 if power <= 8 else 0.02
                assert np.all(
                    abs(found.history.mean - means) < error * variances(covariances) ** 0.5
                )
                assert_allclose(variances(found.history.covariance), variances(covariances), error)
                assert abs(found.log_likelihood - log_likelihood) < error


def random_model(seed, size, entries, rank=None):
    random = np.random.default_rng(seed)
    prior = Gaussian(random.normal(size=size), random_covariance(random, size, rank))
    F, H = random.normal(size=(size, size)) / size**0.5, random.normal(size=(entries, size))
    R = random_covariance(random, entries, rank and entries - 1)
    y = random.normal(size=(5, entries))
    y[1], y[3, 0] = np.nan, np.nan
    return LinearModel(prior, F, random_covariance(random, size, rank), H, R), y


def joint(model, y):
    F, Q, R = ([x] * len(y) for x in (model.F, model.Q, model.R))
    return joint_gaussian(*model.prior, F, Q, model.H, R, y)


@pytest.mark.parametrize(
    ("filter", "size", "entries"),
    [
        (KF, 2, 2),
        pytest.param(KF, 3, 4, marks=pytest.mark.slow),
        pytest.param(
            dataclasses.replace(UKF, alpha=0.01, kappa=None), 4, 2, marks=pytest.mark.slow
        ),
        pytest.param(KF, 30, 26, marks=pytest.mark.slow),
    ],
)
def test_singular_covariances_and_missing_entries(float64, filter, size, entries):
    for seed, rank in enumerate([None, 1, 1, 2]):
        model, y = random_model(seed, size, entries, rank)
        found = run_smoother(filter, model, y)
        assert found.status == Status.OK
        for x, expected in zip(
            [*found.history, found.log_likelihood], joint(model, y), strict=True
        ):
            assert_allclose(x, expected, rtol=1e-7, atol=1e-7)


BENT = Functions(
    lambda x: jnp.stack([x[0] * jnp.exp(-x[1] / 4), x[1]]),
    lambda x: x[:1] + x[1] ** 2 / 4,
    Gaussian(np.array([1, 0.5]), np.diag([0.2, 0.3])),
    np.diag([0.01, 0]),
    0.1 * ONE,
)


@pytest.mark.parametrize(
    "filter",
    # This centre's weight is so far below zero that the remainder is a negative covariance.
    [ExtendedKalmanFilter(2, window=2), UnscentedKalmanFilter(beta=0, kappa=-1.5)],
)
def test_both_forms_agree_on_a_bent_model(float64, filter):
    y = np.array([1, 0.8, np.nan, 4, 3.5, 3])  # with a jump, which an adaptive filter notices
    forms = filter, dataclasses.replace(filter, square_root=True)
    expected, found = (run_filter(x, BENT, y, history=True) for x in forms)
    assert found.status == expected.status == Status.OK
    assert_allclose(found.history.mean, expected.history.mean, rtol=1e-10)
    assert_allclose(found.history.covariance, expected.history.covariance, rtol=1e-10)
    assert_allclose(found.log_likelihood, expected.log_likelihood, rtol=1e-10)


def test_a_run_continues_in_a_batch_and_in_either_form():
    model, batch = trend(1e8), np.stack([Y, -Y])
    means, covariances, log_likelihood = exact_smoother(model, Y)
    first = run_batch(KF, model, batch[:, :1])  # the slope is still unknown
    found = run_batch(KF, model, batch[:, 1:], after=first)
    assert_allclose(found.state.mean, [means[-1], -means[-1]], rtol=1e-5)
    assert_allclose(found.state.covariance, [covariances[-1]] * 2, rtol=1e-5)
    assert_allclose(found.log_likelihood, log_likelihood, rtol=1e-5)

    run = None
    for filter, part in zip([KF, KalmanFilter(), KF], np.split(Y, 3), strict=True):
        run = run_filter(filter, model, part, after=run)
    assert_allclose(run.state.mean, means[-1], rtol=1e-5)


def test_statuses():
    def status(y=Y, **fields):
        model = Functions(abs, abs, Gaussian(np.zeros(2), EYE), EYE, EYE)
        return run_filter(KF, dataclasses.replace(model, **fields), np.c_[y, y]).status

    assert status() == Status.OK and status(np.nan * Y) == Status.TOO_FEW_FRAMES
    assert status(np.inf * Y) == Status.INFINITE_DATA
    assert status(Q=np.nan * EYE) == status(Q=0 * EYE, R=0 * EYE) == Status.NUMERICAL_FAILURE
    for wrong in (TREND, -0.01 * EYE, 2 - EYE):
        prior = Gaussian(np.zeros(2), wrong)
        assert (
            status(Q=wrong) == status(R=wrong) == status(prior=prior) == Status.INVALID_COVARIANCE
        )
    # As a float32 matrix, this prior has already lost the variance of its entries' difference.
    assert status(prior=Gaussian(np.zeros(2), 1e9 + EYE)) == Status.NUMERICAL_FAILURE


def _along(model, change):
    return lambda t: jax.tree.map(lambda x, dx: x + t * dx, model, change)


@pytest.mark.slow
def test_gradients_are_right_where_the_rank_changes(float64):
    def score(model):
        run = run_filter(KF, model, Y[:5])
        return run.log_likelihood + run.state.mean.sum() + run.state.covariance.sum()

    def expected(model):
        means, covariances, log_likelihood = joint(model, Y[:5, None])
        return log_likelihood + means[-1].sum() + covariances[-1].sum()

    change, _ = random_model(0, 2, 1)
    for start, Q in [(0 * EYE, 0 * EYE), (np.diag([0.0, 1]), 0 * EYE), (1 + 0 * EYE, 1 + 0 * EYE)]:
        model = LinearModel(Gaussian(np.ones(2), start), EYE, Q, EYE[:1], ONE)
        found = sum(map(np.vdot, *map(jax.tree.leaves, (jax.grad(score)(model), change))))
        values = [expected(_along(model, change)(t)) for t in (-1e-6, 1e-6)]
        assert_allclose(found, (values[1] - values[0]) / 2e-6, rtol=1e-6)


@pytest.mark.slow
def test_the_smoothers_gradient_under_a_wide_prior():
    def score(model):
        run = run_smoother(KF, model, Y)
        return run.log_likelihood + run.history.mean[0].sum() + run.history.covariance[0].sum()

    def expected(model):
        means, covariances, log_likelihood = exact_smoother(model, Y)
        return log_likelihood + means[0].sum() + covariances[0].sum()

    model, (change, _) = trend(1e8), random_model(0, 2, 1)
    change = dataclasses.replace(change, F=0 * EYE, H=0 * EYE[:1])  # these need a narrower prior
    found = sum(map(np.vdot, *map(jax.tree.leaves, (jax.grad(score)(model), change))))
    values = [expected(_along(model, change)(t)) for t in (-1e-6, 1e-6)]
    assert_allclose(found, (values[1] - values[0]) / 2e-6, rtol=1e-3)


@pytest.mark.slow
def test_the_smoother_has_two_derivatives_while_it_stays_singular():
    def model(t):
        prior = Gaussian(np.ones(2), np.outer([3, 1], [3, 1]))
        return LinearModel(prior, 0.9 * EYE + t * TREND.T, 0 * EYE, EYE[:1], ONE)

    def score(t):
        history = run_smoother(KF, model(t), Y[:5]).history
        return history.mean[0].sum() + history.covariance[0].sum()

    low, middle, high = (
        sum(x[0].sum() for x in joint(model(t), Y[:5, None])[:2]) for t in (0.0999, 0.1, 0.1001)
    )
    first, second = jax.jvp(jax.grad(score), (0.1,), (1.0,))
    assert_allclose(first, (high - low) / 2e-4, rtol=1e-3)
    assert_allclose(second, (high - 2 * middle + low) / 1e-8, rtol=1e-3)


def test_it_lowers_for_accelerators():
    assert not faults(lambda y: run_smoother(UKF, BENT, y).history, Y)


@pytest.mark.slow
def test_a_batch_of_large_states_calls_lapack_on_one_matrix_at_a_time():
    model, y = random_model(0, 30, 26)
    traced = jax.make_jaxpr(jax.vmap(lambda y: run_smoother(KF, model, y)))(np.stack([y, y]))
    assert not any(map(is_batched, lapack_calls(traced)))
