import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfilt.core.numerics.differences import differences

X = np.array([0.7, 1.9, 0.4], np.float32)
EXACT = {
    "rational": lambda x: x * x[::-1] / (1 + x[0]) - x**3 + x**-2 + jnp.outer(x, x) @ x,
    "exponentials": lambda x: jnp.exp(x) + jnp.expm1(2 * x) + jnp.log(x) + jnp.log1p(x),
    "bounded": lambda x: jnp.stack(
        [jnp.sin(x), jnp.cos(x), jnp.tanh(x), jax.nn.sigmoid(x)]
    ).ravel(),
    "roots": lambda x: jnp.sqrt(x) + jnp.square(x),
}
TWICE = {"kinks": lambda x: jnp.where(x > 0.75, jnp.arctan(x), jnp.abs(x - 0.5))[jnp.argsort(x)]}


@pytest.mark.parametrize(
    ("name", "size"), [(name, 1e-6) for name in EXACT] + [(name, 0.35) for name in EXACT | TWICE]
)
def test_float32_differences_equal_float64_subtraction(name, size):
    function = (EXACT | TWICE)[name]
    offsets = np.float32(size) * np.array([[1, 0.5, 0.25], [-1, 0.3, 0.6]], np.float32)
    _, found = jax.jit(lambda x: differences(function, x, offsets))(X)
    with jax.enable_x64():
        x = X.astype(float)
        expected = np.array([function(x + offset) - function(x) for offset in offsets])
    assert_allclose(found, expected, rtol=2e-5)
