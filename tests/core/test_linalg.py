import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfilt import Gaussian, LinearModel, run_filter
from jaxfilt.core.numerics.linalg import factorise, is_covariance
from jaxfilt.filters import ExtendedKalmanFilter, KalmanFilter, UnscentedKalmanFilter
from tests.reference_filters import random_covariance


def test_factors_solve_at_any_scale_and_rank(float64):
    random = np.random.default_rng(0)
    solve = jax.jit(lambda matrix, right: factorise(matrix).solve(right))
    for rank in (1, 2, 3, 4, 6) * 4:
        scales = 10.0 ** random.uniform(-6, 6, 4)
        matrix = random_covariance(random, 4, rank) * np.outer(scales, scales)
        right = matrix @ (random.standard_normal(4) / scales)
        assert_allclose(matrix @ solve(matrix, right) / scales, right / scales, atol=1e-8)


@pytest.mark.parametrize(
    ("matrix", "valid"),
    [
        ([[1, 1], [1, 1]], True),
        ([[0, 0], [0, 1e-20]], True),
        ([[1, 1.01], [1.01, 1]], False),
        ([[-1e-20, 0], [0, 1]], False),
        ([[1, 0], [0, np.nan]], False),
    ],
)
def test_covariances_are_recognised(matrix, valid):
    assert bool(is_covariance(jnp.array(matrix, float))) is valid


@pytest.mark.parametrize(
    "filter", [KalmanFilter(), ExtendedKalmanFilter(2, 7), UnscentedKalmanFilter()]
)
def test_every_matrix_product_asks_for_the_highest_precision(filter):
    eye = np.eye(33)  # too large for its products to be written out
    model = LinearModel(Gaussian(eye[0], eye), eye, eye, eye[:2], eye[:2, :2])
    program = str(jax.make_jaxpr(lambda m: run_filter(filter, m, np.ones((3, 2))))(model))
    highest = re.findall(r"precision=\(Precision.HIGHEST, Precision.HIGHEST\)", program)
    assert len(highest) == program.count("dot_general") > 0
