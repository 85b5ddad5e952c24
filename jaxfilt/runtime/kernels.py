"""`equinox.filter_jit`, whose kernels a later process loads without tracing or compiling them.

That holds after `cache_compilations()`, for arguments that `cache/keys.py` can name. Any other call
is traced, and left to JAX's own cache, which is keyed by the lowered program.
"""

import contextvars
import dataclasses
import functools
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend.backend import register_backend_cache

from jaxfilt.runtime.cache import entries
from jaxfilt.runtime.cache.environment import environment, thread_settings
from jaxfilt.runtime.cache.folder import kernel_folder
from jaxfilt.runtime.cache.keys import key_of
from jaxfilt.runtime.cache.warned import a_trace_has_warned, watching_warnings
from jaxfilt.runtime.compiler.backend import quick_compiler_options
from jaxfilt.runtime.compiler.loop_kernels import with_loop_kernels
from jaxfilt.runtime.tracers import is_traced, under_jit

F = TypeVar("F", bound=Callable[..., Any])

_MOST_SIGNATURES = 4096
_NEED_A_TRACE = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")
# Static in every trace, so that none made before a user changed a global ends up in the cache.
_users_code = contextvars.ContextVar("the digest of a user's code", default="")


class Outline(NamedTuple):
    """A pytree without its arrays."""

    structure: Any
    leaves: tuple[Any, ...]  # None for an array

    def filled(self, arrays: Any) -> Any:
        rest = iter(arrays)
        return self.structure.unflatten([next(rest) if x is None else x for x in self.leaves])


def split_arrays(tree: Any) -> tuple[list[Any], Outline]:
    leaves, structure = jax.tree.flatten(tree)
    static = tuple(None if eqx.is_array(x) else x for x in leaves)
    arrays = [x for x, kept in zip(leaves, static, strict=True) if kept is None]
    return arrays, Outline(structure, static)


def _kind(array: Any) -> tuple[Any, ...]:
    """Its shape, dtype and weak type, and its sharding if it is committed to that."""
    if type(array) is np.ndarray:  # `typeof` would take most of a call's time
        return array.shape, jax.dtypes.canonicalize_dtype(array.dtype), False, None
    aval, committed = jax.typeof(array), getattr(array, "committed", False)
    return aval.shape, aval.dtype, aval.weak_type, array.sharding if committed else None


@dataclasses.dataclass
class _Slot:
    lock: Any = dataclasses.field(default_factory=threading.Lock)  # one thread fills it
    filled: bool = False
    entry: entries.Entry | None = None  # None for a call that is left to JAX


@functools.lru_cache(_MOST_SIGNATURES)
def _slot(*signature: Any) -> _Slot:
    return _Slot()


_slots_lock = threading.RLock()
register_backend_cache(_slot, "jaxfilt's kernels")  # for `jax.clear_caches`


class _Kernel:
    def __init__(self, function: Callable[..., Any], options: Callable[[], dict[str, Any]]) -> None:
        self._function, self._options, self._name = function, options, function.__name__

        def traced(users_code: str, arguments: Any, keywords: Any) -> Any:
            if kernel_folder() is None:
                return with_loop_kernels(function, arguments, keywords)
            with watching_warnings():
                return with_loop_kernels(function, arguments, keywords)

        traced.__name__ = traced.__qualname__ = self._name
        self._jitted = eqx.filter_jit(traced)

    def _inner(self, arguments: Any, keywords: Any) -> Any:
        """Every way to call it comes through here, so that all share one trace."""
        return self._jitted(_users_code.get(), arguments, keywords)

    @functools.cached_property
    def _outermost(self) -> Callable[..., Any]:
        """XLA takes options only from the outermost `jit`."""

        def call(arguments: Any, keywords: Any) -> Any:
            return self._inner(arguments, keywords)

        call.__name__ = call.__qualname__ = self._name
        options: dict[str, Any] = {"compiler_options": self._options()}
        return eqx.filter_jit(call, **options)

    def __call__(self, *call: Any) -> Any:
        folder, options = kernel_folder(), self._options()
        if not (folder or options) or is_traced(call) or under_jit():
            return self._inner(*call)
        if folder and not any(getattr(jax.config, name) for name in _NEED_A_TRACE):
            arrays, outline = split_arrays(call)
            if entry := self._entry(folder, arrays, outline):
                return entry.outline.filled(jax.block_until_ready(entry.compiled(*arrays)))
        return (self._outermost if options else self._inner)(*call)

    def _entry(self, folder: Path, arrays: list[Any], outline: Outline) -> entries.Entry | None:
        kinds, static_types = tuple(map(_kind, arrays)), tuple(map(type, outline.leaves))
        with _slots_lock:
            slot = _slot(self, outline, static_types, kinds, thread_settings())
        with slot.lock:
            if not slot.filled:
                slot.entry, slot.filled = self._load_or_compile(folder, arrays, outline), True
        return slot.entry

    def _load_or_compile(
        self, folder: Path, arrays: list[Any], outline: Outline
    ) -> entries.Entry | None:
        kinds = repr([(x, x[-1] and x[-1].devices_indices_map(x[0])) for x in map(_kind, arrays)])
        setting = environment()
        named = self._function, self._options(), setting, kinds
        if setting is None or (key := key_of((named, outline.filled(arrays)))) is None:
            return None
        path = entries.entry_path(folder, self._name, key)
        if entry := entries.read_entry(path, key):
            return entry
        traced, result = self._trace(arrays, outline, key.users_code)
        packed = entries.pack_outline(result, key)
        with watching_warnings():
            lowered = traced.lower()
        if packed is None or traced.jaxpr.effects or a_trace_has_warned():
            return None
        compiled = entries.compile_for_entry(lowered)
        if environment() == setting:  # tracing may have imported a file that was just edited
            entries.write_entry(path, compiled, packed)
        return entries.Entry(compiled, result)

    def _trace(self, arrays: list[Any], outline: Outline, users_code: str) -> tuple[Any, Outline]:
        """As a function from arrays to arrays, and the outline of its result."""
        outlines = []

        def flat(*arrays: Any) -> list[Any]:
            results, result = split_arrays(self._inner(*outline.filled(arrays)))
            outlines.append(result)
            return results

        flat.__name__ = flat.__qualname__ = f"stored_{self._name}"  # unlike any in JAX's cache
        token = _users_code.set(users_code)
        try:
            return jax.jit(flat, compiler_options=self._options()).trace(*arrays), outlines[0]
        finally:
            _users_code.reset(token)


def kernel(function: F, options: Callable[[], dict[str, Any]] = dict) -> F:
    """Arrays are traced, and all else is static. `options` gives those of the compiler."""
    call = _Kernel(function, options)

    @functools.wraps(function)
    def dispatch(*arguments: Any, **keywords: Any) -> Any:
        return call(arguments, keywords)

    return dispatch  # type: ignore[return-value]


@kernel
def _result_shapes(function: Callable[..., Any], *arguments: Any) -> Any:
    shapes = eqx.filter_eval_shape(function, *arguments)
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), shapes)


def blank_result(function: Callable[..., Any], *arguments: Any) -> Any:
    """NumPy zeros in the shapes of a result, which the cache keeps so as to spare the trace."""
    return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), _result_shapes(function, *arguments))


def large_kernel(function: F) -> F:
    """For one that takes longer to compile than to run."""
    return kernel(function, quick_compiler_options)
