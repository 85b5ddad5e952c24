"""Writes and reads compiled kernels. An entry that cannot be had is only a miss."""

import contextlib
import copyreg
import io
import math
import os
import pickle
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from isal import igzip
from jax._src.config import persistent_cache_min_compile_time_secs  # for one thread alone
from jax.experimental import serialize_executable
from jax.experimental.layout import Layout
from jaxlib import lapack

from jaxfilt.runtime.cache.folder import ENTRY_SUFFIX
from jaxfilt.runtime.cache.keys import Key, KnownCodePickler

_FORMAT_VERSION = 1

# JAX 0.12 compares it by identity, so a copy would give a loaded kernel's results another type.
copyreg.pickle(type(Layout.AUTO), lambda _: (getattr, (Layout, "AUTO")))


class Entry(NamedTuple):
    compiled: Any  # from arrays to a list of arrays
    outline: Any  # the rest of the result


def entry_path(folder: Path, name: str, key: Key) -> Path:
    return folder / f"{name}-{key.digest}-v{_FORMAT_VERSION}{ENTRY_SUFFIX}"


def pack_outline(outline: Any, key: Key) -> bytes | None:
    """What it took over from the arguments is held by its place in them, and so stays itself."""
    places = {id(x): k for k, x in enumerate(key.objects)}

    class Pickler(KnownCodePickler):
        def persistent_id(self, value: Any) -> int | None:
            return places.get(id(value))

    try:
        Pickler(file := io.BytesIO()).dump(outline)
    except Exception:  # pickling raises many kinds
        return None
    return file.getvalue()


def _unpack_outline(data: bytes, key: Key) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return key.objects[place]

    return Unpickler(io.BytesIO(data)).load()


def compile_for_entry(lowered: Any) -> Any:
    """Past JAX's own cache: what was loaded from there serialises without its machine code."""
    with persistent_cache_min_compile_time_secs(math.inf):
        return lowered.compile()


def write_entry(path: Path, compiled: Any, outline: bytes) -> None:
    """Whole or not at all, so that processes need no lock."""
    try:
        devices = [x.id for x in compiled.runtime_executable().local_devices()]
        record = path.name, serialize_executable.serialize(compiled), devices, outline
        data = igzip.compress(pickle.dumps(record), 1)  # with a checksum
    except Exception:  # not every backend can serialise every program
        return
    with contextlib.suppress(OSError):
        handle, name = tempfile.mkstemp(ENTRY_SUFFIX, dir=path.parent)  # pruned if it is left
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(data)
            Path(name).replace(path)
        finally:
            Path(name).unlink(missing_ok=True)


def read_entry(path: Path, key: Key) -> Entry | None:
    try:
        record = pickle.loads(igzip.decompress(path.read_bytes()))
        name, (program, in_tree, out_tree), ids, outline = record
        if name != path.name:
            return None
        if b"lapack_" in program:  # lowering would have looked its routines up
            lapack.prepare_lapack_call("potrf_ffi", np.dtype("float32"))
        by_id = {x.id: x for x in jax.local_devices()}
        compiled = serialize_executable.deserialize_and_load(
            program, in_tree, out_tree, execution_devices=[by_id[k] for k in ids]
        )
        return Entry(compiled, _unpack_outline(outline, key))
    except Exception:  # missing or damaged, and then written anew
        return None
