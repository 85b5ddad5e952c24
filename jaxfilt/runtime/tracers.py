"""Tells values from tracers."""

from typing import Any

import jax
from jax._src.core import trace_state_clean


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def under_jit() -> bool:
    """There, even what is computed from constants is a tracer."""
    return not trace_state_clean() and is_traced(jax.device_put(0))  # the first is far quicker
