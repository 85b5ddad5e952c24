"""Clocks, memory and tables for the benchmarks."""

import compileall
import os
import platform
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import jax

import jaxfilt

# `configure_cpu` adds to them. A release that inherited those would leave out its own, and crawl.
_USERS_FLAGS = os.environ.get("XLA_FLAGS", "")


class Timing(NamedTuple):
    seconds: float  # the best of the repeats
    compile_seconds: float  # what the first call took beyond that
    result: Any


def start_jax() -> None:
    """With spare threads: on JAX 0.10, dynamax's batched LAPACK calls deadlock without them."""
    jaxfilt.configure_cpu()
    os.environ["PJRT_NPROC"] = str(4 * (os.cpu_count() or 1))
    jax.devices()
    del os.environ["PJRT_NPROC"]  # the commands that are timed run as they do for users


def stay_on_cpu() -> None:
    """Leaves any accelerator to the commands that are timed."""
    jax.config.update("jax_platforms", "cpu")


def time_kernel(call: Callable[[], Any], repeats: int = 3) -> Timing:
    durations = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        durations.append(time.perf_counter() - start)
    best = min(durations[1:])
    return Timing(best, max(durations[0] - best, 0), result)


# A child inherits its parent's peak memory, so a small process in between starts the command.
_MEASURE = """
import os, resource, subprocess, sys, time
if cores := int(sys.argv.pop(1)):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def time_command(
    *arguments: str | Path, cache: str | Path = "off", cores: int = 0, source: Path | None = None
) -> tuple[float, float]:
    """Seconds and peak GiB of a `jaxfilt` command in a new process, on all cores by default.

    `source` is a folder with another version of the package.
    """
    return time_python("-m", "jaxfilt", *arguments, cache=cache, cores=cores, source=source)


def time_python(
    *arguments: str | Path, cache: str | Path = "off", cores: int = 0, source: Path | None = None
) -> tuple[float, float]:
    command = [sys.executable, "-c", _MEASURE, str(cores), sys.executable]
    environment = os.environ | {"JAXFILT_CACHE": str(cache), "XLA_FLAGS": _USERS_FLAGS}
    if source:  # ahead of an installed one, and of one in the working directory
        environment |= {"PYTHONPATH": str(source), "PYTHONSAFEPATH": "1"}
    seconds, peak = map(
        float, subprocess.check_output([*command, *arguments], env=environment).split()
    )
    return seconds, peak / 2 ** (30 if sys.platform == "darwin" else 20)


def source_of(release: str, scratch: Path) -> Path:
    """A folder that holds a release's `jaxfilt/`: the one named, or a git revision unpacked."""
    if (Path(release) / "jaxfilt").is_dir():
        return Path(release).resolve()
    archive = scratch / "release.zip"
    command = ["git", "archive", "--output", archive, release, "jaxfilt"]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True)
    shutil.unpack_archive(archive, scratch)
    compileall.compile_dir(scratch, quiet=1)  # as installing does
    return scratch


def print_machine(*peers: str) -> None:
    packages = ", ".join(f"{name} {version(name)}" for name in ("jax", *peers))
    print(
        f"Python {platform.python_version()}, {packages}; {os.cpu_count()} cores, "
        f"{jax.local_device_count()} {jax.default_backend()} devices\n"
    )


def print_row(*cells: object, header: bool = False) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)
    if header:
        print("|" + "---|" * len(cells))
