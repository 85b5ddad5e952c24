"""A batched LAPACK call can hang JAX's thread pool, so no run may hold one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfilt import Gaussian, LinearModel, map_voxels, run_batch, run_filter
from jaxfilt.core.numerics.linalg import factorise
from jaxfilt.filters import KalmanFilter, ParticleFilter, UnscentedKalmanFilter, run_information
from jaxfilt.runtime.compiler.lapack import is_batched, lapack_calls
from tests.reference_filters import Functions, joint_gaussian, random_covariance

RANDOM = np.random.default_rng(0)
SERIES, EYE, H = RANDOM.normal(size=(3, 4, 1)), np.eye(50), RANDOM.normal(size=(1, 50))


def large(scale):
    return LinearModel(Gaussian(EYE[0], EYE), 0.9 * EYE, scale * EYE, H, np.eye(1))


def solving(scale):
    def implicit_step(x):
        return jnp.linalg.solve(jnp.eye(2) + jnp.outer(x, x), x)

    return Functions(
        implicit_step, jnp.sum, Gaussian(np.ones(2), np.eye(2)), scale * np.eye(2), H[:, :1] ** 2
    )


def batched(filter, model):
    return lambda x: run_batch(filter, model(x), SERIES).log_likelihood


def mapped(filter, model):
    return lambda x: jax.vmap(lambda y: run_filter(filter, model(x), y).log_likelihood)(SERIES)


def information(noise):
    options = {"prior_variance": 1.0, "input_matrix": np.eye(50, 2), "samples": 0}
    return run_information(H.T, EYE[:2], noise, **options).mean


def printing(row):
    jax.debug.print("", ordered=False)  # which keeps the function from being unrolled
    return jnp.linalg.inv(row + jnp.eye(4))


RUNS = {
    "batch": batched(UnscentedKalmanFilter(), large),
    "vmap": mapped(UnscentedKalmanFilter(), large),
    "own solve": batched(KalmanFilter(), solving),
    "sigma points": batched(UnscentedKalmanFilter(), solving),
    "particles": batched(ParticleFilter(jax.random.key(0), 8, "taylor"), solving),
    "information": lambda x: jax.vmap(information)(x * jnp.ones(3)),
    "not unrolled": lambda x: map_voxels(printing, x * SERIES),
}


@pytest.mark.parametrize("name", RUNS)
def test_no_run_or_gradient_hands_lapack_a_batch(name):
    program = jax.make_jaxpr(jax.value_and_grad(lambda x: RUNS[name](x).sum()))(0.1)
    calls = list(lapack_calls(program))
    assert calls and not any(map(is_batched, calls))


def test_a_batch_would_be_seen():
    program = jax.make_jaxpr(jax.vmap(jnp.linalg.inv))(np.ones((3, 2, 2)))
    assert any(map(is_batched, lapack_calls(program)))


def test_a_large_state_is_filtered_in_a_batch():
    model, series = large(0.1), RANDOM.normal(size=(130, 4, 1))
    found = run_batch(KalmanFilter(), model, series)
    F, Q, R = ([matrix] * 4 for matrix in (model.F, model.Q, model.R))
    means, _, total = joint_gaussian(*model.prior, F, Q, H, R, series[-1])
    assert not found.status.any()
    assert_allclose(found.state.mean[-1], means[-1], atol=1e-5)
    assert_allclose(found.log_likelihood[-1], total, rtol=1e-5)


def test_large_factors_and_their_two_derivatives_under_vmap(float64):
    matrices = np.array([random_covariance(RANDOM, 26) + np.eye(26) for _ in range(2)])
    right, change = RANDOM.normal(size=26), random_covariance(RANDOM, 26)

    def derivatives(solve):
        def form(x, matrix):
            return right @ solve(matrix + x * change, right)

        return jax.jit(jax.vmap(lambda x: [jax.grad(form)(0.0, x), jax.hessian(form)(0.0, x)]))

    found = derivatives(lambda matrix, right: factorise(matrix).solve(right))(matrices)
    inverses = np.linalg.inv(matrices)
    first = -inverses @ change @ inverses
    assert_allclose(found, [first @ right @ right, -2 * first @ change @ inverses @ right @ right])
