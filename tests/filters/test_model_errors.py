"""A model that cannot be right gets a message or a status that names the part at fault."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfilt import (
    Augmented,
    DataWarning,
    Gaussian,
    InputError,
    LinearModel,
    ParametricModel,
    Status,
    map_voxels,
    run_batch,
    run_filter,
    tune,
)
from jaxfilt.core.covariances import is_invalid_covariance
from jaxfilt.filters import (
    EmFilter,
    KalmanFilter,
    ParticleFilter,
    UnknownInputFilter,
    UnscentedKalmanFilter,
    run_information,
    run_iterated,
    run_smoother,
)
from tests.reference_filters import Functions, random_covariance

EYE, ONE, Y, KF = np.eye(2), np.eye(1), np.array([1.0, 2, 0, 3, 1]), KalmanFilter()
LINEAR = LinearModel(Gaussian(np.zeros(2), EYE), EYE, EYE, EYE[:1], ONE)
FUNCTIONS = Functions(lambda x: x, lambda x: x[:1], LINEAR.prior, EYE, ONE)
ASYMMETRIC, INDEFINITE = np.array([[1, 0.9], [0, 1]]), np.array([[1, 1.2], [1.2, 1]])
changed = dataclasses.replace


class Level(ParametricModel):
    given: Any
    Q: Any

    def prior(self):
        return self.given

    def initial(self, parameters):
        return Gaussian(jnp.array([0]), jnp.array([[0]]))

    def transition(self, parameters, state, inputs):
        return state

    def observe(self, parameters, state, inputs):
        return state[0] + parameters[0]

    def process_noise(self, inputs):
        return self.Q

    def observation_noise(self, expected, inputs):
        return 1.0


LEVEL = Level(Gaussian(np.array([0]), np.array([[4]])), 0 * ONE)


@pytest.mark.parametrize(
    ("words", "function", "arguments"),
    [
        (r"Write KalmanFilter\(\)", run_filter, (KalmanFilter, LINEAR, Y)),
        ("first argument is a filter", run_batch, (LINEAR, KF, Y[None])),
        (r"Augmented\(model\)", run_filter, (KF, LEVEL, Y)),
        ("takes a NonnegativeModel", run_filter, (EmFilter(), LINEAR, Y)),
        ("takes a ParametricModel", run_iterated, (LINEAR, Y)),
        ("has no smoother", run_smoother, (UnknownInputFilter(), LINEAR, Y)),
        ("^H has shape", run_filter, (KF, changed(LINEAR, H=EYE[:, :1]), Y)),
        ("^F has shape", run_filter, (KF, changed(LINEAR, F=EYE[:1]), Y)),
        ("^drift has shape", run_filter, (KF, Augmented(LEVEL, np.ones(1)), Y)),
        ("transition returns", run_filter, (KF, changed(FUNCTIONS, f=lambda x: x[:1]), Y)),
        ("observe returns", run_filter, (KF, changed(FUNCTIONS, h=lambda x: x[None]), Y)),
        ("^inputs holds", run_batch, (KF, LINEAR, Y[None], np.ones(4))),
        ("^Q is not symmetric", run_filter, (KF, changed(LINEAR, Q=ASYMMETRIC), Y)),
        ("^Q is not positive", run_batch, (KF, changed(LINEAR, Q=-0.01 * EYE), Y[None])),
        ("^R is not positive", run_smoother, (KF, changed(LINEAR, R=-0.1 * ONE), Y)),
        ("^The prior", run_filter, (KF, changed(LINEAR, prior=Gaussian(Y[:2], INDEFINITE)), Y)),
    ],
)
def test_a_mistake_is_named(words, function, arguments):
    with pytest.raises(InputError, match=words):
        function(*arguments)


def test_lists_integers_and_a_scalar_measurement_are_taken_as_meant():
    right = run_filter(KF, LINEAR, Y).state.mean
    loose = changed(FUNCTIONS, h=lambda x: x[0], prior=Gaussian([0, 0], [[1, 0], [0, 1]]))
    assert_allclose(run_batch(KF, loose, [Y.tolist()]).state.mean[0], right, rtol=1e-6)
    assert_allclose(run_smoother(KF, loose, Y, [1.0] * 5).history.mean[-1], right, rtol=1e-6)
    assert_allclose(run_iterated(LEVEL, Y).mean, Y.sum() / (5 + 1 / 4), rtol=1e-5)


@pytest.mark.parametrize(
    "filter",
    [UnscentedKalmanFilter(), UnknownInputFilter(), ParticleFilter(jax.random.key(0), 200)],
)
def test_any_models_covariances_are_checked_as_it_runs(filter):
    def status(**fields):
        return run_filter(filter, changed(FUNCTIONS, **fields), Y).status

    assert status() == status(Q=np.array([[1, 0.3333], [0.3333, 0.111]])) == Status.OK
    for wrong in (ASYMMETRIC, INDEFINITE, -0.01 * EYE):
        assert status(Q=wrong) == Status.INVALID_COVARIANCE
        assert status(prior=Gaussian(np.zeros(2), wrong)) == Status.INVALID_COVARIANCE
    assert status(R=-0.01 * ONE) == Status.INVALID_COVARIANCE


def test_the_iterated_filter_and_tuning_check_them_too():
    fixed = Gaussian(np.array([0]), np.array([[0]]))
    for wrong in (changed(LEVEL, Q=-0.01 * ONE), changed(LEVEL, given=fixed)):
        assert run_iterated(wrong, Y).status == Status.INVALID_COVARIANCE
    with pytest.warns(DataWarning, match="100% of the series have the status INVALID_COVARIANCE"):
        tune(KF, changed(FUNCTIONS, Q=ASYMMETRIC), Y[None], trainable={"R": "positive"}, steps=2)


def test_a_process_noise_that_is_valid_up_to_rounding_passes():
    rounding = np.array([[-1e-17, 6e-19], [4e-18, 0]])
    right = run_filter(KF, changed(LINEAR, Q=0 * EYE), Y)
    found = run_filter(KF, changed(LINEAR, Q=rounding), Y)
    assert found.status == Status.OK and np.allclose(found.state.mean, right.state.mean)


def test_a_flat_prior_and_scalar_noises_are_taken_as_meant():
    found = run_iterated(Level(Gaussian(np.zeros(1), np.inf * ONE), 0), Y)
    assert found.status == Status.OK
    assert_allclose([found.mean[0], found.covariance[0, 0]], [Y.mean(), 1 / 5], rtol=1e-5)


@pytest.mark.parametrize("size", [3, 30])
def test_covariances_are_judged_at_any_scale_and_rank(size):
    random, invalid = np.random.default_rng(0), jax.jit(is_invalid_covariance)
    for rank in (1, 2, size):
        scales = np.outer(*2 * [10.0 ** random.uniform(-8, 8, size)])
        matrix = random_covariance(random, size, rank)
        values, vectors = np.linalg.eigh(matrix)
        negative = (values[0] + 0.05 * values[-1]) * np.outer(vectors[:, 0], vectors[:, 0])
        assert not invalid(matrix * scales) and invalid((matrix - negative) * scales)


@pytest.mark.parametrize("count", [2, 70_000])
def test_a_mask_is_honoured_in_a_batch_of_any_size(count):
    rows = np.ma.masked_equal(np.tile([1.0, -999, 3], (count, 1)), -999)
    assert np.all(map_voxels(jnp.nansum, rows) == 4)


def test_a_mask_marks_missing_frames_in_every_run():
    masked, missing = np.ma.masked_equal(Y, 0), np.where(Y, Y, np.nan)
    for run in (
        lambda y: run_filter(KF, LINEAR, y).log_likelihood,
        lambda y: run_batch(KF, LINEAR, [y, y]).log_likelihood,
        lambda y: run_iterated(LEVEL, y).mean,
        lambda y: run_information(np.ones((5, 1)), y, 1.0, prior_variance=1.0, samples=0).mean,
    ):
        assert np.array_equal(run(masked), run(missing)) and np.all(run(masked) != run(Y))
