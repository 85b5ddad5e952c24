"""Derivatives along several directions at once."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array, Float

from jaxfilt.runtime.unroll import arithmetic, longest_unrolled_axis

Push = Callable[[Float[Array, "n k"]], Float[Array, "m k"]]

_LARGEST_AS_MATRIX = 7  # states; up to here, the extra trace costs more than it saves


def push_forward(
    function: Callable[..., Any], values: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Any, Any]:
    """`jax.jvp` for tangents with a last axis of directions."""
    return jax.vmap(lambda *each: jax.jvp(function, values, each), -1, (None, -1))(*tangents)


def cheap_push(function: Callable[[Array], Array], x: Float[Array, " n"]) -> Push | None:
    """The Jacobian at x as a function of columns, if that takes less arithmetic than its matrix.

    It does for a large model whose states have few neighbours, or whose weights all voxels share.
    """
    if len(x) <= max(longest_unrolled_axis(), _LARGEST_AS_MATRIX):
        return None
    traced = jax.make_jaxpr(function)(x)
    if arithmetic(traced) > 4 * len(x) * traced.out_avals[0].size:
        return None
    return lambda columns: push_forward(function, (x,), (columns,))[1]
