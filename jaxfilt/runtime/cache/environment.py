"""All that decides what a kernel compiles to, other than its arguments."""

import functools
import hashlib
import importlib.metadata
import os
import re
import sys
import time
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jaxlib
import numpy as np
from jax._src.config import trace_context  # what `jit` keys its own traces by

import jaxfilt
from jaxfilt.runtime.compiler.backend import usable_cores

_PACKAGE = Path(jaxfilt.__file__).parent
_IMPORTED_LATE = ("optax", "scikit-fem", "scipy")  # a trace may use them
_VARIABLES = re.compile("XLA_FLAGS|LIBTPU_INIT_ARGS|EQX_.*")
_IDLE_OPTIONS = re.compile(".*(_log_|_logging|_explain_|_cache_dir|_persistent_cache|_traceback).*")


def thread_settings() -> tuple[Any, ...]:
    """Those of JAX that a context manager can change. Cheap enough for every call."""
    return tuple(trace_context())


@functools.cache
def _sources() -> list[Path]:
    return sorted(_PACKAGE.rglob("*.py"))


def _source_is_what_runs() -> bool:
    """After an edit or an upgrade under a live process, its modules may be of either version."""
    times = [x for stat in map(Path.stat, _sources()) for x in (stat.st_mtime, stat.st_ctime)]
    now = time.time()
    return bool(times) and not any(jaxfilt._IMPORTED_AT <= x <= now for x in times)


@functools.cache
def _code() -> str:
    digest = hashlib.sha256()
    for file in _sources():
        digest.update(file.name.encode() + hashlib.sha256(file.read_bytes()).digest())
    versions = [sys.version, *(x.__version__ for x in (jax, jaxlib, eqx, np))]
    return repr([digest.hexdigest(), *versions, *map(importlib.metadata.version, _IMPORTED_LATE)])


@functools.cache
def _options() -> list[str]:
    """A later import may define more, which would make a key depend on what was traced before."""
    return sorted(name for name in jax.config.values if not _IDLE_OPTIONS.fullmatch(name))


def environment() -> str | None:
    """None if it is not known for certain. The cache's folder stands for the processor."""
    try:
        code = _code()
        if not _source_is_what_runs():
            return None
    except (OSError, ImportError):
        return None
    devices, values = jax.local_devices(), jax.config.values
    text = repr(
        [
            code,
            [(name, values[name]) for name in _options()],
            # No stored kernel uses a named axis of its caller.
            [x for x in thread_settings() if type(x).__name__ != "AxisEnv"],
            sorted(item for item in os.environ.items() if _VARIABLES.fullmatch(item[0])),
            [(x.id, x.platform, x.device_kind, x.client.platform_version) for x in devices],
            (jax.device_count(), usable_cores()),
        ]
    )
    return None if " at 0x" in text else text  # an address says nothing to another process
