"""Sets each method up for a study: what it learns first, and how it then fits a batch."""

import functools
import importlib
from typing import Any, NamedTuple

import numpy as np

from jaxfilt.core.blocks import in_background
from jaxfilt.core.tuning import Tuned
from jaxfilt.kinetics.acquisition import Frames
from jaxfilt.kinetics.curves import Loaded
from jaxfilt.kinetics.learning import LEARNED_FROM, learn
from jaxfilt.kinetics.one_pass import filter_once
from jaxfilt.kinetics.paper import PaperFilter, typical_rates
from jaxfilt.kinetics.pilot import PILOT_VOXELS, Pilot, run_pilot
from jaxfilt.kinetics.population import as_tuned, describe, from_tuned
from jaxfilt.kinetics.schedule import float_type
from jaxfilt.kinetics.solver import Fitted, Solver
from jaxfilt.kinetics.starts import MOST_STARTS, Library
from jaxfilt.kinetics.study import FitBatch, Starts, Study

_BLOCKS_AT_ONCE = 8  # so that the slow voxels of several blocks can share one


class Plan(NamedTuple):
    fit: FitBatch | None  # None if no curve is worth it
    at_once: int
    settings: dict[str, Any]
    tuned: Tuned | None


class Method:
    """It starts compiling when it is made, so that the study can be read meanwhile."""

    def __init__(self, name: str, paper: bool, solver: Solver, frames: Frames) -> None:
        self._name, self._solver = name, solver
        self._paper = PaperFilter(name, frames, solver.block) if paper else None
        self._compiling = in_background(self._compile)
        self.library = in_background(lambda: Library(solver.dynamics, frames, solver.prior))
        self._rest = in_background(self._compile_the_rest)

    def _compile_the_rest(self) -> None:
        self.library.exception()  # waits, as the study needs that first
        if not self._paper:
            self._solver.compile_summary()
        importlib.import_module("scipy.optimize")

    def _compile(self) -> None:
        if self._paper:
            shapes = ((1, len(self._paper.frames)), 1, 1)
            self._paper.fit(np.eye(2), None, Loaded(*(np.ones(x, float_type()) for x in shapes)))
        else:
            self._solver.compile_passes()

    def plan(self, study: Study, model: str, starts: int | None, tune: bool | Tuned) -> Plan:
        self._rest.result()
        if self._paper:
            return self._as_in_paper(self._paper, study, tune)
        self._compiling.result()
        solver, sample, tuned = self._solver, study.sample(PILOT_VOXELS), None
        if isinstance(tune, Tuned):
            population = from_tuned(tune, model, solver.dynamics, float(np.median(sample.peaks)))
            solver, tuned = solver._replace(population=population), tune
        pilot = run_pilot(solver, study.library, sample)
        if tune is True:
            larger = study.sample(LEARNED_FROM)
            found = learn(solver, pilot.noise, larger, study.starts(larger, MOST_STARTS))
            tuned = as_tuned(found.population, model, solver.dynamics, found.history, found.stop)
            solver = solver._replace(population=found.population)
            pilot = run_pilot(solver, study.library, sample)
        if self._name == "iterated":
            few = len(study.examples) <= PILOT_VOXELS
            plan = _iterated(study, solver, pilot, starts or (MOST_STARTS if few else pilot.starts))
        else:
            plan = _one_pass(solver, pilot, self._name)
        if solver.population:
            plan.settings["population"] = describe(solver.population, solver.dynamics)
        return plan._replace(tuned=tuned)

    def _as_in_paper(self, paper: PaperFilter, study: Study, tune: bool | Tuned) -> Plan:
        sample = study.sample(PILOT_VOXELS)
        rates = typical_rates(self._solver.dynamics, study.library, sample.curves)
        tau = paper.tau(**rates)
        self._compiling.result()
        tuned = paper.tune(tau, study.sample(LEARNED_FROM)) if tune is True else tune or None
        return Plan(
            lambda batch, _: paper.fit(tau, tuned, batch),
            paper.block.size * _BLOCKS_AT_ONCE,
            paper.settings(tuned) | {"start": rates},
            tuned,
        )


def _iterated(study: Study, solver: Solver, pilot: Pilot, count: int) -> Plan:
    def fit(batch: Loaded, start: Starts) -> Fitted:
        starts = start[:, None] if count == 1 else study.starts(batch, count)
        voxels = solver.voxels(batch.curves, batch.peaks, starts[:, 0], pilot.noise)
        return solver.solve_from_each(voxels, starts)[0].fitted

    settings = {"noise": pilot.noise.describe(), "starts": count}
    return Plan(fit, solver.block.size * _BLOCKS_AT_ONCE // count, settings, None)


def _one_pass(solver: Solver, pilot: Pilot, name: str) -> Plan:
    fit = functools.partial(filter_once, name, solver, pilot)
    noise = pilot.noise.describe() | {"sd": pilot.variance**0.5 * pilot.noise.reference}
    return Plan(fit, solver.block.size * _BLOCKS_AT_ONCE, {"noise": noise}, None)
