"""Has XLA's CPU compiler turn a function's loops into single kernels.

It otherwise dispatches every operation of every step, which takes several times as long as the
arithmetic. Its own switch for this holds for a whole process, and so for users' code too. Here the
lowered program is marked instead, after any differentiation, when its operations are final.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func as func_dialect
from jax.extend.mlir.dialects import stablehlo

from jaxfilt.runtime.compiler.fusion import identity_primitive
from jaxfilt.runtime.compiler.jaxprs import BOUNDARY

T = TypeVar("T")
func: Any = func_dialect  # its stubs lack the builders that it adds

_NAME = "loop_kernels"
_LOOP, _UNSUPPORTED = 1, 2
_CONTENTS, _SEEN = "jaxfilt.contents", "jaxfilt.seen"
# What XLA's emitter of such kernels can do. Products, sorts, scatters and LAPACK are beyond it.
_SUPPORTED = frozenset(
    """abs add and atan2 bitcast_convert broadcast_in_dim case cbrt ceil clamp compare concatenate
    constant convert cosine divide dynamic_slice dynamic_update_slice exponential
    exponential_minus_one floor gather if iota is_finite log log_plus_one logistic maximum minimum
    multiply negate not optimization_barrier or pad power reduce reduce_precision remainder reshape
    return reverse round_nearest_afz round_nearest_even rsqrt select shift_left
    shift_right_arithmetic shift_right_logical sign sine slice sqrt subtract tan tanh transpose
    xor acos acosh asin asinh atan atanh cosh digamma erf erf_inv erfc lgamma sinh square
    reduce_window exp2 fma log2""".split()  # noqa: SIM905
)
_LONGEST_SUM = 2048  # JAX 0.10 hands sums of twice as many terms to a library


def _within(operation: Any) -> Iterator[Any]:
    """The operations directly inside one."""
    for region in operation.regions:
        for block in region:
            yield from (inner.operation for inner in list(block))


def _is_long_sum(reduction: Any) -> bool:
    terms = reduction.operands[0].type
    return str(terms.element_type) != "i1" and math.prod(terms.shape) > _LONGEST_SUM


class _Marker:
    def __init__(self, context: Any) -> None:
        self._module, self._symbols = context.module, context.symbol_table

    def _contents(self, operation: Any) -> int:
        """Whether an operation, or any that it holds or calls, is a loop or is unsupported."""
        kind = operation.name.partition(".")[2]
        if kind == "call":
            function = self._symbols[_callee(operation)]
            if _CONTENTS not in function.attributes:
                found = functools.reduce(operator.or_, map(self._contents, _within(function)))
                function.attributes[_CONTENTS] = ir.StringAttr.get(str(found))
            return int(function.attributes[_CONTENTS].value)
        supported = kind in _SUPPORTED and not (kind == "reduce" and _is_long_sum(operation))
        own = _LOOP if kind == "while" else 0 if supported else _UNSUPPORTED
        return functools.reduce(operator.or_, map(self._contents, _within(operation)), own)

    def mark(self, operation: Any) -> None:
        """The outermost loops that can be kernels, at or below an operation."""
        contents = self._contents(operation)
        if not contents & _LOOP or _SEEN in operation.attributes:
            return
        if contents == _LOOP and operation.name == "stablehlo.while":
            operation = self._as_kernel(operation)
        else:
            is_call = operation.name == "func.call"
            for inner in _within(self._symbols[_callee(operation)] if is_call else operation):
                self.mark(inner)
        operation.attributes[_SEEN] = ir.BoolAttr.get(True)

    def _as_kernel(self, loop: Any) -> Any:
        """JAX 0.10 aborts on a kernel's unused parameter.

        So a second call inside takes them all, and a barrier keeps constants from replacing any.
        """
        call = self._outlined(inner := self._outlined(loop))
        with ir.InsertionPoint(call):
            for k, hidden in enumerate(
                stablehlo.OptimizationBarrierOp(list(call.operands)).results
            ):
                call.operands[k] = hidden
        _set_attributes(inner, inlineable="false")
        _set_attributes(call, inlineable="false", xla_cpu_small_call="true")
        return call

    def _outlined(self, operation: Any) -> Any:
        """Moves an operation into a function of its own, and gives the call of that."""
        uses = list(_outside_uses(operation))
        outside = list(dict.fromkeys(user.operands[k] for user, k in uses))
        constants = [x for x in outside if _producer(x, "stablehlo.constant")]
        passed = [x for x in outside if not _producer(x, "stablehlo.constant")]
        types = [x.type for x in passed], [x.type for x in operation.results]
        with ir.InsertionPoint(self._module.body):
            function = func.FuncOp(_NAME, types, visibility="private")
        self._symbols.insert(function)  # which makes its name unique
        with ir.InsertionPoint(operation):
            call = func.CallOp(function, passed).operation
        for old, new in zip(operation.results, call.results, strict=True):
            old.replace_all_uses_with(new)
        with ir.InsertionPoint(body := function.add_entry_block()):
            inside = {x: x.owner.clone().result for x in constants}
            operation.move_before(func.ReturnOp(list(operation.results)))
        inside.update(zip(passed, body.arguments, strict=True))
        for user, k in uses:
            user.operands[k] = inside[user.operands[k]]
        return call


def _outside_uses(operation: Any, own: set[Any] | None = None) -> Iterator[tuple[Any, int]]:
    """Each operand, at or below an operation, that is defined outside it."""
    own = set() if own is None else own
    yield from ((operation, k) for k, x in enumerate(operation.operands) if x not in own)
    own.update(operation.results)
    own.update(x for region in operation.regions for block in region for x in block.arguments)
    for inner in _within(operation):
        yield from _outside_uses(inner, own)


def _set_attributes(call: Any, **values: str) -> None:
    attributes: Any = {name: ir.StringAttr.get(value) for name, value in values.items()}
    call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(attributes)


def _callee(call: Any) -> str:
    return call.attributes["callee"].value


def _producer(value: Any, name: str) -> Any:
    operation = getattr(value.owner, "operation", None)  # a block's argument has none
    return operation if operation is not None and operation.name == name else None


def _lower(context: Any, value: Any) -> list[Any]:
    call = _producer(value, "func.call")
    if call is not None and _NAME in _callee(call):
        _Marker(context.module_context).mark(call)
    return [value]


# Those on a call's arguments stand on its results once it has been transposed.
_boundary = identity_primitive(BOUNDARY, _lower, cacheable=False)


def _bounded(tree: T) -> T:
    return jax.tree.map(lambda x: _boundary.bind(x) if eqx.is_array(x) else x, tree)


def with_loop_kernels(function: Callable[..., T], arguments: Any, keywords: Any) -> T:
    """`function(*arguments, **keywords)`, for use under `jit`."""
    if jax.default_backend() != "cpu":
        return function(*arguments, **keywords)

    @eqx.filter_jit
    def loop_kernels(arguments: Any, keywords: Any) -> T:
        return function(*arguments, **keywords)

    return _bounded(loop_kernels(*_bounded((arguments, keywords))))
