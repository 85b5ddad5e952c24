import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

from jaxfilt import Diagonal, InputError, Matrix
from jaxfilt.core.numerics.conjugate import conjugate_gradients, jacobi
from jaxfilt.core.numerics.linalg import factorise


def ragged_matrix(seed):
    """Rows from empty to full, as a ring's are."""
    random = np.random.default_rng(seed)
    return random.normal(size=(150, 42)) * (random.random((150, 42)) < random.random((150, 1)) ** 3)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.coo_matrix, sp.csc_array])
def test_products_and_adjoints_equal_numpy(form):
    random, dense = np.random.default_rng(1), ragged_matrix(0)
    weights, x, y = random.random(15), random.random((3, 6, 7)), random.random((3, 10, 15))
    operator = Diagonal(weights, (10, 15)) @ Matrix(form(dense), (6, 7), (10, 15))
    whole = np.tile(weights, 10)[:, None] * dense
    assert np.allclose(operator(x).reshape(3, -1), x.reshape(3, -1) @ whole.T, atol=1e-5)
    assert np.allclose(operator.T(y).reshape(3, -1), y.reshape(3, -1) @ whole, atol=1e-5)


def test_a_sparse_matrix_works_under_every_transformation():
    dense, x = ragged_matrix(2), jnp.linspace(0, 1, 42)
    operator = Matrix(sp.csr_array(dense))
    assert np.allclose(jax.jacfwd(operator)(x), dense, atol=1e-6)
    assert np.allclose(jax.jacrev(operator)(x), dense, atol=1e-6)
    hessian = jax.hessian(lambda x: jnp.sum(operator(x) ** 2) / 2)(x)
    assert np.allclose(hessian, dense.T @ dense, atol=1e-4)


def test_gradients_reach_weights_and_dense_entries():
    dense, x = ragged_matrix(3), np.linspace(0, 1, 42)
    gradient = eqx.filter_grad(lambda parts: (parts[0] @ parts[1])(x).sum())(
        (Diagonal(np.full(150, 2.0)), Matrix(dense))
    )
    assert np.allclose(gradient[0].weights, dense @ x, atol=1e-5)
    assert np.allclose(gradient[1].entries, np.tile(2 * x, (150, 1)))


@pytest.mark.parametrize(
    "mistake",
    [
        lambda: Matrix(np.ones((4, 6)), (2, 2)),
        lambda: Matrix(np.ones(4)),
        lambda: Matrix(np.ones((4, 6)))(np.ones(4)),
        lambda: Matrix(np.ones((4, 6))) @ Matrix(np.ones((4, 6))),
        lambda: Diagonal(np.ones(3), (3, 2)),
    ],
)
def test_shapes_that_do_not_fit_are_refused(mistake):
    with pytest.raises(InputError, match="shape"):
        mistake()


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_conjugate_gradients_solve_at_any_scale(scale):
    matrix = ragged_matrix(4).T @ ragged_matrix(4)
    right = np.random.default_rng(0).normal(size=42)
    found, left = conjugate_gradients(
        jnp.asarray(scale * matrix).__matmul__, jacobi(scale * np.diag(matrix)), right, 200, 1e-6
    )
    assert left < 1e-6 and np.allclose(found * scale, np.linalg.solve(matrix, right), atol=1e-5)


@pytest.mark.parametrize("rank", [42, 20])
def test_large_matrices_are_factorised_even_if_singular(rank, float64):
    root = np.tril(ragged_matrix(5)[:42] / 10 + np.eye(42))[:, :rank]
    matrix = root @ root.T
    right = matrix @ np.arange(42.0)
    assert np.allclose(matrix @ factorise(jnp.asarray(matrix)).solve(right), right)
