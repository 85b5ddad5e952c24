"""Against closed forms and SciPy's optimisers. Most problems share a size, as each is compiled."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

from jaxfilt import InputError, Status, inverse
from jaxfilt.inverse import (
    Bounds,
    Charbonnier,
    Deviations,
    Differences,
    GaussianLikelihood,
    GaussNewton,
    PoissonLikelihood,
    Problem,
    SquareRoot,
    Term,
    posterior_variance,
    solve,
)
from tests.lowering import faults

RANDOM = np.random.default_rng(0)
G = RANDOM.random((30, 12)) ** 4
TRUTH = np.repeat([0.0, 40, 0, 15], 3)
COUNTS = RANDOM.poisson(G @ TRUTH + 2).astype(float)
D = np.diff(np.eye(12), axis=0)
Q = np.stack([np.ones(30), np.arange(30) % 2], 1)
START = np.full(12, 10.0)


def poisson_cost(x, counts=COUNTS):
    return np.sum(G @ x + 2 - counts * np.log(G @ x + 2))


def scipy_minimum(cost, low=0.0):
    options = {"ftol": 1e-15, "gtol": 1e-10, "maxiter": 5000, "maxfun": 10**6}
    bounds = [(low, None)] * 12
    return scipy.optimize.minimize(cost, START, jac="3-point", bounds=bounds, options=options).x


def total_variation(counts=COUNTS, weight=0.3, width=0.5, matrix=G, low=0.0):
    prior = Term(weight, Differences(), Charbonnier(width))
    return Problem(matrix, PoissonLikelihood(counts, 2.0), prior, constraint=Bounds(low))


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_a_linear_gaussian_problem_with_an_unknown_input_is_least_squares(scale):
    data = np.where(np.arange(30) == 4, np.nan, COUNTS + Q @ [100, -30])
    prior = Term(0.1 / scale**2, Differences()) + Term(0.01 / scale**2, Deviations(5 * scale))
    problem = Problem(G, GaussianLikelihood(scale * data, 4 * scale**2, input_matrix=Q), prior)
    found = solve(problem, np.zeros(12))

    seen, both = np.isfinite(data), np.hstack([G, Q])
    precision = both[seen].T @ both[seen] / 4
    precision[:12, :12] += 0.1 * D.T @ D + 0.01 * np.eye(12)
    exact = np.linalg.solve(precision, both[seen].T @ data[seen] / 4 + np.r_[[0.05] * 12, 0, 0])
    assert found.status == Status.OK
    assert_allclose(np.r_[found.image, found.unknown_input] / scale, exact, atol=5e-3)
    assert_allclose(found.expected / scale, both @ exact, atol=5e-3)
    variance = posterior_variance(problem, found, 1500) / scale**2
    assert_allclose(variance, np.diag(np.linalg.inv(precision))[:12], rtol=0.15)


def test_poisson_counts_with_total_variation_and_a_bound():
    found = solve(total_variation(low=1), START)
    exact = scipy_minimum(lambda x: poisson_cost(x) + 0.3 * np.hypot(D @ x, 0.5).sum(), 1)
    assert found.status == Status.OK and np.any(exact == 1)
    assert_allclose(found.image, exact, atol=0.01)


def test_a_square_root_with_a_prior_on_it():
    prior = Term(20.0, Differences(2))
    problem = Problem(G, PoissonLikelihood(COUNTS, 2.0), prior, constraint=SquareRoot(10))
    roots = scipy_minimum(lambda s: poisson_cost(10 * s**2) + 10 * np.sum(np.diff(s, 2) ** 2), 1e-3)
    assert_allclose(solve(problem, START).image, 10 * roots**2, atol=0.02)


@pytest.mark.parametrize("width", [0.5, 0.01])
def test_a_users_function_is_a_prior(width):
    def prior(x):
        return 0.3 * jnp.sqrt(jnp.diff(x) ** 2 + width**2).sum()

    problem = Problem(
        lambda x: jnp.dot(G, x), PoissonLikelihood(COUNTS, 2.0), prior, constraint=Bounds(0)
    )
    found = solve(problem, START)
    assert found.status == Status.OK
    assert_allclose(found.image, solve(total_variation(width=width), START).image, atol=0.02)


@pytest.mark.parametrize("corner", [jnp.abs, jax.nn.relu])
def test_an_estimate_on_a_corner_is_flagged(corner):
    problem = Problem(G, PoissonLikelihood(COUNTS, 2.0), lambda x: corner(jnp.diff(x)).sum() / 3)
    assert solve(problem, START).status == Status.NOT_CONVERGED


@pytest.mark.slow
def test_functions_that_differ_only_in_their_derivatives_are_told_apart():
    def total(weight, hold):
        likelihood = GaussianLikelihood(np.ones(3), 1)
        problem = Problem(np.eye(3), likelihood, lambda x: hold(weight) * jnp.sum(x**2) / 2)
        return solve(problem, np.zeros(3)).image.sum()

    assert jax.grad(total)(1.0, jax.lax.stop_gradient) == 0
    assert jax.grad(total)(1.0, lambda x: x) == pytest.approx(-3 / 4, rel=1e-4)


def test_a_tracer_that_a_subclass_hides_is_refused():
    class Wrapped(inverse.Prior):
        cost: object

        def terms(self):
            return [inverse.Penalty(self.cost)]

    def total(weight):
        prior = Wrapped(lambda x: weight * jnp.sum(x**2))
        return solve(Problem(G, GaussianLikelihood(COUNTS, 1), prior), START).image.sum()

    for gradient in (jax.grad(total), jax.jit(jax.grad(total))):
        with pytest.raises(InputError, match="a field of the class"):
            gradient(1.0)


def test_a_traced_weight_below_zero_gives_a_status():
    found = jax.jit(lambda x: solve(total_variation(weight=x), START).status)
    assert (found(0.01), found(-0.01)) == (Status.OK, Status.NUMERICAL_FAILURE)


@pytest.mark.slow
def test_a_users_prior_has_the_right_posterior():
    problem = Problem(G, GaussianLikelihood(COUNTS, 4.0), lambda x: jnp.sum(jnp.diff(x) ** 2))
    variance = posterior_variance(problem, solve(problem, START), 1500)
    assert_allclose(variance, np.diag(np.linalg.inv(G.T @ G / 4 + 2 * D.T @ D)), rtol=0.15)


@pytest.mark.slow
def test_a_nonlinear_model_from_a_start_where_the_prior_is_concave():
    def cost(x, xp=np):
        return xp.sum(xp.log1p((x - 1) ** 2))

    data = np.exp(G @ np.cos(np.arange(12)))
    problem = Problem(
        lambda x: jnp.exp(G @ x), GaussianLikelihood(data, 1e-2), lambda x: cost(x, jnp)
    )
    found = solve(problem, np.full(12, -1.0))
    exact = scipy.optimize.minimize(
        lambda x: np.sum((np.exp(G @ x) - data) ** 2) / 2e-2 + cost(x), np.cos(np.arange(12))
    ).x
    assert found.status == Status.OK
    assert_allclose(found.image, exact, atol=2e-3)


def test_a_value_that_a_function_closes_over_is_never_stale():
    def prior(x):
        return weight * jnp.sum((x - centre) ** 2) / 2

    for weight, centre in ((1.0, np.zeros(12)), (30.0, np.zeros(12)), (30.0, np.ones(12))):
        found = solve(Problem(G, GaussianLikelihood(COUNTS, 1.0), prior), START).image
        exact = np.linalg.solve(G.T @ G + weight * np.eye(12), G.T @ COUNTS + weight * centre)
        assert_allclose(found, exact, atol=5e-3)


def test_new_values_and_new_function_objects_compile_nothing(caplog):
    def run(k):
        prior = Term(k, Differences(), Charbonnier(k)) + (lambda x: jnp.sum((k * TRUTH - x) ** 2))
        problem = Problem(G, PoissonLikelihood(k * COUNTS, k), prior, constraint=Bounds(0))
        return solve(problem, START, GaussNewton(int(50 * k), 1e-6 * k))

    run(1.0)
    with jax.log_compiles():
        run(2.0)
    assert "XLA compilation" not in caplog.text


def everything(counts, weight, width, matrix, low, outside, background, pull):
    """It has active bounds, an unknown input, a missing bin and entries that are held."""
    prior = Term(weight, Differences(), Charbonnier(width)) + (lambda x: pull * jnp.sum(x**3))
    counts = jnp.where(np.arange(30) == 7, np.nan, counts)
    likelihood = PoissonLikelihood(counts, background, input_matrix=Q[:, 1:])
    problem = Problem(matrix, likelihood, prior, constraint=Bounds(low), support=np.arange(12) != 4)
    found = solve(problem, outside * START)
    variance = posterior_variance(
        problem, found, 2, linear_solver=inverse.ConjugateGradients(200, 1e-10)
    )
    weights = np.cos(np.arange(12))
    return jnp.array(
        [weights @ found.image, found.unknown_input[0], found.expected[7], variance.sum()]
    )


@pytest.mark.slow
def test_derivatives_by_everything_agree_with_finite_differences(float64):
    at = [COUNTS, 0.3, 0.5, G, 1.0, 3.0, 2.0, 1e-4]
    at = [np.asarray(x) for x in at]
    compiled, reverse = jax.jit(everything), jax.jit(jax.jacrev(everything, range(8)))(*at)
    for k, x in enumerate(at):
        step = 1e-4 * x * RANDOM.uniform(0.5, 1, x.shape)
        ahead, behind = (compiled(*at[:k], x + s * step, *at[k + 1 :]) for s in (1, -1))
        found = np.tensordot(reverse[k], step, x.ndim)
        assert_allclose(found, (ahead - behind) / 2, rtol=5e-3, err_msg=str(k))


@pytest.mark.slow
def test_forward_mode_and_second_derivatives(float64):
    def first(weight):
        return solve(total_variation(weight=weight), START).image[4]

    gradient = jax.jit(jax.grad(first))
    assert jax.jvp(first, (0.3,), (1.0,))[1] == pytest.approx(float(gradient(0.3)))
    difference = (gradient(0.301) - gradient(0.299)) / 0.002
    assert jax.jit(jax.grad(gradient))(0.3) == pytest.approx(float(difference), rel=1e-2)


def test_vmap_equals_a_loop_and_a_failure_stays_in_its_place():
    batch = np.stack([COUNTS, 3 * COUNTS[::-1], np.nan * COUNTS, np.inf * COUNTS])
    together = jax.vmap(lambda y: solve(total_variation(y), START))(batch)
    assert together.status.tolist() == [0, 0, Status.NO_SIGNAL, Status.INFINITE_DATA]
    for k in range(2):
        assert_allclose(together.image[k], solve(total_variation(batch[k]), START).image, atol=0.02)


def test_too_few_steps_are_reported_and_can_be_continued():
    short = solve(total_variation(), START, GaussNewton(2))
    assert (short.status, short.steps) == (Status.NOT_CONVERGED, 2)
    again = solve(total_variation(), short)
    assert again.status == solve(total_variation(), again).status == Status.OK
    assert solve(total_variation(), np.nan * START).status == Status.NUMERICAL_FAILURE


def test_many_small_steps_do_not_pass_for_the_optimum():
    """One conjugate gradient a step is steepest descent, which crawls along a valley."""
    matrix, data = np.array([[1, 1], [0, 0.02]]), np.array([0, 0.3])
    problem = Problem(matrix, GaussianLikelihood(data, 1))
    slow = GaussNewton(100, linear_solver=inverse.ConjugateGradients(1))
    found = solve(problem, np.zeros(2), slow)
    assert found.image[1] < 5 and found.status == Status.NOT_CONVERGED
    assert_allclose(solve(problem, np.zeros(2)).image, [-15, 15], rtol=1e-3)


@pytest.mark.parametrize(("wall", "status"), [(9.0, 0), (0.0, 5), (0.7, 5)])
def test_only_the_optimum_counts_as_converged(wall, status):
    """Beyond the wall the cost jumps, which no linearisation sees."""
    wall = np.array([wall])
    likelihood = GaussianLikelihood(np.full(3, 4.0), 1)
    problem = Problem(np.eye(3), likelihood, lambda x: jnp.sum(x**2 / 2 + 100 * (x > wall)))
    assert solve(problem, np.zeros(3)).status == status


@pytest.mark.slow
def test_a_problem_can_be_an_argument_and_lowers_for_accelerators(accelerator):
    def loss(problem):
        found = solve(problem, START)
        return found.image.sum() + posterior_variance(problem, found, 2).sum()

    arrays, rest = eqx.partition(total_variation(matrix=scipy.sparse.csr_array(G)), eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    assert not faults(lambda x: loss(eqx.combine(jax.tree.unflatten(structure, x), rest)), leaves)
    assert not faults(jax.grad(lambda y: loss(total_variation(y))), COUNTS.astype(np.float32))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: solve(Problem(G[1:], PoissonLikelihood(COUNTS)), START), "gives shape"),
        (lambda: solve(Problem(G, PoissonLikelihood(COUNTS), lambda x: x), START), "one number"),
        (lambda: solve(total_variation(weight=np.ones(5)), START), "does not broadcast"),
        (lambda: Problem(G, COUNTS), "likelihood must be"),
        (lambda: Problem(G, PoissonLikelihood(COUNTS), "edge"), "Prior or a function"),
        (lambda: GaussianLikelihood(COUNTS, 0), "positive"),
        (lambda: PoissonLikelihood(COUNTS, np.ones(4)), "broadcast"),
        (lambda: Term(-1, Differences()), "zero or more"),
        (lambda: Term(1, Differences), "instance"),
        (lambda: Bounds(1, 0), "above"),
    ],
)
def test_bad_input(make, words):
    with pytest.raises(InputError, match=words):
        make()
