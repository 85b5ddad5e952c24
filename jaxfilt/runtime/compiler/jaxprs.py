"""Walks JAX's traced programs. Only this file and its users depend on their layout."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jax.interpreters.partial_eval import dce_jaxpr_consts

V = TypeVar("V")

BOUNDARY = "kernel_boundary"  # an identity around each call of a kernel


def bind(equation: JaxprEqn, arguments: Sequence[Any]) -> list[Any]:
    """Run one equation on arrays."""
    primitive = equation.primitive
    result = primitive.bind(*arguments, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def equations_within(program: Any) -> Iterator[JaxprEqn]:
    """All equations of a program or an equation, with those of its loops, branches and calls."""
    if isinstance(program, JaxprEqn):
        yield program
        yield from equations_within(list(program.params.values()))
    elif isinstance(program, list | tuple):
        for part in program:
            yield from equations_within(part)
    elif hasattr(program, "eqns"):
        yield from equations_within(program.eqns)
    elif hasattr(program, "jaxpr"):
        yield from equations_within(program.jaxpr)


def inputs_used(closed_jaxpr: Any) -> list[bool]:
    """For each argument of a program, whether a result depends on it."""
    used = dce_jaxpr_consts(closed_jaxpr.jaxpr, [True] * len(closed_jaxpr.out_avals))[2]
    return list(used)


def interpret(
    closed_jaxpr: Any,
    arguments: Sequence[V],
    from_array: Callable[[Any], V],
    apply: Callable[[JaxprEqn, list[V]], Sequence[V]],
) -> list[V]:
    """Run a program on another kind of value, looking through nested calls."""
    jaxpr = closed_jaxpr.jaxpr
    values = dict(zip(jaxpr.constvars, map(from_array, closed_jaxpr.consts), strict=True))
    values.update(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Any) -> V:
        if isinstance(atom, Literal):
            return from_array(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
        return values[atom]

    for equation in jaxpr.eqns:
        inputs = [read(atom) for atom in equation.invars]
        if equation.primitive.name == BOUNDARY:
            outputs: Sequence[V] = inputs
        elif equation.primitive.name == "jit":
            outputs = interpret(equation.params["jaxpr"], inputs, from_array, apply)
        elif equation.primitive.name in ("checkpoint", "remat2", "closed_call"):
            inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            inner = inner if hasattr(inner, "consts") else ClosedJaxpr(inner, ())
            outputs = interpret(inner, inputs, from_array, apply)
        else:
            outputs = apply(equation, inputs)
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]
