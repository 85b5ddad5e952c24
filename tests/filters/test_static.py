import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxfilt import Status
from jaxfilt.filters.static import Estimate, Likelihood, Prior, Problem
from jaxfilt.filters.static_runs import converge


class Ridge(Prior):
    def features(self, state):
        return state[None]

    def diagonal(self, weights):
        return weights[0]

    def cost(self, squares):
        return squares / 2


class Direct(Likelihood):
    wall: np.ndarray  # beyond it the cost jumps, which no linearisation sees

    def observe(self, estimate):
        return estimate.state

    def variance(self, expected):
        return jnp.ones_like(expected)

    def misfit(self, expected, value):
        return (expected - value) ** 2 / 2 + 100 * (expected > self.wall)

    def information(self, estimate, precision):
        return precision

    def stiffness(self, state, slope, prior_slope):
        return jnp.zeros_like(state)

    def confine(self, state):
        return state


def test_only_the_optimum_counts_as_converged():
    def run(wall, start):
        problem = Problem(Direct(np.array(wall)), Ridge({}), jnp.full(3, 4.0), jnp.ones(3), None)
        local, status = converge(problem, Estimate(jnp.full(3, start, float), jnp.zeros(0)))
        return local.at.state, status

    for start in (0.0, 2.0):  # at the optimum itself, no step lowers the cost either
        state, status = run(9.0, start)
        assert status == Status.OK
        assert_allclose(state, 2, rtol=1e-5)
    assert run(0.0, 0.0)[1] == run(0.7, 0.0)[1] == Status.NOT_CONVERGED
