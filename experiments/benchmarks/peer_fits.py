"""Times the peers of the default fit, in one process on each core and at their best settings."""

import contextlib
import itertools
import multiprocessing
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from experiments.benchmarks import optimistix_fit, scipy_fit
from experiments.benchmarks.measuring import Timing, time_kernel
from experiments.benchmarks.optimistix_fit import Settings
from experiments.benchmarks.studies import Study

_VOXELS_EACH, _TRIAL_VOXELS = 4096, 512  # for each core
_BATCHES = (16, 64, 256)
_TOLERANCES = (0.3, 0.1, 0.01)
_STEPS = (3, 4, 5, 6, 8, 11, 15, 20, 30, 50)
_CONVERGED = Settings(_BATCHES[0], 100, 1e-3)


def _take_core(core: int) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {sorted(cores := os.sched_getaffinity(0))[core % len(cores)]})
    os.environ["JAX_PLATFORMS"] = "cpu"
    os.environ["PJRT_NPROC"] = "4"  # on JAX 0.10, batched LAPACK deadlocks without spare threads
    threadpool_limits(1)


def _is_close(found: np.ndarray, converged: np.ndarray, truth: np.ndarray) -> bool:
    """Whether nine estimates in ten are within a quarter of the median error of their optimum."""
    allowed = np.nanmedian(np.abs(converged / truth - 1), axis=0) / 4
    return bool(np.all(np.mean(np.abs(found - converged) / truth < allowed, axis=0) >= 0.9))


class Peers(contextlib.ExitStack):
    """Each fits a study's first `voxels`, from the true median and with the true weights."""

    def __init__(self, cores: int, most_voxels: int) -> None:
        super().__init__()
        context = multiprocessing.get_context("spawn")
        self.workers = [
            self.enter_context(ProcessPoolExecutor(1, context, _take_core, (core,)))
            for core in range(cores)
        ]
        self.each = min(_VOXELS_EACH, most_voxels // cores // _TRIAL_VOXELS * _TRIAL_VOXELS)
        self.voxels = cores * self.each

    def fit(self, study: Study, each: int, fit: Callable, *arguments: Any) -> np.ndarray:
        start = np.array([np.median(truth) for truth in study.truth.values()])
        parts = (slice(k * each, (k + 1) * each) for k in itertools.count())
        running = [
            worker.submit(fit, *arguments, start, study.curves[part], study.sd[part])
            for worker, part in zip(self.workers, parts, strict=False)
        ]
        return np.vstack([x.result() for x in running])

    def optimistix(self, study: Study, settings: Settings, each: int) -> np.ndarray:
        """In calls of one shape, so that trying the settings and timing them share a kernel."""
        arguments = settings, study.model, study.frames, _TRIAL_VOXELS
        return self.fit(study, each, optimistix_fit.fit_voxels, *arguments)

    def fastest_optimistix(self, study: Study) -> tuple[Settings, float]:
        """Among the settings that still reach the optimum. Also the seconds it takes to compile."""

        def trial(settings: Settings) -> np.ndarray:
            return self.optimistix(study, settings, _TRIAL_VOXELS)

        converged, limits = trial(_CONVERGED), []
        truth = np.stack([x[: len(converged)] for x in study.truth.values()], axis=1)
        for tolerance in _TOLERANCES:
            rising = (Settings(_BATCHES[0], steps, tolerance) for steps in _STEPS)
            limits += itertools.islice(
                (x for x in rising if _is_close(trial(x), converged, truth)), 1
            )
        tried = [x._replace(batch=batch) for batch in _BATCHES for x in limits or [_CONVERGED]]
        timings = {x: time_kernel(lambda x=x: trial(x), 2) for x in tried}
        compiling = max(timing.compile_seconds for timing in timings.values())
        return min(tried, key=lambda x: timings[x].seconds), compiling

    def compare(self, study: Study) -> Iterator[tuple[str, Timing]]:
        best, compiling = self.fastest_optimistix(study)
        label = "optimistix: batches of {}, up to {} steps, tolerance {:g}".format(*best)
        timing = time_kernel(lambda: self.optimistix(study, best, self.each), 2)
        yield label, timing._replace(compile_seconds=compiling)
        for solver in scipy_fit.SOLVERS if study.model in scipy_fit.MODELS else ():
            arguments = study, self.each, scipy_fit.fit_voxels, solver, study.model
            timing = time_kernel(lambda arguments=arguments: self.fit(*arguments), 1)
            yield f"SciPy `{solver}`", timing._replace(compile_seconds=0)
