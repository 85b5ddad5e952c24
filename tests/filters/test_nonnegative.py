"""The EM, SMART and projected Kalman filters, against their costs and SciPy's solvers."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import minimize, nnls
from scipy.special import kl_div

from jaxfilt import InputError, Status, run_batch, run_filter
from jaxfilt.filters import EmFilter, NonnegativeModel, ProjectedKalmanFilter, SmartFilter
from tests.reference_emission import em_filter, projected_kalman

FILTERS = [EmFilter, SmartFilter, ProjectedKalmanFilter]


def system(seed=0, frames=3):
    """Columns that sum to anything but one, where the printed algorithm fails."""
    random = np.random.default_rng(seed)
    H = random.random((frames, 25, 20)) ** 4 * random.uniform(0.2, 5, 20)
    counts = random.poisson(H @ (5 * random.random(20) ** 3)).astype(float)
    return random.uniform(0.5, 2, 20), H, counts, 0.8 * np.eye(20) + random.random((20, 20)) / 50


def cost(kind, s, H, z, y, sigma, background):
    w, mean = 1 / np.sqrt(np.maximum(z, 1)), H @ s + background
    if kind is EmFilter:
        return w @ kl_div(z, mean) + kl_div(y, s).sum() / sigma
    return w @ kl_div(mean, np.where(z > 0, z, 0.5)) + kl_div(s, y).sum() / sigma


@pytest.mark.parametrize("kind", [EmFilter, SmartFilter])
def test_the_cost_never_rises_and_ends_at_scipys_minimum(kind, float64):
    for seed, sigma, background in ((0, 3.0, 0.0), (1, 300.0, 0.0), (2, 30.0, 1.5)):
        start, H, counts, A = system(seed, 1)
        counts[0, :2] = 0
        model, known = (
            NonnegativeModel(start, H, sigma, A, background),
            (H[0], counts[0], A @ start),
        )

        def value(s, rest=(*known, sigma, background)):
            return cost(kind, np.asarray(s), *rest)

        runs = [run_filter(kind(k, 0), model, counts) for k in (1, 2, 3, 10)]
        last = run_filter(kind(10**6, 1e-13), model, counts)
        costs = [value(A @ start), *(value(x.state.mean) for x in [*runs, last])]
        assert all(after < before for before, after in pairwise(costs))
        assert runs[-1].status == Status.NOT_CONVERGED and last.status == 0
        # By square roots, as SciPy can stall at a log where the gradient underflows.
        search = minimize(lambda x: value(x**2), np.sqrt(start), jac="3-point", tol=1e-12)
        assert costs[-1] < search.fun + 1e-10
        assert np.allclose(last.state.mean, search.x**2, rtol=1e-4, atol=1e-5)


def test_em_over_frames_equals_numpy_for_every_form_of_h():
    start, H, counts, _ = system()
    expected = em_filter([(H[0], H[0].T)] * 3, counts, start, 20, 15)
    for form in (H[0], sp.csr_array(H[0]), lambda x, gain: gain * (H[0] @ x)):
        model = NonnegativeModel(start, form, np.full(3, 20))
        run = run_filter(EmFilter(15, 0), model, counts, np.ones(3), history=True)
        assert np.allclose(run.history.mean, expected, rtol=1e-4)


def test_the_projection_is_the_nearest_point_in_the_filters_metric(float64):
    def nearest(x, P):
        root = np.linalg.cholesky(np.linalg.inv(P)).T
        return nnls(root, root @ x)[0]

    start, H, counts, _ = system()
    model = NonnegativeModel(start, H, 2.0)
    run = run_filter(ProjectedKalmanFilter(10_000, 1e-11), model, counts, history=True)
    expected = projected_kalman(H, counts, start, 2.0, nearest)
    assert run.status == 0 and np.sum(expected == 0) > 3
    assert np.allclose(run.history.mean, expected, atol=1e-6)


@pytest.mark.parametrize("kind", FILTERS)
@pytest.mark.slow
def test_the_gradient_by_each_frames_sigma(kind, float64):
    start, H, counts, A = system()

    @jax.jit
    def loss(sigma):
        run = run_filter(kind(10**5, 1e-13), NonnegativeModel(start, H, sigma, A), counts)
        return jnp.sum(run.state.mean**2) + run.log_likelihood

    sigma = np.array([1.0, 4.0, 2.0])
    slopes = [(loss(sigma + step) - loss(sigma - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    assert np.allclose(jax.grad(loss)(sigma), slopes, rtol=1e-4)


@pytest.mark.parametrize("kind", FILTERS)
@pytest.mark.slow
def test_empty_frames_missing_bins_and_unseen_pixels(kind):
    start, H, counts, _ = system()
    H[:, :, 0], H[:, 5], H[1, :, 1:9], start[3] = 0, 0, 0, 0
    series = np.stack([counts, 0 * counts, counts])
    series[2, 1], series[2, 0, :4] = 0, np.nan
    batch = run_batch(kind(5000), NonnegativeModel(start, H, 10.0), series)
    assert np.all(batch.status == 0) and np.all(np.isfinite(batch.log_likelihood))
    assert np.all(batch.state.mean >= 0) and np.allclose(
        batch.state.mean[:, 0], start[0], rtol=1e-4
    )

    def total(sigma):
        return run_filter(kind(), NonnegativeModel(start, H, sigma), series[2]).state.mean.sum()

    assert np.isfinite(jax.grad(total)(10.0))


def test_bad_models():
    start, H, counts, _ = system()
    for wrong in ((-start, H, 1), (start, -H, 1), (start, H, 0), (start, H[0, 0], 1)):
        with pytest.raises(InputError):
            NonnegativeModel(*wrong)
    with pytest.raises(InputError, match="H gives"):
        run_filter(EmFilter(), NonnegativeModel(start, H, 1), counts[:, 1:])
    too_few = NonnegativeModel(start, H, [1.0, 1.0])
    assert run_filter(EmFilter(), too_few, counts).status == Status.NUMERICAL_FAILURE
