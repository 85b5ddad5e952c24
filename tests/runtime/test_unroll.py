import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jaxfilt import InputError, map_voxels
from jaxfilt.runtime.unroll import Rewritten, compiled, forms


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


def large_products(a, v, series):
    """Written out and by the library, with either side shared."""
    shared = np.cos(np.arange(1600, dtype=np.float32)).reshape(40, 40) / 40
    own = jnp.sin(jnp.outer(jnp.tile(series, 2), jnp.tile(v[:2], 20))) / 8
    return [
        (shared[:n, :n] @ own[:n, :3], own[:13, :n] @ shared[:n, :3], own[:3, :n] @ own[:n, :n])
        for n in (14, 33)
    ]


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
    "branch with a root": lambda a, v, series: lax.cond(v[0] > 0, jnp.sqrt, jnp.sin, v[0]) * a,
    "three branches": lambda a, v, series: lax.switch(
        jnp.argmax(v), [lambda: a[0], lambda: jnp.ones(3), lambda: nested_scan(a, v, series)]
    ),
    "long axes": lambda a, v, series: (
        jnp.roll(series, 3)[::3] * jnp.cumsum(series)[-7:][::-1],
        series[jnp.array([4, 4, 19])] + series.reshape(4, 5).T.sum(1)[:3],
        jnp.einsum("bik,bkj->bij", series.reshape(2, 2, 5), series.reshape(2, 5, 2)),
    ),
    "large products": large_products,
    "table": table_lookup,
    "swapping scan": swapping_scan,
    "nested scan": nested_scan,
}
FUNCTIONS = DIFFERENTIABLE | {
    "while": lambda a, v, series: lax.while_loop(
        lambda c: jnp.sum(c[0] ** 2) < 50, lambda c: (c[0] * 1.5, c[1] + 1), (v, 0)
    ),
    "other types": lambda a, v, series: (
        jnp.fft.rfft(series).real + jnp.sum(series[:0]),
        jax.random.normal(jax.random.key(jnp.argmax(series)), (2,)) + jnp.abs(v[:2] * 1j),
        (jnp.abs(v).astype(jnp.uint8) >> 1, jnp.any(series > 1)),
        ((a > 0) @ (v > 0), jnp.any(jnp.outer(series, series) > 4)),
    ),
}


@pytest.fixture(autouse=True)
def short_axes_only(monkeypatch):
    """As when cost decides, so that the series stays whole beside the unrolled arrays."""
    monkeypatch.setattr(forms, "_FORCED_FORM", forms._UNROLLED_FORM)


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


def test_a_function_that_cannot_be_rewritten_runs_as_it_is(monkeypatch):
    monkeypatch.setattr(Rewritten, "__call__", lambda *_: 1 / 0)
    assert_allclose(map_voxels(lambda x: 2 * x, np.arange(3.0)), [0, 2, 4])


def test_unroll_is_checked():
    with pytest.raises(InputError, match="True, False or None"):
        map_voxels(jnp.sin, np.ones(3), unroll="arrays")
