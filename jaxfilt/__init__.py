"""State-space filters for medical imaging, in JAX."""

import importlib.util
import time
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxfilt.core.batch import map_voxels, run_batch
    from jaxfilt.core.driver import Filter, Observation, Solution, StepInfo, run_filter
    from jaxfilt.core.models import (
        Augmented,
        Gaussian,
        LinearModel,
        ParametricModel,
        StateSpaceModel,
    )
    from jaxfilt.core.operators import Diagonal, LinearOperator, Matrix
    from jaxfilt.core.status import Status
    from jaxfilt.core.tuning import Stop, Tuned, tune
    from jaxfilt.errors import DataWarning, InputError
    from jaxfilt.io.tuned import load_tuned, save_tuned
    from jaxfilt.runtime.cache.folder import cache_compilations
    from jaxfilt.runtime.compiler.backend import configure_cpu
    from jaxfilt.runtime.executor import Executor
    from jaxfilt.runtime.hosts import join_hosts

__version__ = "0.2.0"
_IMPORTED_AT = time.time()  # a file that changes later may not be the code that runs

__all__ = [
    "Augmented",
    "DataWarning",
    "Diagonal",
    "Executor",
    "Filter",
    "Gaussian",
    "InputError",
    "LinearModel",
    "LinearOperator",
    "Matrix",
    "Observation",
    "ParametricModel",
    "Solution",
    "StateSpaceModel",
    "Status",
    "StepInfo",
    "Stop",
    "Tuned",
    "cache_compilations",
    "configure_cpu",
    "join_hosts",
    "load_tuned",
    "map_voxels",
    "run_batch",
    "run_filter",
    "save_tuned",
    "tune",
]

# Each name is imported when it is first used, so that the command line starts without JAX.
_NAMES = {
    "core.batch": "map_voxels run_batch",
    "core.driver": "Filter Observation Solution StepInfo run_filter",
    "core.models": "Augmented Gaussian LinearModel ParametricModel StateSpaceModel",
    "core.operators": "Diagonal LinearOperator Matrix",
    "core.status": "Status",
    "core.tuning": "Stop Tuned tune",
    "errors": "DataWarning InputError",
    "io.tuned": "load_tuned save_tuned",
    "runtime.compiler.backend": "configure_cpu",
    "runtime.cache.folder": "cache_compilations",
    "runtime.executor": "Executor",
    "runtime.hosts": "join_hosts",
}

if not TYPE_CHECKING:  # or a type checker would accept any misspelt name

    def __getattr__(name: str) -> object:
        for module, names in _NAMES.items():
            if name in names.split():
                globals()[name] = getattr(importlib.import_module(f"jaxfilt.{module}"), name)
                return globals()[name]
        if name.isidentifier() and name[0] != "_" and importlib.util.find_spec(f"jaxfilt.{name}"):
            return importlib.import_module(f"jaxfilt.{name}")
        raise AttributeError(f"module 'jaxfilt' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
