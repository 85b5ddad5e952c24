import json
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from jaxfilt import (
    Gaussian,
    InputError,
    LinearModel,
    Stop,
    load_tuned,
    run_filter,
    save_tuned,
    tune,
)
from jaxfilt.filters import KalmanFilter, UnscentedKalmanFilter

F = np.array([[0.9, 0.2], [-0.1, 0.8]])
Q, R = np.array([[0.04, 0.02], [0.02, 0.09]]), np.array([[0.25, -0.05], [-0.05, 0.1]])
NOISE = {"Q": "covariance", "R": "covariance"}


def system(Q=Q, R=R):
    return LinearModel(Gaussian(np.zeros(2), np.zeros((2, 2))), F, Q, np.eye(2), R)


def simulated(count=1500):
    random, states = np.random.default_rng(0), [np.zeros((count, 2))]
    for _ in range(40):
        states.append(states[-1] @ F.T + random.multivariate_normal([0, 0], Q, count))
    states = np.stack(states[1:], axis=1)
    return states, states + random.multivariate_normal([0, 0], R, states.shape[:2])


STATES, OBSERVATIONS = simulated()


@pytest.mark.parametrize("q", [0.01, 100])
@pytest.mark.parametrize("r", [0.01, 100])
def test_noise_is_recovered_from_starts_a_hundred_times_off(q, r):
    start = system(0.065 * q * np.eye(2), 0.175 * r * np.eye(2))
    tuned = tune(KalmanFilter(), start, OBSERVATIONS, trainable=NOISE)
    assert tuned.stop == Stop.FINISHED and tuned.history[-1] < tuned.history[0]
    assert_allclose([tuned.model.Q, tuned.model.R], [Q, R], rtol=0.1)
    assert tuned.model.F is start.F


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_unit_of_the_data_does_not_matter(scale):
    start = system(np.eye(2) * scale**2, np.eye(2) * scale**2)
    tuned = tune(KalmanFilter(), start, OBSERVATIONS * scale, trainable=NOISE)
    assert_allclose(np.array([tuned.model.Q, tuned.model.R]) / scale**2, [Q, R], rtol=0.1)


def test_bad_series_are_left_out():
    data = OBSERVATIONS.copy()
    data[:300], data[300], data[301, 3, 0], data[302:, 7] = 0, np.nan, np.inf, np.nan
    tuned = tune(KalmanFilter(), system(np.eye(2), np.eye(2)), data, trainable=NOISE)
    assert_allclose([tuned.model.Q, tuned.model.R], [Q, R], rtol=0.1)


def test_masked_entries_are_missing():
    data = np.ma.masked_equal(np.where(np.arange(40)[:, None] == 7, -999, OBSERVATIONS), -999)
    tuned = tune(KalmanFilter(), system(np.eye(2), np.eye(2)), data, trainable=NOISE)
    assert_allclose(tuned.model.R, R, rtol=0.1)


def test_running_out_of_steps_is_not_called_finished():
    tuned = tune(KalmanFilter(), system(np.eye(2), np.eye(2)), 1e8 * OBSERVATIONS, trainable=NOISE)
    assert tuned.stop == Stop.STILL_MOVING


def test_a_users_loss_finds_the_model_that_tracks_the_truth_best():
    def error(model, series, inputs, truth):
        run = run_filter(KalmanFilter(), model, series, history=lambda state: state.mean)
        return jnp.mean((run.history - truth) ** 2)

    start = LinearModel(system().prior, 0.5 * np.eye(2), Q, np.eye(2), R)
    optimizer = optax.adam(optax.linear_schedule(0.1, 0, 300))
    tuned = tune(
        error, start, OBSERVATIONS, trainable={"F": "real"}, targets=STATES, optimizer=optimizer
    )
    assert_allclose(tuned.model.F, F, atol=0.02)


def test_zeros_and_null_spaces_stay():
    start = system(np.outer([1, 2], [1, 2]), np.eye(2))
    trainable = {"Q": "covariance", "R": "positive", "prior.mean": "real"}
    tuned = tune(UnscentedKalmanFilter(), start, OBSERVATIONS, trainable=trainable, steps=30)
    assert len(tuned.history) == 31 and 0 < tuned.model.Q[0, 0] < 0.5
    assert_allclose(tuned.model.Q @ np.array([2, -1]), 0, atol=1e-6)
    assert tuned.model.R[0, 1] == 0 and 0 < tuned.model.R[0, 0] < 1


