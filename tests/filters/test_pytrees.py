"""A model on pytrees gives what the same model on vectors does."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from jaxfilt import (
    Augmented,
    Gaussian,
    InputError,
    LinearModel,
    ParametricModel,
    run_batch,
    run_filter,
    tune,
)
from jaxfilt.core.models import flat_gaussian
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

Y = np.array([1.0, 0.7, np.nan, 0.5, 0.3])
ONE, KF = np.eye(1), KalmanFilter()
ON_TREES = Functions(
    lambda x: {"rate": x["rate"], "level": x["level"] * jnp.exp(-x["rate"])},
    lambda x: x["level"][0],
    Gaussian({"rate": 0.2, "level": np.ones((1, 1))}, {"rate": 0.01, "level": 0.04}),
    {"rate": 1e-3, "level": np.full((1, 1), 2e-3)},
    0.1 * ONE,
)
ON_VECTORS = Functions(
    lambda x: jnp.stack([x[0] * jnp.exp(-x[1]), x[1]]),
    lambda x: x[:1],
    Gaussian(np.array([1, 0.2]), np.diag([0.04, 0.01])),
    np.diag([2e-3, 1e-3]),
    0.1 * ONE,
)


def assert_same(on_trees, on_vectors):
    mean = np.stack([on_trees.mean["level"][..., 0, 0], on_trees.mean["rate"]], -1)
    assert_allclose(mean, on_vectors.mean, rtol=1e-4)
    assert_allclose(on_trees.covariance, on_vectors.covariance, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize(
    "filter",
    [
        UnscentedKalmanFilter(square_root=True),
        UnknownInputFilter(),
        pytest.param(ParticleFilter(jax.random.key(0), 50), marks=pytest.mark.slow),
    ],
    ids=lambda x: type(x).__name__,
)
def test_every_state_has_the_models_structure(filter):
    found, expected = (run_filter(filter, x, Y, history=True) for x in (ON_TREES, ON_VECTORS))
    assert found.status == 0 and found.history.mean["level"].shape == (5, 1, 1)
    assert_same(found.history, expected.history)
    assert_allclose(found.log_likelihood, expected.log_likelihood, rtol=1e-4)


def test_smoothing_batches_and_continuing():
    filter = ExtendedKalmanFilter()
    expected = run_smoother(filter, ON_VECTORS, Y)
    assert_same(run_smoother(filter, ON_TREES, Y).history, expected.history)
    first = run_batch(filter, ON_TREES, [Y[:2], Y[:2]], history=lambda x: x.mean["rate"])
    last = run_batch(filter, ON_TREES, [Y[2:], Y[2:]], after=first)
    assert first.history.shape == (2, 2)
    assert_same(jax.tree.map(lambda x: x[1], last.state), expected.state)


def test_a_pytree_of_variances_is_tuned():
    found = tune(KF, ON_TREES, Y[None], trainable={"Q": "covariance"}, steps=3).model.Q
    expected = tune(KF, ON_VECTORS, Y[None], trainable={"Q": "positive"}, steps=3).model.Q
    assert_allclose([found["level"].item(), found["rate"]], np.diag(expected), rtol=1e-3)


class Body(NamedTuple):
    place: Any
    mass: Any
    strain: Any


BODY = Body([0.0, 1.0], 2, np.arange(4.0).reshape(2, 2))
BLOCK, WHOLE = np.array([[2.0, 1], [1, 2]]), np.eye(7) + 1


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (WHOLE, WHOLE),
        (WHOLE.tolist(), WHOLE),
        (3.0, 3 * np.eye(7)),
        (Body([1, 2], 3, [[4, 5], [6, 7]]), np.diag(np.arange(1.0, 8))),
        (Body(BLOCK, 0, 5), block_diag(BLOCK, 0, 5 * np.eye(4))),
        (Body(1, ONE, WHOLE[:4, :4].reshape(2, 2, 2, 2)), block_diag(np.eye(3), WHOLE[:4, :4])),
    ],
)
def test_each_way_to_write_a_covariance(given, expected):
    _, (mean, covariance) = flat_gaussian((BODY, given), "initial")
    assert mean.tolist() == [0, 1, 2, 0, 1, 2, 3] and np.array_equal(covariance, expected)


@pytest.mark.parametrize("mean", [[0.0, 1], (0.0, 1), [jnp.zeros(()), np.float32(1)]])
def test_a_list_of_numbers_is_a_vector(mean):
    assert KF.init(LinearModel(Gaussian(mean, BLOCK), *4 * [BLOCK])).mean.tolist() == [0, 1]


def test_a_linear_models_matrices_act_on_the_flattened_state():
    rest = BLOCK / 3, BLOCK, np.array([[1.0, 0]]), ONE
    found = run_filter(KF, LinearModel(Gaussian({"b": 1, "a": 2}, {"a": 3, "b": 4}), *rest), Y)
    expected = run_filter(KF, LinearModel(Gaussian([2, 1], np.diag([3, 4])), *rest), Y)
    assert_allclose(ravel_pytree(found.state.mean)[0], expected.state.mean, rtol=1e-5)


def test_a_network_is_a_state():
    network, x = eqx.nn.MLP(1, 1, 1, 0, key=jax.random.key(0)), np.array([2.0])
    model = Functions(lambda f: f, lambda f: f(x), Gaussian(network, 4.0), 0, ONE)
    found = run_filter(KF, model, [3.0]).state.mean
    # The forecast has variance 4 (2² + 1).
    assert_allclose(found(x), network(x) + 20 / 21 * (3 - network(x)), rtol=1e-5)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"f": lambda x: {"rate": x["rate"]}}, "transition returns has the structure"),
        ({"f": lambda x: x | {"rate": jnp.ones(2)}}, r"at \['rate'\], has shape \(2,\)"),
        ({"Q": {"rate": 1.0}}, "process_noise has the structure"),
        ({"Q": {"rate": np.ones(3), "level": 0}}, r"process_noise, at \['rate'\], has shape"),
        ({"Q": np.eye(3)}, r"a matrix of shape \(2, 2\)"),
        ({"prior": Gaussian({"rate": "fast"}, 1.0)}, "holds a str"),
        ({"prior": Gaussian({}, 1.0)}, "holds no number"),
    ],
)
def test_a_mistake_is_named(fields, words):
    with pytest.raises(InputError, match=words):
        run_filter(KF, dataclasses.replace(ON_TREES, **fields), Y)


class Line(ParametricModel):
    def prior(self):
        return Gaussian({"start": 0.0, "slope": 0.0}, {"start": 4.0, "slope": 1.0})

    def initial(self, parameters):
        return Gaussian(parameters["start"], 0)

    def transition(self, parameters, state, inputs):
        return state + parameters["slope"]

    def observe(self, parameters, state, inputs):
        return state

    def observation_noise(self, expected, inputs):
        return 0.1


def test_parameters_are_pytrees_too():
    design = np.c_[np.arange(1, 6), np.ones(5)][Y == Y]
    covariance = np.linalg.inv(design.T @ design / 0.1 + np.diag([1, 1 / 4]))
    slope, start = covariance @ design.T @ Y[Y == Y] / 0.1
    iterated = run_iterated(Line(), Y, start={"start": 1.0, "slope": 0})
    joint = run_filter(KF, Augmented(Line(), drift={"start": 0, "slope": 0}), Y).state
    for mean, found in [(iterated.mean, iterated), (joint.mean.parameters, joint)]:
        assert_allclose([mean["slope"], mean["start"]], [slope, start], rtol=1e-4)
        assert_allclose(found.covariance[:2, :2], covariance, rtol=1e-4)
    assert_allclose(joint.mean.state, start + 5 * slope, rtol=1e-4)
