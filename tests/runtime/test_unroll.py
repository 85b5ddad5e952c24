import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jaxfilt import map_voxels
from jaxfilt.runtime.unroll import compiled


def table_lookup(a, v, series):
    table = lax.scan(lambda x, _: (a @ x * 0.3, x), v, length=14)[1]

    def read(row):
        return lax.dynamic_index_in_dim(table, row, keepdims=False, allow_negative_indices=False)

    return jax.vmap(lambda scale: scale * lax.map(read, jnp.arange(20) * 5 % 14))(v)


def swapping_scan(a, v, series):
    def step(carry, value):
        x, y, constant = carry
        return (y, jnp.tanh(a @ x) + value, constant), (x[0] * constant, jnp.zeros(2))

    return lax.scan(step, (jnp.zeros(3), jnp.zeros(3), 2.0), series, reverse=True)


def nested_scan(a, v, series):
    def step(x, value):
        return lax.fori_loop(0, 3, lambda i, y: jnp.sin(y * value + i), x), None

    return lax.scan(step, v, series)[0]


DIFFERENTIABLE = {
    "products": lambda a, v, series: jnp.einsum("ij,kj,k->i", a, a - jnp.eye(3), -v),
    "rearranging": lambda a, v, series: jnp.pad(jnp.tril(a)[::-1, 1:].T, 1).reshape(2, -1),
    "reductions": lambda a, v, series: (a.max(0), a.prod(), jnp.where(v > 0, v, -2).min()),
    "known indices": lambda a, v, series: (
        a.at[0, 1].set(v[2]).at[jnp.array([1, 1]), 2].add(v[:2]),
        a[jnp.array([2, 0])],
        v.at[jnp.array([7, 1])].get(mode="fill", fill_value=1.0),
        lax.dynamic_update_slice(v, a[0, :2], (1,)),
    ),
    "varying index": lambda a, v, series: a[jnp.argmax(v)],
    "no rule": lambda a, v, series: (jnp.linalg.solve(a + 5 * jnp.eye(3), v), jnp.sort(series)),
    "branch": lambda a, v, series: lax.cond(v[0] > 0, lambda: a @ v, lambda: v * v),
    "table": table_lookup,
    "swapping scan": swapping_scan,
    "nested scan": nested_scan,
}
FUNCTIONS = DIFFERENTIABLE | {
    "while": lambda a, v, series: lax.while_loop(
        lambda c: jnp.sum(c[0] ** 2) < 50, lambda c: (c[0] * 1.5, c[1] + 1), (v, 0)
    ),
}


def arguments():
    random = np.random.default_rng(0)
    return [random.standard_normal((9, *shape), np.float32) for shape in ((3, 3), (3,), (20,))]


def assert_same(found, expected):
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        assert_allclose(ours, theirs, rtol=2e-4, atol=2e-5)


@pytest.mark.parametrize("unroll", [True, False])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_neither_form_changes_a_result(name, unroll):
    function, batch = FUNCTIONS[name], arguments()
    expected = jax.jit(jax.vmap(function))(*batch)
    assert_same(map_voxels(function, *batch, unroll=unroll), expected)
    assert_same(jax.vmap(functools.partial(compiled(function), unroll=unroll))(*batch), expected)


@pytest.mark.parametrize("unroll", [True, False])
@pytest.mark.parametrize("name", DIFFERENTIABLE)
def test_neither_form_changes_a_gradient(name, unroll):
    function = DIFFERENTIABLE[name]

    def gradient(mapped):
        def loss(batch):
            return sum(jnp.sum(jnp.sin(leaf)) for leaf in jax.tree.leaves(mapped(*batch)))

        return jax.jit(jax.grad(loss))(arguments())

    ours = functools.partial(map_voxels, function, unroll=unroll)
    assert_same(gradient(ours), gradient(jax.vmap(function)))


@pytest.mark.parametrize("name", ["products", "table"])
def test_the_fast_path_leaves_no_matrix_product_or_gather(name):
    program = str(
        jax.make_jaxpr(lambda *xs: map_voxels(FUNCTIONS[name], *xs, unroll=True))(*arguments())
    )
    assert "mul" in program and "dot_general" not in program and "gather" not in program
