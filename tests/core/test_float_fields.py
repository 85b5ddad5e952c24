"""A new value in a float field compiles nothing, unless the model needs it in Python."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from jaxfilt import (
    Augmented,
    Gaussian,
    ParametricModel,
    map_voxels,
    run_batch,
    run_filter,
    tune,
)
from jaxfilt.filters import KalmanFilter, run_iterated, run_smoother

KF, Y = KalmanFilter(), np.array([1.0, 2, 0])


class Level(ParametricModel):
    noise: Any  # of r and t
    r: float
    t: float = 2.0
    spread: float = 4.0

    def prior(self):
        return Gaussian(jnp.zeros(1), self.spread * jnp.eye(1))

    def initial(self, parameters):
        return Gaussian(jnp.zeros(1), jnp.zeros((1, 1)))

    def transition(self, parameters, state, inputs):
        return state

    def observe(self, parameters, state, inputs):
        return parameters

    def observation_noise(self, expected, inputs):
        return self.noise(self.r, self.t)


def counted(function):
    def call(*arguments):
        call.count += 1
        return function(*arguments)

    call.count = 0
    return call


def level(R):
    return Y.sum() / (3 + R / 4)


def filtered(model):
    return run_filter(KF, Augmented(model), Y).state.mean[0]


@pytest.mark.parametrize(
    "run",
    [
        filtered,
        lambda model: run_batch(KF, Augmented(model), Y[None]).state.mean[0, 0],
        lambda model: map_voxels(eqx.Partial(run_iterated, model), Y[None]).mean[0, 0],
        lambda model: run_smoother(KF, Augmented(model), Y).history.mean[0, 0],
        lambda model: run_iterated(model, Y).mean[0],
    ],
)
def test_a_new_value_is_not_traced(run):
    noise, counts = counted(lambda r, t: r * t), set()
    for r in (0.5, 1.0, 3.0):
        assert_allclose(run(Level(noise, r)), level(2 * r), rtol=1e-4)
        counts.add(noise.count)
    assert len(counts) == 1


def test_nor_in_tuning():
    def loss(model, series, inputs, target):
        return -jax.scipy.stats.norm.logpdf(series, model.spread, model.noise(model.r, 0)).sum()

    noise = counted(lambda r, t: r)
    for r in (0.5, 3.0):
        tuned = tune(loss, Level(noise, r), Y[None], trainable={"spread": "real"}, steps=1)
        assert_allclose(tuned.history[0], -norm.logpdf(Y, 4, r).sum(), rtol=1e-5)
        assert noise.count == 1 and tuned.model.r is r


def _filled(r, t):
    matrix = np.eye(1)
    matrix[0, 0] = r * t
    return matrix


@pytest.mark.parametrize(
    "formula",
    [lambda r, t: r if r > 1 else t, lambda r, t: int(t / r) + 1, _filled],
)
def test_a_float_may_be_used_in_python(formula):
    noise = counted(formula)
    for r in (0.3, 3.0):
        assert_allclose(filtered(Level(noise, r)), level(formula(r, 2.0)), rtol=1e-5)
        count = noise.count
        filtered(Level(noise, r))
        assert noise.count == count


def test_the_other_floats_are_still_arguments():
    noise, counts = counted(lambda r, t: np.eye(1) * r * math.exp(t)), set()
    for r in (0.5, 3.0):
        assert_allclose(filtered(Level(noise, r)), level(r * math.exp(2)), rtol=1e-5)
        counts.add(noise.count)
    assert len(counts) == 1


@pytest.mark.parametrize(
    ("formula", "r", "t"),
    [
        (lambda r, t: 1 / (1 - r) - t, 1 - 1e-9, 2.0),
        (lambda r, t: t - r, 1.7e9, 1.7e9 + 1),
        (lambda r, t: r * r / t, 1e-30, 1e-60),
        (lambda r, t: 1 - (1 - r) ** t, 2e-8, 500.0),
        (lambda r, t: 1 / (1 - (1 - r / t) ** 2), 0.01, 4000.0),
        (lambda r, t: 0.9 ** (t // r), 0.3, 0.9),
    ],
)
def test_what_float32_would_lose_is_left_to_python(formula, r, t):
    found = map_voxels(eqx.Partial(lambda r, t, x: x * formula(r, t), r, t), np.ones(1))
    assert_allclose(found, formula(r, t), rtol=1e-6)


def test_a_model_that_asks_for_a_floats_type_gets_a_float():
    class Optional(Level):
        def observation_noise(self, expected, inputs):
            return self.r if isinstance(self.r, float) else 1.0

    assert_allclose(filtered(Optional(None, 3.0)), level(3), rtol=1e-5)


def test_a_models_own_error_is_raised_as_it_is():
    with pytest.raises(KeyError, match="missing") as raised:
        filtered(Level(lambda r, t: {}["missing"], 0.5))
    assert raised.value.__context__ is None


def _doubled_unless_array(r):
    return r if isinstance(r, jax.Array) else 2 * r


def test_a_helper_may_ask_for_the_type_too():
    assert_allclose(
        filtered(Level(lambda r, t: _doubled_unless_array(r), 0.5)), level(1), rtol=1e-5
    )


def test_a_harmless_difference_of_floats_is_not_traced_again():
    noise, counts = counted(lambda r, t: t - r), set()
    for r in (0.5, 1.5):
        assert_allclose(filtered(Level(noise, r)), level(2 - r), rtol=1e-5)
        counts.add(noise.count)
    assert len(counts) == 1