def test_it_stops_with_a_reason():
    tuned = tune(KalmanFilter(), system(), np.ones((5, 9, 2)), trainable=NOISE)
    assert (tuned.stop, len(tuned.history)) == (Stop.CONSTANT_DATA, 0)
    assert_allclose(tuned.model.Q, Q)

    def cliff(model, series, inputs, target):
        return jnp.sqrt(model.F[0, 0])

    tuned = tune(cliff, system(), OBSERVATIONS, trainable={"F": "real"})
    assert tuned.stop == Stop.NON_FINITE
    assert_allclose(np.sqrt(tuned.model.F[0, 0]), tuned.history[-1], rtol=1e-5)


@pytest.mark.parametrize(
    ("trainable", "message"),
    [
        ({"Z": "real"}, "no numbers named 'Z'. It has: prior.mean, prior.covariance, F"),
        ({"F": "covariance"}, "symmetric"),
        ({"F": "positive"}, "starts below zero"),
        ({"prior.covariance": "covariance"}, "would stay so"),
        ({"Q": True}, "real, positive, covariance or a range"),
        (["Q"], "Call it as"),
        ({}, "needs a trainable field"),
    ],
)
def test_an_impossible_mask_is_refused(trainable, message):
    with pytest.raises(InputError, match=message):
        tune(KalmanFilter(), system(), OBSERVATIONS, trainable=trainable)


def test_settings_are_saved_and_loaded_exactly(tmp_path):
    tuned = tune(KalmanFilter(), system(), OBSERVATIONS, trainable=NOISE, steps=3)
    save_tuned(tmp_path / "a.json", tuned)
    loaded = load_tuned(tmp_path / "a.json")
    assert np.array_equal(loaded.apply(system(Q * 9)).Q, tuned.model.Q)
    assert np.array_equal(loaded.history, tuned.history) and loaded.stop == tuned.stop
    with pytest.raises(InputError, match=r"tuned with shape \(2, 2\)"):
        loaded.apply(system(np.eye(3)))


def _network(seed):
    network = eqx.nn.MLP(1, 1, 16, 1, jnp.tanh, key=jax.random.key(seed))
    return {"f": eqx.tree_at(lambda f: f.layers[1].bias, network, jnp.zeros(1)), "power": 2.0}


def _misfit(model, pair, inputs, target):
    return jnp.abs(model["f"](pair[:1])[0] - pair[1]) ** model["power"]


def test_a_network_is_one_field(tmp_path):
    x = np.linspace(-2, 2, 40)
    pairs = np.c_[x, np.sin(2 * x) + 0.5]
    tuned = tune(_misfit, _network(0), pairs, trainable={"f": "real"})
    assert_allclose(jax.vmap(tuned.model["f"])(x[:, None])[:, 0], pairs[:, 1], atol=0.1)
    assert len(tuned.values) == 4 and tuned.values["f.layers.1.bias"] != 0
    save_tuned(tmp_path / "a.json", tuned)
    assert eqx.tree_equal(load_tuned(tmp_path / "a.json").apply(_network(1)), tuned.model)


def test_a_name_within_a_sub_module_overrides_the_whole():
    def loss(model, series, inputs, target):
        return model["part"]["a"] + model["part"]["b"] + model["part"]["none"]

    model = {"part": {"a": 0.5, "b": 0.5, "none": 0.0, "count": 3}}
    kinds = {"part.b": "real", "part": "positive"}
    part = tune(loss, model, np.eye(2), trainable=kinds, steps=30).model["part"]
    assert part["b"] < 0 < part["a"] < 0.1 and (part["none"], part["count"]) == (0, 3)
    with pytest.raises(InputError, match="make it an array"):
        tune(loss, {"Q": Q.tolist()}, np.eye(2), trainable={"Q": "covariance"})


VERSION_1 = {
    "format": "jaxfilt tuned settings",
    "format_version": 1,
    "purpose": "",
    "values": {"prior.mean": [1.0, 2.0]},
    "stop": "non-finite",
    "history": [3.5],
}


def test_format_version_1_opens(tmp_path):
    Path(tmp_path, "a.json").write_text(json.dumps(VERSION_1))
    assert load_tuned(tmp_path / "a.json").apply(system()).prior.mean.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (json.dumps(VERSION_1 | {"format_version": 2}), "Upgrade jaxfilt"),
        (json.dumps(VERSION_1 | {"values": {"Q": [np.nan]}}), "not finite"),
        (json.dumps(VERSION_1)[:-9], "not tuned settings"),
        ('{"format_version": 1}', "it has no 'format'"),
        ("[]", "not tuned settings"),
    ],
)
def test_other_files_are_refused(tmp_path, text, message):
    Path(tmp_path, "a.json").write_text(text)
    with pytest.raises(InputError, match=f"a.json: .*{message}"):
        load_tuned(tmp_path / "a.json")
