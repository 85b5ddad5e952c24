"""Every way to run a model of any size gives the textbook's result."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jaxfilt import Filter, Gaussian, LinearModel, Observation, Status, run_batch, run_filter
from jaxfilt.filters import ExtendedKalmanFilter, KalmanFilter, UnscentedKalmanFilter
from jaxfilt.runtime.compiler.jaxprs import equations_within
from tests.reference_filters import Functions, joint_gaussian, random_covariance

EKF, UKF = ExtendedKalmanFilter(), UnscentedKalmanFilter()
slow = pytest.mark.slow


def linear(n, m):
    random = np.random.default_rng(n + m)
    F, H = 0.9 * np.linalg.qr(random.normal(size=(n, n)))[0], random.normal(size=(m, n)) / n**0.5
    P, Q, R = (random_covariance(random, size) + np.eye(size) / 10 for size in (n, n, m))
    return LinearModel(Gaussian(random.normal(size=n), P), F, Q, H, R)


def series(m, count=3, gaps=0.0):
    random = np.random.default_rng(0)
    values = random.normal(size=(count, 4, m))
    return np.where(random.random(values.shape) < gaps, np.nan, values)


def textbook(model, f, jacobian, values):
    (mean, P), total = model.prior, 0
    for y in values:
        F, seen = jacobian(mean), y == y
        mean, P, H = f(mean), F @ P @ F.T + model.Q, model.H[seen]
        S, e = H @ P @ H.T + model.R[np.ix_(seen, seen)], y[seen] - H @ mean
        K = P @ H.T @ np.linalg.inv(S)
        total -= (e @ np.linalg.solve(S, e) + np.linalg.slogdet(2 * np.pi * S)[1]) / 2
        mean, P = mean + K @ e, P - K @ S @ K.T
    return mean, P, total


def assert_matches(run, expected):
    assert not np.any(run.status)
    found = run.state.mean, run.state.covariance, run.log_likelihood
    for ours, theirs in zip(found, zip(*expected, strict=True), strict=True):
        assert_allclose(ours, theirs, rtol=2e-4, atol=2e-4)


def exact(model, values):
    every = [[x] * values.shape[1] for x in (model.F, model.Q, model.R)]
    found = (joint_gaussian(*model.prior, *every[:2], model.H, every[2], y) for y in values)
    return [(means[-1], covariances[-1], total) for means, covariances, total in found]


@pytest.mark.parametrize(
    ("n", "m", "unroll"),
    [
        (2, 3, True),
        (2, 14, None),
        (9, 3, None),
        pytest.param(3, 2, False, marks=slow),
        pytest.param(16, 16, None, marks=slow),
        pytest.param(34, 2, None, marks=slow),
        pytest.param(3, 50, None, marks=slow),
    ],
)
def test_a_nonlinear_model_with_correlated_noise_and_gaps(n, m, unroll):
    base, values = linear(n, m), series(m, gaps=0.2)
    H, F = jnp.asarray(base.H), jnp.asarray(base.F)
    model = Functions(lambda x: jnp.tanh(F @ x), lambda x: H @ x, base.prior, base.Q, base.R)
    f, jacobian = lambda x: np.tanh(base.F @ x), lambda x: (base.F.T / np.cosh(base.F @ x) ** 2).T
    expected = [textbook(base, f, jacobian, y) for y in values]
    assert_matches(run_batch(EKF, model, values, unroll=unroll), expected)


def widest_array(function, *arguments):
    """In the loop over the frames."""
    loops = [
        x for x in equations_within(jax.make_jaxpr(function)(*arguments)) if "length" in x.params
    ]
    frames = [x for x in loops if x.params["length"] == 4]
    return max(y.aval.size for x in equations_within(frames) for y in x.outvars)


@pytest.mark.parametrize(
    ("filter", "n", "m"),
    [
        (KalmanFilter(), 7, 2),
        pytest.param(UKF, 7, 2, marks=slow),
        pytest.param(KalmanFilter(square_root=True), 7, 2, marks=slow),
        pytest.param(EKF, 60, 5, marks=slow),
    ],
)
def test_series_with_the_same_gaps_share_a_covariance(filter, n, m):
    model, values = linear(n, m), series(m, count=512)
    values[:, 1, 0] = np.nan
    run = run_batch(filter, model, values)
    assert_matches(jax.tree.map(lambda x: x[:3], run), exact(model, values[:3]))
    assert widest_array(lambda: run_batch(filter, model, values)) < 512 * n * 4
    assert np.all(run.state.covariance == run.state.covariance[0])


def test_one_series_with_a_gap_of_its_own_keeps_its_own_covariance():
    model, values = linear(2, 1), series(1)
    traced = jax.jit(lambda values: run_batch(KalmanFilter(), model, values))
    for gap in (None, (2, 3), (0, 3)):
        values[gap or slice(0)] = np.nan
        for run in (run_batch(KalmanFilter(), model, values), traced(values)):
            assert_matches(run, exact(model, values))


class Gated(Filter):
    """Leaves out large measurements."""

    def init(self, model):
        return EKF.init(model)

    def step(self, model, state, observation):
        value = jnp.where(observation.value > 0.5, jnp.nan, observation.value)
        return EKF.step(model, state, observation._replace(value=value))


def test_a_filter_that_makes_gaps_of_its_own_is_not_overruled():
    model, values = linear(2, 1), series(1)
    assert np.any(values > 0.5)
    expected = exact(model, np.where(values > 0.5, np.nan, values))
    assert_matches(run_batch(Gated(), model, values), expected)


@slow
@pytest.mark.parametrize("m", [3, 13])
def test_independent_measurements_have_a_gradient_by_their_correlations(m, float64):
    model, values = linear(2, m), series(m, count=1, gaps=0.2)
    direction = model.R - np.diag(np.diag(model.R))

    def varied(step):
        return eqx.tree_at(lambda x: x.R, model, np.eye(m) + step * direction)

    found = jax.grad(lambda x: run_filter(EKF, varied(x), values[0]).log_likelihood)(0.0)
    ends = [exact(varied(step), values)[0][2] for step in (1e-5, -1e-5)]
    assert_allclose(found, (ends[0] - ends[1]) / 2e-5, rtol=1e-6)


@slow
@pytest.mark.parametrize(("m", "gaps"), [(14, 0.0), (50, 0.2)])
def test_a_batch_of_wide_frames_has_a_gradient(m, gaps):
    base, values = linear(2, m), series(m, count=2, gaps=gaps)

    def total(H, R):
        model = Functions(lambda x: base.F @ x, lambda x: H @ jnp.tanh(x), base.prior, base.Q, R)
        return run_batch(EKF, model, values).log_likelihood.sum()

    def scaled(factor):
        return total(base.H, base.R * factor)

    _, by_noise = jax.grad(total, (0, 1))(base.H, base.R)
    assert_allclose(np.vdot(by_noise, base.R), (scaled(1.02) - scaled(0.98)) / 0.04, rtol=5e-3)


def test_measurements_taken_in_turn_flag_what_rounding_decides():
    def status(variance, R):
        H = np.array([[1, 0.7], [0.3, -1], [1, 1]])
        prior = Gaussian(np.zeros(2), variance * np.eye(2))
        return run_filter(
            EKF, LinearModel(prior, np.eye(2), np.zeros((2, 2)), H, R), [[1.0, 2, 3]]
        ).status

    assert status(1e3, np.eye(3)) == Status.OK
    assert status(1e9, np.eye(3)) == Status.NUMERICAL_FAILURE
    assert status(1, np.diag([0.0, 1, 1])) == Status.OK
    assert status(1, np.zeros((3, 3))) == Status.NUMERICAL_FAILURE  # they contradict each other


@slow
def test_the_program_does_not_grow_with_the_state():
    def length(n, m, **options):
        model, values = linear(n, m), series(m, gaps=0.2)
        traced = jax.make_jaxpr(lambda: run_batch(EKF, model, values, **options))()
        return sum(1 for _ in equations_within(traced))

    assert length(12, 12) < 2 * length(6, 6) < length(6, 6, unroll=True)


def test_more_series_compile_nothing():
    traces = []
    e = np.eye(1)
    model = Functions(lambda x: traces.append(1) or jnp.sin(x), jnp.cos, Gaussian(e[0], e), e, e)
    few = run_batch(EKF, model, series(1, count=6))
    traces.clear()
    more = run_batch(EKF, model, series(1, count=12))
    assert not traces and np.array_equal(more.state.mean[:6], few.state.mean)


class Noisy(KalmanFilter):
    """A subclass with a state and helpers of its own."""

    def init(self, model):
        return super().init(model), jax.random.key(0)

    def _step(self, model, state, observation):
        return super().step(model, state, observation)

    def step(self, model, state, observation):
        inner, info = self._step(model, state[0], observation)
        return (inner, jax.random.split(state[1])[0]), info

    def status(self, state):
        return super().status(state[0])


def test_a_filter_may_carry_a_random_key_and_be_continued():
    model, values = linear(2, 1), series(1)
    run = run_batch(Noisy(), model, values[:, 2:], after=run_batch(Noisy(), model, values[:, :2]))
    assert_allclose(run.state[0].mean, [x[0] for x in exact(model, values)], atol=1e-5)


class Damped(ExtendedKalmanFilter):
    def linearise(self, function, belief):
        linear = super().linearise(function, belief)
        return linear._replace(jacobian=linear.jacobian * (0.5 if len(linear.value) > 1 else 1))


def test_a_changed_jacobian_is_the_one_that_is_used():
    model, values = linear(14, 1), series(1, count=1)
    expected = textbook(model, lambda x: model.F @ x, lambda _: model.F / 2, values[0])
    assert_allclose(run_filter(Damped(), model, values[0]).log_likelihood, expected[2], rtol=1e-4)


def by_newton(x):
    """An implicit Euler step."""

    def miss(z):
        return z + 0.1 * z**3 - x

    return lax.while_loop(
        lambda z: jnp.abs(miss(z)).max() > 1e-5, lambda z: z - miss(z) / (1 + 0.3 * z * z), x
    )


def by_diffrax(x):
    term = diffrax.ODETerm(lambda t, y, _: -y / (1 + y * y))
    options = {"stepsize_controller": diffrax.PIDController(1e-4, 1e-6)}
    return diffrax.diffeqsolve(
        term, diffrax.Heun(), 0.0, 0.3, 0.1, x, adjoint=diffrax.ForwardMode(), **options
    ).ys[0]


def by_callback(x):
    return jax.pure_callback(np.sin, x, x, vmap_method="expand_dims")


@pytest.mark.parametrize(
    ("filter", "f"),
    [
        (EKF, by_newton),
        (EKF, lambda x: x.at[jnp.argmax(x)].add(-0.1 * jnp.sort(x)[0])),
        (EKF, lambda x: eqx.error_if(0.9 * x, x[0] > 99, "too large")),
        pytest.param(UKF, by_newton, marks=slow),
        pytest.param(UKF, by_callback, marks=slow),
        pytest.param(EKF, by_diffrax, marks=slow),
    ],
)
def test_whatever_plain_jax_can_run_runs(filter, f):
    e, values = jnp.eye(2), jnp.asarray(series(1))
    model = Functions(
        f, lambda x: x[:1] + x[1:], Gaussian(jnp.array([0.5, 0.2]), e), e / 9, e[:1, :1]
    )

    def plain(values):
        return lax.scan(
            lambda x, y: filter.step(model, x, Observation(y)), filter.init(model), values
        )[0].mean

    run = run_batch(filter, model, values)
    assert not np.any(run.status)
    assert_allclose(run.state.mean, jax.jit(jax.vmap(plain))(values), atol=1e-4)
