"""Names a kernel's static arguments by their content, or refuses to.

Code counts as known only if `environment` covers it. A user's code may read a global, a helper or a
file, so its name and its source say nothing: only a trace of it does.
"""

import functools
import hashlib
import inspect
import io
import pickle
import sys
import types
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive

from jaxfilt.runtime.compiler.jaxprs import equations_within

_KNOWN_PACKAGES = frozenset(
    """jaxfilt jax jaxlib equinox optax numpy ml_dtypes
    builtins collections copyreg functools operator _operator types""".split()  # noqa: SIM905
)


class _Uncertain(Exception):
    """Something has no content that another process could compare."""


class Key(NamedTuple):
    digest: str
    users_code: str  # the digest of its traces, or empty if there is none
    objects: list[Any]  # those that were met, in an order that the digest fixes


def _is_known(value: Any) -> bool:
    """Whether its code is of a package that the environment covers."""
    if isinstance(value, types.ModuleType):
        homes = [value.__name__]
    elif isinstance(value, type):
        homes = [value.__module__]
    elif isinstance(value, types.FunctionType):
        homes = [value.__module__, value.__globals__["__name__"]]
    else:  # a wrapper takes on the module of what it wraps
        homes = [type(value).__module__, getattr(value, "__module__", "builtins")]
    return all(str(home).partition(".")[0] in _KNOWN_PACKAGES for home in homes)


def _can_be_imported(function: Any) -> bool:
    home = sys.modules.get(getattr(function, "__module__", ""))
    path = getattr(function, "__qualname__", "").split(".")
    return functools.reduce(lambda x, name: getattr(x, name, None), path, home) is function


@functools.cache
def _plain_primitives() -> frozenset[Primitive]:
    """A jaxpr shows all that these do. It does not show a callback or a custom derivative."""
    found = [*vars(jax.lax).values(), *vars(jax.lax.linalg).values()]
    found += [jax.extend.core.primitives.jit_p, jax.extend.core.primitives.add_jaxvals_p]
    return frozenset(x for x in found if isinstance(x, Primitive))


def _constants(program: Any) -> list[Any]:
    """Of one level of a jaxpr, or of those in a parameter of an equation."""
    if isinstance(program, list | tuple):
        return [x for part in program for x in _constants(part)]
    if not isinstance(program, Jaxpr | ClosedJaxpr):
        return []
    jaxpr: Any = getattr(program, "jaxpr", program)
    atoms = [*(x for equation in jaxpr.eqns for x in equation.invars), *jaxpr.outvars]
    return [*getattr(program, "consts", ()), *(x.val for x in atoms if isinstance(x, Literal))]


def _program_content(program: Any) -> tuple[str, list[np.ndarray]]:
    """Its text leaves out the values of arrays."""
    equations = list(equations_within(program))
    if not all(x.primitive in _plain_primitives() for x in equations):
        raise _Uncertain
    values = _constants([program, *(list(x.params.values()) for x in equations)])
    return str(program), [np.asarray(x) for x in values]


class KnownCodePickler(pickle.Pickler):
    """Refuses a user's classes and functions, which a pickle would hold by name alone."""

    def reducer_override(self, value: Any) -> Any:
        if not _is_known(value):
            raise _Uncertain
        return NotImplemented


class _ContentPickler(KnownCodePickler):
    """What it writes is only hashed, so it can describe what could not be built again."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, protocol=4)
        self.fast = True  # no memo, so that equal values are written alike, shared or not
        self.objects: list[Any] = []

    def reducer_override(self, value: Any) -> Any:
        super().reducer_override(value)
        self.objects.append(value)
        content = _content(value)
        return NotImplemented if content is None else (tuple, (content,))


def _content(value: Any) -> tuple[Any, ...] | None:
    """None where its pickle will do."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return "program", *_program_content(value)
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:  # whatever its strides
        return type(value), value.dtype, value.shape, value.tobytes()
    if isinstance(value, types.ModuleType):
        return "module", value.__name__
    if callable(value) and not isinstance(value, type) and _can_be_imported(value):
        return "named", value.__module__, value.__qualname__
    if isinstance(value, types.FunctionType):
        code, cells = value.__code__, [x.cell_contents for x in value.__closure__ or ()]
        place = value.__globals__["__name__"], code.co_qualname, tuple(code.co_positions())
        return "function", *place, cells, value.__defaults__, value.__kwdefaults__
    kind: type = type(value)
    if lazy := _cached_properties(kind):
        return kind, {name: x for name, x in vars(value).items() if name not in lazy}
    return None


@functools.cache
def _cached_properties(kind: Any) -> set[str]:
    """Whether these have been computed yet is no part of a value."""
    members = (item for base in kind.__mro__ for item in vars(base).items())
    found = {name for name, x in members if isinstance(x, functools.cached_property)}
    return found if kind.__module__.startswith("jaxfilt") else set()


def _digest(value: Any) -> tuple[str, list[Any]]:
    pickler = _ContentPickler(file := io.BytesIO())
    pickler.dump(value)
    return hashlib.sha256(file.getvalue()).hexdigest(), pickler.objects


def inherited(value: Any, traced: set[str]) -> tuple[list[type], dict[str, Any]]:
    """Its bases that are ours, and its own value for each of their names that is not `traced`.

    A user's function among those makes the key uncertain.
    """
    bases = [x for x in type(value).__mro__ if x.__module__.startswith("jaxfilt.")]
    names = {name for x in bases for name in (*vars(x), *inspect.get_annotations(x))}
    names = {name for name in names - traced if not name.startswith(("__", "_abc_"))}
    members = {name: getattr(value, name, None) for name in sorted(names)}
    return bases, {name: getattr(x, "__func__", x) for name, x in members.items()}


def _is_users(node: Any) -> bool:
    """A base class of ours says by `_behaviour` what a kernel can see of a user's subclass."""
    return hasattr(type(node), "_behaviour") and not _is_known(node)


def key_of(tree: Any) -> Key | None:
    """Of a pytree's structure and static values. None unless an equal key means an equal trace."""
    try:
        leaves, structure = jax.tree.flatten(tree, is_leaf=_is_users)
        users = {k: x._behaviour() for k, x in enumerate(leaves) if _is_users(x)}
        users_code = _digest(users)[0] if users else ""
        rest = [None if k in users or eqx.is_array(x) else x for k, x in enumerate(leaves)]
        digest, objects = _digest((structure, rest, users_code))
    except Exception:  # also whatever pickling or a user's code raises; a real trace reports that
        return None
    return Key(digest, users_code, objects)
