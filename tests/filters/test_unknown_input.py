"""The exact and the information form, against the recursion as the paper prints it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

from jaxfilt import Gaussian, InputError, LinearModel, Status, run_batch, run_filter
from jaxfilt.filters import KalmanFilter, UnknownInputFilter, run_information
from tests.reference_emission import umv_step


class System(NamedTuple):
    G: np.ndarray
    Q: np.ndarray
    r: np.ndarray
    x0: np.ndarray
    p0: np.ndarray
    y: np.ndarray

    @classmethod
    def drawn(cls, n=2, m=4, seed=0):
        random = np.random.default_rng(seed)
        normal, positive = random.standard_normal, lambda size: random.uniform(0.5, 2, size)
        return cls(
            normal((m, n)), normal((m, 2)), positive(m), normal(n), positive(n), normal((2, m))
        )

    def model(self):
        eye = np.eye(len(self.x0))
        prior = Gaussian(self.x0, np.diag(self.p0))
        return LinearModel(prior, eye, 0 * eye, self.G, np.diag(self.r))

    def printed(self):
        x, P = self.x0, np.diag(self.p0)
        for y in self.y:
            x, P, u, U = umv_step(x, P, y, self.G, self.Q, np.diag(self.r))
        return x, P, u, U

    def exact(self):
        return run_filter(UnknownInputFilter(self.Q), self.model(), self.y)

    def information(self, **options):
        prior = {"prior_mean": self.x0, "prior_variance": self.p0}
        options = {"input_matrix": self.Q, "samples": 0} | options
        return run_information(self.G, self.y, self.r, **prior, **options)


@pytest.mark.parametrize("size", [(2, 4), pytest.param((30, 45), marks=pytest.mark.slow)])
def test_both_forms_equal_the_printed_recursion(size, float64):
    system = System.drawn(*size)
    x, P, u, U = system.printed()
    run = system.exact()
    state = run.state
    found = state.mean, state.covariance, state.unknown_input, state.input_covariance
    assert run.status == 0
    for ours, printed in zip(found, (x, P, u, U), strict=True):
        assert np.allclose(ours, printed, rtol=1e-8, atol=1e-10)
    large = system._replace(G=sp.csr_array(system.G)).information(samples=4096)
    assert large.status == 0
    assert np.allclose(large.mean, x, atol=1e-10) and np.allclose(large.unknown_input, u)
    assert np.allclose(large.variance, np.diag(P), rtol=0.08)
    assert np.allclose(large.input_covariance, U, atol=0.05 * U.max())


@pytest.mark.parametrize("form", [lambda x: x.exact().state, System.information])
@pytest.mark.slow
def test_the_gains_cancel_and_recover_the_input(form):
    """The gains M and L are the Jacobians of the two estimates by the measurement."""
    system = System.drawn()

    def estimates(y):
        state = form(system._replace(y=y[None]))
        return state.mean, state.unknown_input

    M, L = jax.jacrev(estimates)(jnp.asarray(system.y[0]))
    assert np.abs(M).max() > 0.1
    assert np.allclose(M @ system.Q, 0, atol=1e-5) and np.allclose(
        L @ system.Q, np.eye(2), atol=1e-5
    )


@pytest.mark.parametrize("seed", range(4))
def test_no_input_moves_the_state_and_units_do_not_matter(seed):
    system = System.drawn(seed=seed)
    shifted = system._replace(y=system.y + [[30, -7], [2, 90]] @ system.Q.T)
    x, k = system.printed()[0], 1e-6 if seed % 2 else 1e6
    scaled = System(
        system.G, system.Q, system.r * k**2, system.x0 * k, system.p0 * k**2, system.y * k
    )
    for changed, unit in ((shifted, 1), (scaled, k)):
        assert np.allclose(changed.exact().state.mean / unit, x, atol=1e-4)
        assert np.allclose(changed.information().mean / unit, x, atol=1e-4)


def test_monte_carlo_errors_have_the_stated_covariances():
    system, random, runs = System.drawn(), np.random.default_rng(1), 20_000
    x = random.normal(system.x0, np.sqrt(system.p0), (runs, 2))
    u = 5 + 3 * random.standard_exponential((runs, 2, 2))
    y = random.normal((x @ system.G.T)[:, None] + u @ system.Q.T, np.sqrt(system.r))
    state = run_batch(UnknownInputFilter(system.Q), system.model(), y).state
    for error, stated in (
        (state.mean - x, state.covariance[0]),
        (state.unknown_input - u[:, -1], state.input_covariance[0]),
    ):
        assert np.allclose(error.T @ error / runs, stated, atol=0.03 * stated.max())
        assert np.abs(error.mean(0)).max() < 4 * np.sqrt(stated.max() / runs)


@pytest.mark.slow
def test_without_an_input_both_are_kalmans_filter():
    system = System.drawn()
    kalman = run_filter(KalmanFilter(), system.model(), system.y)
    plain = system._replace(Q=None)
    assert np.allclose(plain.exact().state.covariance, kalman.state.covariance, atol=1e-6)
    assert np.allclose(plain.exact().log_likelihood, kalman.log_likelihood)
    assert np.allclose(plain.information().mean, kalman.state.mean, atol=1e-5)


def test_a_missing_entry_is_one_left_out():
    system = System.drawn()
    fewer = System(system.G[1:], system.Q[1:], system.r[1:], system.x0, system.p0, system.y[:, 1:])
    system.y[:, 0] = np.nan
    assert np.allclose(system.exact().state.mean, fewer.printed()[0], atol=1e-5)
    assert np.allclose(system.information().mean, fewer.printed()[0], atol=1e-5)


@pytest.mark.slow
def test_the_prior_can_be_tuned_by_gradient(float64):
    system = System.drawn()

    def total(form, strength):
        return form(system._replace(p0=strength * system.p0))[0]

    slope = (total(System.printed, 1 + 1e-6) - total(System.printed, 1 - 1e-6))[0] / 2e-6
    found = jax.grad(lambda k: total(lambda x: x.information().mean, k))(1.0)
    assert np.isclose(found, slope, rtol=1e-5)


@pytest.mark.parametrize("form", [System.exact, System.information])
@pytest.mark.parametrize("mix", [[[1, 3], [0, 0]], [[1, 0], [0, 0]]])
def test_dependent_columns_are_refused(form, mix):
    system = System.drawn()
    with pytest.raises(InputError, match="rank-deficient"):
        form(system._replace(Q=system.Q @ mix))


def test_an_unfinished_solve_says_so():
    assert System.drawn().information(max_steps=1).status == Status.NOT_CONVERGED


@pytest.mark.slow
def test_a_pinned_entry_does_not_shrink_the_other_variances():
    system = System.drawn(30, 45)
    system.p0[0] = 1e-10
    found = system.information(samples=512)
    assert np.allclose(found.variance, np.diag(system.printed()[1]), rtol=0.3, atol=0)


def test_a_last_frame_without_entries_has_no_input():
    system = System.drawn()
    system.y[1] = np.nan
    found = system.information()
    assert found.status == 0 and np.isnan(found.unknown_input).all()
    assert np.allclose(found.mean, system._replace(y=system.y[:1]).printed()[0], atol=1e-5)
