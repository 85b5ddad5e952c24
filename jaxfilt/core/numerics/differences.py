"""f(x + d) - f(x) without the cancellation that loses small d in float32."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float

from jaxfilt.runtime.compiler.jaxprs import bind, interpret
from jaxfilt.runtime.compiler.lapack import safe_vmap
from jaxfilt.runtime.unroll.rules import REARRANGEMENTS


class _Pair(NamedTuple):
    """A value at x and at x + d. Each is evaluated as the function is written."""

    before: Any
    after: Any
    change: Any = None  # None for masks and indices
    moves: bool = False
    affine: bool = True  # in x


_LINEAR = frozenset(
    [*REARRANGEMENTS, "add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "copy"]
)


def _power_change(x: Array, d: Array, fx: Array, *, y: int) -> Array:
    ratio = d / x
    growth = ratio * sum((1 + ratio) ** i for i in range(abs(y)))
    return fx * growth if y >= 0 else -fx * growth / (1 + growth)


class _Identity(NamedTuple):
    """Beyond its reach it may overflow or cancel, and plain subtraction does not."""

    change: Callable[..., Array]  # of the argument x, its change d and the result f(x)
    reach: Callable[[Array], Any] = lambda x: 1  # the bound on |d|


def _half(x: Array) -> Array:
    return jnp.abs(x) / 2


def _logistic_change(x: Array, d: Array, fx: Array, **_: Any) -> Array:
    sigmoid = jax.nn.sigmoid
    return jnp.tanh(d / 2) * (fx * sigmoid(-x - d) + sigmoid(-x) * sigmoid(x + d))


_IDENTITIES = {
    "exp": _Identity(lambda x, d, fx, **_: fx * jnp.expm1(d)),
    "expm1": _Identity(lambda x, d, fx, **_: jnp.exp(x) * jnp.expm1(d)),
    "log": _Identity(lambda x, d, fx, **_: jnp.log1p(d / x), _half),
    "log1p": _Identity(lambda x, d, fx, **_: jnp.log1p(d / (1 + x)), lambda x: _half(1 + x)),
    "sqrt": _Identity(lambda x, d, fx, **_: d / (jnp.sqrt(x + d) + fx), _half),
    "sin": _Identity(lambda x, d, fx, **_: 2 * jnp.cos(x + d / 2) * jnp.sin(d / 2)),
    "cos": _Identity(lambda x, d, fx, **_: -2 * jnp.sin(x + d / 2) * jnp.sin(d / 2)),
    "tanh": _Identity(lambda x, d, fx, **_: jnp.tanh(d) * (1 - fx * jnp.tanh(x + d))),
    "logistic": _Identity(_logistic_change),
    "square": _Identity(lambda x, d, fx, **_: d * (2 * x + d), _half),
    "integer_pow": _Identity(_power_change, _half),
}


def _by_identity(equation: JaxprEqn, x: _Pair, before: Array, after: Array) -> Array:
    identity = _IDENTITIES[equation.primitive.name]
    near = jnp.abs(x.change) < identity.reach(x.before)
    # The branch that is not taken must stay finite, or it would put NaN into a gradient.
    safe = jnp.where(near, x.before, 1), jnp.where(near, x.change, 0), jnp.where(near, before, 1)
    return jnp.where(near, identity.change(*safe, **equation.params), after - before)


def _product_change(equation: JaxprEqn, a: _Pair, b: _Pair, before: Array, after: Array) -> Array:
    def total(*terms: tuple[Array, Array], each: Callable[[Array], Array] = jnp.asarray) -> Array:
        return functools.reduce(jnp.add, (bind(equation, [*map(each, x)])[0] for x in terms))

    terms = [(a.change, b.before)] * a.moves + [(a.after, b.change)] * b.moves
    if len(terms) == 1 or (a.affine and b.affine):
        return total(*terms)
    # Where one factor soars as the other fades, these terms dwarf the product and cancel.
    ends = (a.before, b.before), (a.after, b.after)
    smaller = total(*terms, each=jnp.abs) < total(*ends, each=jnp.abs)
    return jnp.where(smaller, total(*terms), after - before)


def _quotient_change(a: _Pair, b: _Pair, before: Array, after: Array) -> Array:
    if not b.moves:
        return a.change / b.before
    near = jnp.abs(b.change) < _half(b.before)
    change = (a.change - before * jnp.where(near, b.change, 0)) / b.after
    return jnp.where(near, change, after - before)


def _changes(equation: JaxprEqn, inputs: list[_Pair], before: list, after: list) -> list[Any]:
    name = equation.primitive.name
    if all(map(_is_float, [*before, *(x.before for x in inputs)])):
        if name in _LINEAR:
            return bind(
                equation, [x.change if x.moves else jnp.zeros_like(x.before) for x in inputs]
            )
        if name in ("mul", "dot_general"):
            return [_product_change(equation, inputs[0], inputs[1], before[0], after[0])]
        if name == "div":
            top = inputs[0] if inputs[0].moves else inputs[0]._replace(change=0)
            return [_quotient_change(top, inputs[1], before[0], after[0])]
        if name in _IDENTITIES:
            return [_by_identity(equation, inputs[0], before[0], after[0])]
    return [new - old if _is_float(old) else None for old, new in zip(before, after, strict=True)]


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def _fixed(value: Any) -> _Pair:
    return _Pair(value, value)


def _apply(equation: JaxprEqn, inputs: list[_Pair]) -> list[_Pair]:
    before, moving = bind(equation, [x.before for x in inputs]), [x for x in inputs if x.moves]
    if not moving:
        return list(map(_fixed, before))
    after, name = bind(equation, [x.after for x in inputs]), equation.primitive.name
    linear = name in _LINEAR or (name in ("mul", "dot_general") and len(moving) == 1)
    affine = linear and all(x.affine for x in moving)
    changes = _changes(equation, inputs, before, after)
    return [_Pair(*x, True, affine) for x in zip(before, after, changes, strict=True)]


def differences(
    function: Callable[[Float[Array, " n"]], Float[Array, " m"]],
    x: Float[Array, " n"],
    offsets: Float[Array, "k n"],
) -> tuple[Float[Array, " m"], Float[Array, "k m"]]:
    """`function(x)`, and `function(x + d) - function(x)` for each row d of `offsets`.

    A small difference passes through each operation by an exact identity, such as
    exp(x + d) - exp(x) = exp(x) expm1(d). Large ones, and operations without one, are subtracted.
    """
    closed_jaxpr = jax.make_jaxpr(function)(x)

    def one(offset: Array) -> Array:
        [y] = interpret(closed_jaxpr, [_Pair(x, x + offset, offset, True)], _fixed, _apply)
        return jnp.zeros_like(y.before) if y.change is None else y.change

    return function(x), safe_vmap(one)(offsets)
