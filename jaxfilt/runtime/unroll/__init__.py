"""Rewrites small-matrix code so that voxels fill the vector lanes, which makes batches fast."""

from jaxfilt.runtime.unroll.arrays import arithmetic
from jaxfilt.runtime.unroll.cost import Cost
from jaxfilt.runtime.unroll.forms import (
    Rewritten,
    check_unroll,
    compiled,
    longest_unrolled_axis,
    rewrite,
    tracing_for,
)
from jaxfilt.runtime.unroll.interpreter import ARRAY_FORM

__all__ = [
    "ARRAY_FORM",
    "Cost",
    "Rewritten",
    "arithmetic",
    "check_unroll",
    "compiled",
    "longest_unrolled_axis",
    "rewrite",
    "tracing_for",
]
