"""Unrolls the bodies of loops, so that zeros and symmetry survive from step to step."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxfilt.runtime.unroll.emit import evaluate, needed_by
from jaxfilt.runtime.unroll.graph import Graph, Node
from jaxfilt.runtime.unroll.values import (
    Columns,
    Value,
    Whole,
    as_entries,
    as_whole,
    entries_from,
)

Interpreter = Callable[[Any, list[Value]], list[Value]]

_USUAL_ITERATIONS = 10  # of a `while` loop, for its cost


def _flatten(graph: Graph, values: Sequence[Value], avals: Sequence[Any]) -> list[Node]:
    nodes: list[Node] = []
    for value, aval in zip(values, avals, strict=True):
        nodes += (
            as_entries(graph, value).flat if graph.is_small(aval) else [as_whole(graph, value).node]
        )
    return nodes


def _unflatten(graph: Graph, nodes: Sequence[Node], avals: Sequence[Any]) -> list[Any]:
    remaining = iter(nodes)
    return [
        entries_from([next(remaining) for _ in range(aval.size)], aval.shape)
        if graph.is_small(aval)
        else Whole(next(remaining), aval.shape)
        for aval in avals
    ]


def _columns(graph: Graph, sequence: Value, slice_aval: Any) -> list[Node]:
    """One sequence for each entry of a small slice, so that a step reads contiguous lanes."""
    if isinstance(sequence, Columns):
        return list(sequence.entries.flat)
    node = as_whole(graph, sequence).node
    if not graph.is_small(slice_aval) or not slice_aval.shape:
        return [node]
    return [graph.column(node, index) for index in np.ndindex(slice_aval.shape)]


class _Loop:
    """A loop with the fewest variables.

    At first no entry of the carry is taken to change. Entries that do get a variable, which
    they share for as long as they also change alike.
    """

    def __init__(
        self, graph: Graph, start: list[Node], step: Callable[[list[Node]], list[Node]], depth: int
    ) -> None:
        self.graph, self.depth, self.carry = graph, depth, start
        while True:
            outputs = step(self.carry)
            moves = list(zip(self.carry, outputs, strict=False))
            changing = dict.fromkeys(m for m in moves if m[0] is not m[1] or m[0].depth == depth)
            if len(changing) == len(dict(list(changing))) and all(
                old.depth == depth and old.has_lanes >= new.has_lanes for old, new in changing
            ):
                break
            variables = {
                (old, new): graph.variable(old.dtype, old.has_lanes or new.has_lanes, depth)
                for old, new in changing
            }
            for (old, new), variable in variables.items():
                variable.size = max(old.size, new.size)
            self.carry = [variables.get(move, move[0]) for move in moves]
        first = dict(zip(self.carry, start, strict=True))
        self.variables = [old for old, _ in changing]
        self.first = [graph.like(old, first[old]) for old in self.variables]
        self.following = [graph.like(old, new) for old, new in changing]
        self.extra_outputs = outputs[len(start) :]

    def close(
        self,
        run: Callable[..., list[Any]],
        sequences: list[Node],
        recorded: list[Node],
        steps: int,
    ) -> tuple[list[Node], dict[Node, Node]]:
        """The carry after the loop, and the history of each recorded node.

        `run` gets the values of what does not vary, the first carry and the sequences.
        """
        needed = needed_by(self.following + self.extra_outputs, lambda n: n.depth < self.depth)
        fixed = [node for node in needed if node.depth < self.depth]
        carry_end = len(fixed) + len(self.first)

        def operation(*values: Any) -> list[Any]:
            given = dict(zip(fixed, values, strict=False))
            return run(given, list(values[len(fixed) : carry_end]), list(values[carry_end:]))

        loop = self.graph.apply(operation, [*fixed, *self.first, *sequences], None)
        loop.inner, loop.work = [node for node in needed if node.depth == self.depth], steps
        outputs = (
            self.graph.output(loop, i, node.dtype, node.has_lanes)
            for i, node in enumerate(self.variables + recorded)
        )
        last = {variable: next(outputs) for variable in self.variables}
        return [last.get(node, node) for node in self.carry], dict(
            zip(recorded, outputs, strict=True)
        )


def unroll_scan(
    graph: Graph, equation: Any, arguments: list[Value], interpret: Interpreter, depth: int
) -> list[Value]:
    params = equation.params
    body, length = params["jaxpr"], params["length"]
    # The parameters that hold these counts differ between JAX versions; the ranks do not.
    carried, first_sliced = (
        sum(outer.aval.ndim == inner.ndim for outer, inner in zip(*pair, strict=True))
        for pair in ((equation.outvars, body.out_avals), (equation.invars, body.in_avals))
    )
    fixed = arguments[: first_sliced - carried]
    carry_avals, stacked_avals = body.out_avals[:carried], body.out_avals[carried:]
    slice_avals = body.in_avals[first_sliced:]
    columns = [
        column
        for value, aval in zip(arguments[first_sliced:], slice_avals, strict=True)
        for column in _columns(graph, value, aval)
    ]
    slices = {x: graph.variable(x.dtype, x.has_lanes, depth) for x in columns if x.constant is None}

    def step(carry: list[Node]) -> list[Node]:
        nodes = carry + [slices.get(column, column) for column in columns]
        outputs = interpret(body, [*fixed, *_unflatten(graph, nodes, [*carry_avals, *slice_avals])])
        return _flatten(graph, outputs, body.out_avals)

    start = _flatten(graph, arguments[len(fixed) : first_sliced], carry_avals)
    loop = _Loop(graph, start, step, depth)
    recorded = list(dict.fromkeys(node for node in loop.extra_outputs if node.constant is None))

    def run(given: dict[Node, Any], first: list[Any], sequences: list[Any]) -> list[Any]:
        def run_step(state: list[Any], inputs: list[Any]) -> tuple[list[Any], list[Any]]:
            current = dict(zip([*loop.variables, *slices.values()], state + inputs, strict=True))
            computed = evaluate(loop.following + recorded, given | current)
            return computed[: len(state)], computed[len(state) :]

        last, all = lax.scan(
            jax.checkpoint(run_step, prevent_cse=False),
            first,
            sequences,
            length,
            params["reverse"],
            params["unroll"],
        )
        return last + all

    last, history = loop.close(run, list(slices), recorded, length)
    stacked = _unflatten(
        graph, [history.get(node, node) for node in loop.extra_outputs], stacked_avals
    )
    return _unflatten(graph, last, carry_avals) + [
        Whole(x.node, (length, *x.shape)) if isinstance(x, Whole) else Columns(x, length)
        for x in stacked
    ]


def unroll_while(
    graph: Graph, equation: Any, arguments: list[Value], interpret: Interpreter, depth: int
) -> list[Value]:
    """The loop runs while any lane wants it to; the other lanes keep their values."""
    condition, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
    avals = body.out_avals
    for_condition = arguments[: len(condition.in_avals) - len(avals)]
    for_body = arguments[len(for_condition) : len(arguments) - len(avals)]

    def step(carry: list[Node]) -> list[Node]:
        state = _unflatten(graph, carry, avals)
        going = as_whole(graph, interpret(condition, for_condition + state)[0]).node
        outputs = _flatten(graph, interpret(body, for_body + state), avals)
        kept = [graph.select(going, old, new) for old, new in zip(carry, outputs, strict=True)]
        return [*kept, going]

    start = _flatten(graph, arguments[len(arguments) - len(avals) :], avals)
    loop = _Loop(graph, start, step, depth)

    def run(given: dict[Node, Any], first: list[Any], _: list[Any]) -> list[Any]:
        def compute(nodes: list[Node], state: list[Any]) -> list[Any]:
            return evaluate(nodes, given | dict(zip(loop.variables, state, strict=True)))

        return lax.while_loop(
            lambda state: jnp.any(compute(loop.extra_outputs, state)[0]),
            lambda state: compute(loop.following, state),
            first,
        )

    return _unflatten(graph, loop.close(run, [], [], _USUAL_ITERATIONS)[0], avals)
