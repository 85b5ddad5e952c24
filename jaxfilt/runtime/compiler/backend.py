"""Everything that leans on how XLA happens to compile. None of it changes a result."""

import os
from typing import NamedTuple

import jax
import numpy as np

_QUEUED = "jax_cpu_enable_async_dispatch"
# These leave XLA's passes as they are, and change only how LLVM writes out a finished loop.
_CODE_GENERATION = {
    # Unrolled early, a loop over the lanes is no longer vectorised. XLA ignores unknown names here.
    "--xla_backend_extra_options": "xla_cpu_disable_loop_unrolling=true",
    # An unknown flag would end the process, so this one is only for versions that are known.
    **({"--xla_cpu_prefer_vector_width": "512"} if jax.__version_info__ < (0, 13) else {}),
}


class Profile(NamedTuple):
    tile: int  # voxels that advance together
    cached_entries: float  # of a tile's largest array, for a step to stay in the cache
    recomputation_limit: float  # repeated operations that cost as much as storing a value
    device_each_thread: bool  # CPU devices share the cores, and each would compile for itself


# A CPU's tile keeps a step in the first cache. The others follow from the hardware's width, and
# have not been measured: a GPU's fills its threads, and a TPU's is 32 registers of 8 × 128.
_PROFILES = {
    "cpu": Profile(64, 8192, 6, False),
    "gpu": Profile(1 << 16, 1 << 26, np.inf, True),
    "tpu": Profile(1 << 15, 1 << 22, np.inf, True),
}


def float64_is_on() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def configure_cpu(cores: int | None = None) -> None:
    """Set JAX up for batches of small filters on the CPU, as the command line does.

    It makes each core a device, lets threads run kernels side by side, and has loops fill the
    widest vector registers. This holds for the whole process, and must happen before JAX computes
    anything. Your own settings win.

    Args:
        cores: How many to use; all by default.

    Raises:
        RuntimeError: JAX has already started.
    """
    if cores is not None and cores < 1:
        raise ValueError(f"cores must be at least 1, not {cores}.")
    flags = os.environ.get("XLA_FLAGS", "")
    chosen = "host_platform_device_count" in flags or jax.config.values["jax_num_cpu_devices"] > 0
    if cores is not None or not chosen:
        try:
            jax.config.update("jax_num_cpu_devices", cores or usable_cores())
        except RuntimeError as error:
            raise RuntimeError("Call configure_cpu() before JAX computes anything.") from error
    if _QUEUED.upper() not in os.environ:
        jax.config.update(_QUEUED, False)
    own = (f"{name}={value}" for name, value in _CODE_GENERATION.items() if name not in flags)
    os.environ["XLA_FLAGS"] = " ".join([flags, *own]).strip()


def quick_compiler_options() -> dict[str, bool]:
    """JAX 0.10's older code generator compiles an inverse problem 30% sooner, and runs as fast."""
    known = jax.default_backend() == "cpu" and jax.__version_info__ < (0, 11)
    return {"xla_cpu_use_fusion_emitters": False} if known else {}


def loops_are_kernels() -> bool:
    """Whether a loop of small steps is cheap, as long as none of them scatters."""
    return jax.default_backend() == "cpu"


def threads_run_kernels() -> bool:
    """Whether each thread runs its own calls, where they would otherwise queue for a device."""
    return jax.default_backend() == "cpu" and not jax.config.values[_QUEUED]


def profile() -> Profile:
    return _PROFILES.get(jax.default_backend(), _PROFILES["gpu"])
