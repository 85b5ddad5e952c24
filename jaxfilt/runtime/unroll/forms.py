"""Chooses between a function's unrolled form and its array form, by what each would cost."""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jaxfilt.errors import InputError
from jaxfilt.runtime.compiler.jaxprs import equations_within
from jaxfilt.runtime.kernels import kernel
from jaxfilt.runtime.scalars import note_arithmetic
from jaxfilt.runtime.unroll.cost import cost_of, operations_compiled_in
from jaxfilt.runtime.unroll.graph import TooLarge
from jaxfilt.runtime.unroll.interpreter import ARRAY_FORM, Program

P = ParamSpec("P")
T = TypeVar("T")

_UNROLLED_FORM = 12  # longer axes are mostly frames or tables
_FORCED_FORM = 24
_MOST_NODES = 400_000
_NODES_FOR_AN_OPERATION = 6  # most are never needed: an upper triangle, or a loop's first guess
_GROWTH = 1.2  # unrolled operations that compile as soon as one on arrays
# Equinox's loops and errors, and so diffrax's, ask `vmap` about the batch as a whole.
_SEE_THE_BATCH = frozenset(
    ["nonbatchable", "pure_callback", "select_if_vmap", "unvmap_all", "unvmap_any", "unvmap_max"]
)

_longest_axis = contextvars.ContextVar("the longest axis that will be unrolled", default=0)


def longest_unrolled_axis() -> int:
    """In the function that is being traced. Algebra on longer axes is better written as a loop."""
    return _longest_axis.get() or _UNROLLED_FORM


@contextlib.contextmanager
def tracing_for(longest_axis: int) -> Iterator[None]:
    token = _longest_axis.set(longest_axis)
    try:
        yield
    finally:
        _longest_axis.reset(token)


class _Traced:
    """`function(shared, voxel)`, where `voxel` holds the shapes of one voxel's arrays."""

    def __init__(
        self, function: Callable[[Any, Any], Any], shared: Any, voxel: Any, longest_axis: int
    ) -> None:
        arrays, rest = eqx.partition(shared, eqx.is_array)
        with tracing_for(longest_axis):
            self.jaxpr, self.shapes = jax.make_jaxpr(
                lambda arrays, voxel: function(eqx.combine(arrays, rest), voxel), return_shape=True
            )(arrays, voxel)
        note_arithmetic(self.jaxpr)
        self.shared, self.longest_axis = jax.tree.leaves(arrays), longest_axis


class Rewritten:
    """A traced function for a tile of voxels."""

    def __init__(self, traced: _Traced, most_operations: float) -> None:
        self._structure = jax.tree.structure(traced.shapes)
        has_lanes = [k >= len(traced.shared) for k in range(len(traced.jaxpr.in_avals))]
        most_nodes = min(_NODES_FOR_AN_OPERATION * most_operations, _MOST_NODES)
        self._program = Program(traced.jaxpr, has_lanes, traced.longest_axis, most_nodes)
        self.cost = cost_of(self._program.nodes)
        if self.cost.operations > most_operations:
            raise TooLarge

    def __call__(self, shared: Any, voxels: Any) -> Any:
        """The voxels are the first axis of `voxels` and of the results, if there are any."""
        tile = [jnp.moveaxis(leaf, 0, -1) for leaf in jax.tree.leaves(voxels)]
        lanes = tile[0].shape[-1] if tile else 0
        results = self._program(jax.tree.leaves(eqx.filter(shared, eqx.is_array)) + tile, lanes)
        if tile:
            results = [
                jnp.moveaxis(x, -1, 0) if node.has_lanes else lax.broadcast(x, (lanes,))
                for x, node in zip(results, self._program.outputs, strict=True)
            ]
        return jax.tree.unflatten(self._structure, results)


def _attempt(traced: _Traced, most_operations: float = math.inf) -> Rewritten | None:
    try:
        return Rewritten(traced, most_operations)
    except TooLarge:
        return None


def _needs_plain_jax(jaxpr: Any) -> bool:
    """Debug prints must neither move nor vanish."""
    names = {equation.primitive.name for equation in equations_within(jaxpr)}
    return bool(jaxpr.effects or names & _SEE_THE_BATCH)


def check_unroll(unroll: Any) -> None:
    if not (unroll is None or isinstance(unroll, bool)):
        raise InputError(f"unroll is True, False or None, not {unroll!r}.", "unroll")


def rewrite(
    function: Callable[[Any, Any], Any], shared: Any, voxel: Any, unroll: bool | None, runs: float
) -> Rewritten | None:
    """`function(shared, voxel)` in its cheaper form; None if it is better left as it is.

    The unrolled form skips known zeros and mirrored entries, but compiles for longer the more
    entries it has. It is taken if that costs little, or is repaid on so many `runs`.
    """
    trace = functools.partial(_Traced, function, shared, voxel)
    traced = trace({None: _UNROLLED_FORM, True: _FORCED_FORM, False: ARRAY_FORM}[unroll])
    if _needs_plain_jax(traced.jaxpr):
        return None
    allowed = math.inf if unroll is not None or runs == math.inf else _allowance(traced.jaxpr)
    if unrolled := _attempt(traced, allowed):
        return unrolled
    if (arrays := _attempt(trace(ARRAY_FORM))) is None:
        return None
    affordable = operations_compiled_in(arrays.cost.seconds(runs))
    unrolled = _attempt(traced, affordable) if affordable > 2 * allowed else None
    return min(filter(None, (arrays, unrolled)), key=lambda form: form.cost.seconds(runs))


def _allowance(jaxpr: Any) -> float:
    """The unrolled operations that compile about as soon as the array form, or within a second."""
    return max(_GROWTH * sum(1 for _ in equations_within(jaxpr)), operations_compiled_in(1))


def compiled(function: Callable[P, T]) -> Callable[..., T]:
    """`function` of one series as a kernel, in its cheaper form or as a keyword `unroll` says.

    Known zeros, ones and repeated entries may cost no arithmetic, and 0 × NaN is then 0.
    """

    @kernel
    @functools.wraps(function)
    def rewritten(unroll: bool | None, *call: Any) -> T:
        program = rewrite(lambda call, _: function(*call[0], **call[1]), call, (), unroll, runs=1)
        if program is not None:
            with contextlib.suppress(Exception):  # a fault of the function's own shows again below
                return program(call, ())
        return function(*call[0], **call[1])

    @functools.wraps(function)
    def once(*args: Any, unroll: bool | None = None, **kwargs: Any) -> T:
        check_unroll(unroll)
        # Inside a function that is being rewritten, this one will be rewritten with it.
        return function(*args, **kwargs) if _longest_axis.get() else rewritten(unroll, args, kwargs)

    return once
