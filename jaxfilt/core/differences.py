"""f(x + d) - f(x) without the cancellation that loses small d in float32."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float

from jaxfilt.core.jaxprs import bind, interpret
from jaxfilt.core.unroll.rules import REARRANGEMENTS


class _Moved(NamedTuple):
    value: Any
    change: Any  # None where the value does not depend on x


_LINEAR = frozenset(
    [*REARRANGEMENTS, "add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "copy"]
)


def _power_change(x: Array, d: Array, _: Array, *, y: int) -> Array:
    size = abs(y)
    change = d * sum((x + d) ** i * x ** (size - 1 - i) for i in range(size))
    return change if y >= 0 else -change / (x * (x + d)) ** size


# Each takes the argument x, its change d and the result f(x).
_IDENTITIES: dict[str, Callable[..., Array]] = {
    "exp": lambda x, d, fx, **_: fx * jnp.expm1(d),
    "expm1": lambda x, d, fx, **_: jnp.exp(x) * jnp.expm1(d),
    "log": lambda x, d, fx, **_: jnp.log1p(d / x),
    "log1p": lambda x, d, fx, **_: jnp.log1p(d / (1 + x)),
    "sqrt": lambda x, d, fx, **_: d / jnp.where(d == 0, 1, jnp.sqrt(x + d) + fx),
    "sin": lambda x, d, fx, **_: 2 * jnp.cos(x + d / 2) * jnp.sin(d / 2),
    "cos": lambda x, d, fx, **_: -2 * jnp.sin(x + d / 2) * jnp.sin(d / 2),
    "tanh": lambda x, d, fx, **_: jnp.tanh(d) * (1 - fx * jnp.tanh(x + d)),
    "logistic": lambda x, d, fx, **_: (
        jnp.tanh(d / 2) * (fx * jax.nn.sigmoid(-x - d) + jax.nn.sigmoid(-x) * jax.nn.sigmoid(x + d))
    ),
    "square": lambda x, d, fx, **_: d * (2 * x + d),
    "integer_pow": _power_change,
}


def _changes(equation: JaxprEqn, inputs: list[_Moved], results: list[Any]) -> list[Any]:
    name = equation.primitive.name
    values = [value for value, _ in inputs]
    changes = [jnp.zeros_like(value) if change is None else change for value, change in inputs]
    moved = [value if change is None else _move(value, change) for value, change in inputs]
    if not all(map(_is_float, results)) or not all(map(_is_float, values)):
        pairs = zip(results, bind(equation, moved), strict=True)
        return [after - before if _is_float(before) else after for before, after in pairs]
    if name in _LINEAR:
        return bind(equation, changes)
    if name in ("mul", "dot_general"):
        terms = [[changes[0], values[1]], [moved[0], changes[1]]]
        present = [term for term, x in zip(terms, inputs, strict=True) if x.change is not None]
        return [functools.reduce(jnp.add, (bind(equation, term)[0] for term in present))]
    if name == "div":
        return [(changes[0] - results[0] * changes[1]) / moved[1]]
    if name in _IDENTITIES:
        return [_IDENTITIES[name](values[0], changes[0], results[0], **equation.params)]
    return [after - before for before, after in zip(results, bind(equation, moved), strict=True)]


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def _move(value: Any, change: Any) -> Any:
    # Masks and indices have no differences, so their `change` is the moved value itself.
    return value + change if _is_float(value) else change


def _apply(equation: JaxprEqn, inputs: list[_Moved]) -> list[_Moved]:
    results = bind(equation, [value for value, _ in inputs])
    if all(change is None for _, change in inputs):
        return [_Moved(result, None) for result in results]
    return list(map(_Moved, results, _changes(equation, inputs, results)))


def differences(
    function: Callable[[Float[Array, " n"]], Float[Array, " m"]],
    x: Float[Array, " n"],
    offsets: Float[Array, "k n"],
) -> tuple[Float[Array, " m"], Float[Array, "k m"]]:
    """`function(x)`, and `function(x + d) - function(x)` for each row d of `offsets`.

    The difference passes through each operation by an exact identity, such as
    exp(x + d) - exp(x) = exp(x) expm1(d). Operations without one are evaluated twice.
    """
    closed_jaxpr = jax.make_jaxpr(function)(x)

    def one(offset: Array) -> tuple[Array, Array]:
        constant = functools.partial(_Moved, change=None)
        [(value, change)] = interpret(closed_jaxpr, [_Moved(x, offset)], constant, _apply)
        return value, jnp.zeros_like(value) if change is None else change

    return jax.vmap(one, out_axes=(None, 0))(offsets)
