"""While float64 is on, a run is in float32 only if all that it is given is."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfilt import (
    Augmented,
    Gaussian,
    LinearModel,
    ParametricModel,
    load_tuned,
    run_batch,
    run_filter,
    save_tuned,
    tune,
)
from jaxfilt.core.precision import float_types
from jaxfilt.filters import (
    ExtendedKalmanFilter,
    KalmanFilter,
    ParticleFilter,
    UnknownInputFilter,
    UnscentedKalmanFilter,
    run_iterated,
    run_smoother,
)
from tests.reference_filters import joint_gaussian

pytestmark = pytest.mark.usefixtures("float64")

SINGLE, DOUBLE = {np.dtype("f4")}, {np.dtype("f8")}
ONE, KF = np.eye(1, dtype="f4"), KalmanFilter()
Y = np.array([[1, 0.3], [np.nan, 0.1], [0.7, 1.1]], "f4")
MODEL = LinearModel(
    Gaussian(ONE[0], ONE), 0.9 * ONE, 0.3 * ONE, np.float32([[1], [2]]), np.eye(2, dtype="f4")
)


def exact(model):
    mean, covariance, F, Q, H, R = (np.float64(x) for x in jax.tree.leaves(model))
    return joint_gaussian(mean, covariance, [F] * 3, [Q] * 3, H, [R] * 3, np.float64(Y))


@pytest.mark.parametrize(
    "run",
    [
        lambda: run_filter(ExtendedKalmanFilter(2, window=2), MODEL, Y),
        lambda: run_filter(UnknownInputFilter(np.ones((2, 1))), MODEL, Y),
        lambda: run_filter(ParticleFilter(jax.random.key(0), 50, "taylor"), MODEL, Y),
        lambda: run_smoother(UnscentedKalmanFilter(square_root=True), MODEL, Y),
        lambda: run_smoother(KF, MODEL, Y),
        lambda: run_batch(KF, MODEL, Y[None], after=run_batch(KF, MODEL, Y[None])),
    ],
)
def test_float32_stays(run):
    found = run()
    assert found.status == 0 and float_types(found) == SINGLE


@pytest.mark.parametrize("wide", ["data", "R", "mean"])
def test_any_float64_makes_the_run_float64(wide):
    mean, R, y = (
        np.float64(x) if name == wide else x
        for name, x in {"mean": ONE[0], "R": MODEL.R, "data": Y}.items()
    )
    model = LinearModel(Gaussian(mean, ONE), MODEL.F, MODEL.Q, MODEL.H, R)
    found, (means, _, log_likelihood) = run_filter(KF, model, y), exact(model)
    assert float_types(found) == DOUBLE
    assert_allclose([*found.state.mean, found.log_likelihood], [*means[-1], log_likelihood], 1e-12)


def test_float64_frames_continue_a_float32_run():
    first = run_filter(KF, MODEL, Y[:1])
    found = run_filter(KF, MODEL, np.float64(Y[1:]), after=first)
    assert float_types(first) == SINGLE and float_types(found) == DOUBLE
    assert_allclose(found.log_likelihood, exact(MODEL)[2], rtol=1e-6)


class Level(ParametricModel):
    given: Gaussian
    first: Any

    def prior(self):
        return self.given

    def initial(self, parameters):
        return Gaussian(parameters, self.first(parameters))

    def transition(self, parameters, state, inputs):
        return state

    def observe(self, parameters, state, inputs):
        return state * jnp.ones(2)  # float64, as is the noise

    def observation_noise(self, expected, inputs):
        return jnp.eye(2)


@pytest.mark.parametrize(
    ("first", "types"), [(lambda x: 0 * ONE, SINGLE), (lambda x: jnp.zeros((1, 1)), DOUBLE)]
)
def test_the_first_state_counts_and_other_methods_follow(first, types):
    model = Level(MODEL.prior, first)
    iterated, joint = run_iterated(model, Y), run_filter(KF, Augmented(model), Y)
    assert float_types(iterated) == float_types(joint) == types
    assert_allclose([iterated.mean[0], joint.state.mean[0]], (1 + np.nansum(Y)) / 6, rtol=1e-5)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_tuning_follows_the_run(tmp_path, dtype):
    tuned = tune(KF, MODEL, Y[None].astype(dtype), trainable={"Q": "covariance"}, steps=2)
    save_tuned(tmp_path / "a.json", tuned)
    assert tuned.model.Q.dtype == load_tuned(tmp_path / "a.json").apply(MODEL).Q.dtype == dtype
    assert_allclose(tuned.history[0], -exact(MODEL)[2], rtol=1e-5)
