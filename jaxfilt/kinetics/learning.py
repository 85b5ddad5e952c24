"""Learns a study's population by turns: fit a sample under it, then tune it on those fits."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxfilt.core.blocks import map_blocks, take
from jaxfilt.core.status import Status
from jaxfilt.core.tuning import Stop, default_optimizer, tune
from jaxfilt.kinetics.curves import Loaded
from jaxfilt.kinetics.evidence import Linearised, Unknowns, linearise_voxel, negative_log_evidence
from jaxfilt.kinetics.noise import TERMS, NoiseShape, possible_terms
from jaxfilt.kinetics.population import Population, shared_coordinates
from jaxfilt.kinetics.schedule import float_type
from jaxfilt.kinetics.solver import Solver

LEARNED_FROM = 1024  # voxels
_ROUNDS = 3
_STEPS = 80
_FAR, _NEAR = 0.2, 0.05  # learning rates, from a guess and from the round before
_FIRST_PROCESS_NOISE = 0.3
# Process noise makes every pass several times dearer, so it must bring more than chance would
# (in log-likelihood, in all) and enough to matter (for each curve).
_LEAST_GAIN, _LEAST_GAIN_FOR_EACH = 6.0, 0.1


class Learned(NamedTuple):
    population: Population
    history: Float[np.ndarray, " steps"]
    stop: Stop


class _Sample(NamedTuple):
    series: Float[np.ndarray, "voxels steps 1"]
    voxels: Linearised


def _fit(solver: Solver, noise: NoiseShape, sample: Loaded, starts: np.ndarray) -> _Sample:
    """Failed voxels become constant series, which `tune` leaves out."""
    voxels = solver.voxels(sample.curves, sample.peaks, starts[:, 0], noise)
    solved, _ = solver.solve_from_each(voxels, starts)
    coordinates = solved.search.trial
    kernel = eqx.Partial(linearise_voxel, solver.dynamics)
    series, tangents = map_blocks(kernel, min(solver.block, LEARNED_FROM), voxels, coordinates)
    series[solved.fitted.status != Status.OK] = 0
    terms = NoiseShape(np.ones(len(TERMS)), noise.reference).for_peaks(sample.peaks)
    return _Sample(series, Linearised(tangents, coordinates, voxels.centre, terms))


def _improve(solver: Solver, old: Population, sample: _Sample, count: int, rate: float) -> Learned:
    shared = shared_coordinates(solver.dynamics)
    weak, embed = solver.prior.spread**2, np.eye(len(shared))[:, shared]
    # As if one more curve had come from the weak prior: few curves cannot make a narrow one.
    floor = np.minimum(weak[shared], 4) / count
    spread = np.sqrt(np.diag(old.covariance))
    start = Unknowns(
        shift=np.zeros(len(shared)),
        spread=embed @ spread,
        covariance=embed @ (old.covariance - np.diag(0.99 * floor)) @ embed.T,
        fixed_variances=np.where(shared, embed @ floor, weak),
        noise_shares=np.maximum(old.noise.shares, 1e-5) * possible_terms(solver.dynamics.brevity),
        process_noise=np.array(old.process_noise or 1.0),
        process_switch=np.array(old.process_noise > 0),
    )
    centres = np.where(shared, embed @ old.mean, sample.voxels.centre)
    tuned = tune(
        negative_log_evidence,
        jax.tree.map(lambda leaf: leaf.astype(float_type()), start),
        sample.series,
        solver.dynamics.schedule.steps,
        trainable={
            "shift": "real",
            "covariance": "covariance",
            "noise_shares": "positive",
            "process_noise": "positive",
        },
        targets=sample.voxels._replace(centre=centres),
        steps=_STEPS,
        batch_size=LEARNED_FROM,
        optimizer=default_optimizer(_STEPS, rate),
    )
    found = {name: value.astype(float) for name, value in tuned.values.items()}
    population = Population(
        old.mean + found["shift"][shared] * spread,
        embed.T @ found["covariance"] @ embed + np.diag(floor),
        old.noise._replace(shares=found["noise_shares"] / found["noise_shares"].sum()),
        float(found["process_noise"]) * (old.process_noise > 0),
    )
    return Learned(population, tuned.history, tuned.stop)


def learn(
    solver: Solver, noise: NoiseShape, curves: Loaded, starts: Float[np.ndarray, "voxels starts p"]
) -> Learned:
    """`solver` has the weak prior, and `noise` is the pilot's."""
    sample = _fit(solver, noise, curves, starts)
    good = np.any(sample.series != 0, axis=(1, 2))
    if good.any():
        curves, starts, sample = take((curves, starts, sample), good)
    count, fits = len(starts), sample.voxels.coordinates[:, shared_coordinates(solver.dynamics)]
    centred = fits.astype(float) - fits.mean(axis=0)
    covariance = centred.T @ centred / count + np.eye(fits.shape[1]) * (0.01 + 4 / count)
    rounds = [
        Learned(Population(fits.mean(axis=0), covariance, noise, 0), np.zeros(0), Stop.FINISHED)
    ]

    def another_round(refit: bool) -> None:
        nonlocal sample
        population = rounds[-1].population
        if rounds[-1].stop == Stop.FINISHED:
            if refit:
                sample = _fit(
                    solver._replace(population=population), population.noise, curves, starts
                )
            rounds.append(_improve(solver, population, sample, count, _NEAR if refit else _FAR))

    for number in range(_ROUNDS):
        another_round(refit=number > 0)
    if rounds[-1].stop == Stop.FINISHED:
        start = rounds[-1].population._replace(process_noise=_FIRST_PROCESS_NOISE)
        trial = _improve(solver, start, sample, count, _FAR)
        needed = max(_LEAST_GAIN / count, _LEAST_GAIN_FOR_EACH)
        if trial.stop == Stop.FINISHED and trial.history[-1] < rounds[-1].history[-1] - needed:
            rounds.append(trial)
            another_round(refit=True)
    return rounds[-1]._replace(history=np.concatenate([each.history for each in rounds]))
