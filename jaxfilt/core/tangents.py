"""Derivatives along several directions at once."""

from collections.abc import Callable
from typing import Any

import jax


def push_forward(
    function: Callable[..., Any], values: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Any, Any]:
    """`jax.jvp` for tangents with a last axis of directions."""
    return jax.vmap(lambda *each: jax.jvp(function, values, each), -1, (None, -1))(*tangents)
