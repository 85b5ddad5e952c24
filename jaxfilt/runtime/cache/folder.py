"""The folder of the user's own that holds compiled kernels: ours, and those of JAX's cache."""

import contextlib
import hashlib
import os
import platform
import re
import sys
from pathlib import Path

import jax

_MOST_BYTES = 1 << 30
ENTRY_SUFFIX = "-cache"  # JAX's, so that one bound holds for both
_ENTRY = f"*{ENTRY_SUFFIX}"

_in_use: Path | None = None


def kernel_folder() -> Path | None:
    """The one that `cache_compilations` chose, unless JAX's cache has been switched off."""
    return _in_use if _in_use and jax.config.jax_enable_compilation_cache else None  # type: ignore[attr-defined]


def _usual_folder() -> Path:
    own = {"darwin": "Library/Caches", "win32": "AppData/Local"}.get(sys.platform, ".cache")
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / own, "jaxfilt")


def _machine() -> str:
    """Hosts that share a home folder may not share their instruction sets."""
    features = platform.machine()
    with contextlib.suppress(OSError):
        features += "".join(
            re.findall(r"(?m)^(?:flags|Features).*", Path("/proc/cpuinfo").read_text())[:1]
        )
    return hashlib.sha256(features.encode()).hexdigest()[:12]


def _prune(folder: Path) -> None:
    """Drop the entries that were read longest ago."""
    total = 0
    entries = [(file.stat(), file) for file in folder.glob(_ENTRY)]
    for stat, file in sorted(entries, key=lambda entry: -entry[0].st_atime):
        total += stat.st_size
        if total > _MOST_BYTES:
            file.unlink()


def forget_damaged(warning: str) -> bool:
    """Whether a warning is the cache's. JAX never rewrites an entry that a kill cut short."""
    found = re.match(r"Error \w+ persistent compilation cache entry for '([\w.-]+)'", warning)
    if found and (folder := jax.config.values["jax_compilation_cache_dir"]):
        with contextlib.suppress(OSError):
            for file in Path(folder).glob(found[1] + _ENTRY):
                file.unlink()
    return "persistent compilation cache" in warning


def cache_compilations(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Have later processes reuse what this one traces and compiles, as the command line does.

    Call it before JAX computes anything. A cache that you have set up for JAX is left as it is.

    Args:
        folder: By default `JAXFILT_CACHE`, or else `jaxfilt` in the user's cache folder. It holds
            code, so one that others may write to is not used.

    Returns:
        Where the kernels go; None if `JAXFILT_CACHE` is `off` or the folder cannot be used.
    """
    global _in_use
    if chosen := jax.config.values["jax_compilation_cache_dir"]:
        return Path(chosen)
    if (folder := folder or os.environ.get("JAXFILT_CACHE")) == "off":
        return None
    try:
        parent = Path(folder or _usual_folder()).expanduser()
        for each in (parent, path := parent / _machine()):
            each.mkdir(0o700, parents=True, exist_ok=True)
        stat = path.stat()
    except (OSError, RuntimeError):  # the second if there is no home folder
        return None
    if hasattr(os, "getuid") and (stat.st_uid != os.getuid() or stat.st_mode & 0o022):
        return None
    with contextlib.suppress(OSError):  # another process may be at it too
        _prune(path)
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    _in_use = path.absolute()
    return path
