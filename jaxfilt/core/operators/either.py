"""Lets a formula be written once: in NumPy's float64 for concrete arrays, and in JAX if traced."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxfilt.core.numerics.linalg import matmul
from jaxfilt.core.operators import Matrix
from jaxfilt.core.tracing import is_traced


def namespace(*arrays: Any) -> Any:
    """Unlike that of `core/tracing.py`, it takes JAX's concrete arrays to the host."""
    return jnp if is_traced(arrays) else np


def dense_times(first: Any, second: Any) -> Any:
    return matmul(first, second) if is_traced(first, second) else first @ second


def sparse_times(matrix: Any, columns: Any) -> Any:
    """For a SciPy matrix, and an array of one or two axes."""
    return Matrix(matrix)(columns.T).T if is_traced(columns) else matrix @ columns
