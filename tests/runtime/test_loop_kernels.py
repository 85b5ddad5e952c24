import os

import jax
import jax.numpy as jnp
import jax.scipy.special as special
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jaxfilt import map_voxels
from jaxfilt.runtime.kernels import kernel

MARK = "xla_cpu_small_call"
FUNCTIONS = [
    *(getattr(jnp, x) for x in "arccos arcsin arcsinh arctan arctanh cbrt cosh sinh tan".split()),  # noqa: SIM905
    *(special.erf, special.erfc, special.erfinv, jnp.exp2, jnp.log2, jnp.round),
]
STEPS = {
    "special functions": (lambda x: 0.5 + sum(f(x) for f in FUNCTIONS) / 100, 1),
    "unused start": (jnp.ones_like, 1),
    "gathers and windows": (lambda x: jnp.cumsum(x[jnp.argmax(x[:, 0] > 9) - 1][::-1]) * x / 99, 1),
    "long test": (lambda x: x + jnp.any(x > 0.69, 0), 1),
    "long sum": (lambda x: x - x.mean(0) / 2, 0),
    "product": (lambda x: x @ x[:64] / 64, 0),
    "sort": (jnp.sort, 0),
    "scatter": (lambda x: x.at[jnp.array([1, 1])].add(1), 0),
}


def repeated(step, steps):
    return lambda x: lax.scan(lambda x, _: (step(x), None), x, length=steps)[0]


def kernels_in(function, *arguments):
    return jax.jit(function).lower(*arguments).as_text().count(MARK)


@pytest.mark.parametrize("name", STEPS)
def test_a_loop_is_one_kernel_only_where_xla_can_compile_that(name):
    step, kernels = STEPS[name]
    x = np.random.default_rng(0).uniform(0.3, 0.7, (1024, 64)).astype(np.float32)
    for steps in (1, 3):  # XLA removes a loop of one step
        loop = repeated(step, steps)
        assert kernels_in(kernel(loop), x) == kernels
        assert_allclose(kernel(loop)(x), jax.jit(loop)(x), rtol=1e-4)


def test_gamma_functions_run_whether_or_not_jax_lowers_them_to_a_library():
    loop = repeated(lambda x: 2 + special.digamma(x) + special.gammaln(x), 3)
    assert_allclose(kernel(loop)(np.arange(1.0, 5)), jax.jit(loop)(np.arange(1.0, 5)), rtol=1e-4)


def test_a_loop_inside_one_that_sorts_is_still_a_kernel():
    nested, x = repeated(lambda x: jnp.sort(repeated(jnp.cos, 3)(x)), 2), np.arange(5.0)
    assert kernels_in(kernel(nested), x) == 1
    assert_allclose(kernel(nested)(x), nested(x), rtol=1e-6)


def test_gradients_get_kernels_and_a_users_own_loops_are_left_alone():
    loop, x = repeated(jnp.sin, 5), np.ones((200, 2), np.float32)
    assert "threshold" not in os.environ["XLA_FLAGS"]  # after `configure_cpu`
    assert kernels_in(lambda x: loop(map_voxels(loop, loop(x))), x) == 1
    assert kernels_in(jax.grad(lambda x: map_voxels(loop, x).sum()), x) >= 1
