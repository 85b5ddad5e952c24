"""The default PET method: the iterated unknown-input filter, with a prior tuned on the counts."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfilt.core.blocks import in_threads
from jaxfilt.emission.background import smooth_background
from jaxfilt.emission.baselines import smoothed
from jaxfilt.emission.em import Em
from jaxfilt.emission.inputs import own_operator
from jaxfilt.emission.likelihood import SMALLEST_ROOT, Counts, Disturbances
from jaxfilt.emission.priors import ImagePrior
from jaxfilt.emission.scan import Images, Scan, Sinogram, sharpened
from jaxfilt.filters.static import Estimate, Problem, Sketch
from jaxfilt.filters.static_runs import Fold, converge, error_draws, tune_prior, with_settings

TUNING_ROUNDS = 24
_TUNING_STEPS = 10  # of conjugate gradients in a round; the next one carries on
_PILOT_ITERATIONS = 16
_FLOOR = 0.03  # of the mean counts: the least variance of a bin
# A wide, faint haze of activity and a flat background give the same counts. This pull to zero
# settles that for the background.
_EMPTINESS_BESIDE_BACKGROUND = 0.3


class Pilot(NamedTuple):
    """A rough image, and what is fixed by it for a slice and for all its folds."""

    image: Float[np.ndarray, "ny nx"]  # in units of `typical`; 0 where there can be no activity
    typical: float  # the activity at which the typical event happened
    disturbances: Disturbances
    start_input: Float[np.ndarray, " inputs"]


class Umv:
    def __init__(self, scan: Scan, prior: str, nonnegative: bool) -> None:
        self.scan, self.prior, self.nonnegative = scan, prior, nonnegative
        self.spare = scan.spare_views() if scan.inputs.own is None else 1
        self.views, self.sketch_system = scan.subset(0, self.spare)
        probe = np.random.default_rng(0).choice([-1.0, 1.0], scan.system.input_shape)
        squares = np.sum(np.asarray(scan.system(probe), float) ** 2)
        lengths = scan.lengths * (squares / np.sum(scan.lengths.astype(float) ** 2))
        self.squared_lengths = lengths.astype(scan.dtype)

    def pilot(self, index: int, data: Sinogram) -> Pilot:
        scan, inputs, measured = self.scan, self.scan.inputs, np.isfinite(data.counts)
        columns, level = np.zeros((0, *measured.shape), scan.dtype), np.zeros_like(data.counts)
        if inputs.background:
            shadow = scan.shadow(index)
            columns, level = smooth_background(data.counts, data.background, shadow, scan.geometry)
        own = None if inputs.own is None else own_operator(inputs.own, measured, columns)
        live = measured.reshape(len(measured), -1).any(1)
        gains = (np.arange(len(live)), live / live.sum()) if inputs.gain else (None, None)
        disturbances = Disturbances(columns, own, *gains)
        others = (own.input_shape[0] if own else 0) + inputs.gain * len(live)
        start_input = np.pad((columns * level)[:, measured].mean(1), (0, others))

        support, rough = scan.support(index), data._replace(background=data.background + level)
        seen = np.asarray(scan.system.T(np.where(measured, data.factor, 0))) > 0
        image = Em([(self.views, self.sketch_system)], [rough], support[None]).run(
            _PILOT_ITERATIONS
        )
        image = smoothed(image[0].astype(float), 2.4, support & seen)
        typical = np.sum(image**2) / image.sum() if image.any() else 1.0
        image = np.maximum(image / typical, 10 * SMALLEST_ROOT**2) * (support & seen)
        return Pilot(image, float(typical), disturbances, start_input.astype(scan.dtype))

    def problem(
        self, index: int, data: Sinogram, pilot: Pilot, share: float = 1
    ) -> tuple[Problem, Estimate]:
        """For a slice, or for a part that holds `share` of its counts."""
        scan, free = self.scan, pilot.image > 0
        floor = np.asarray(_FLOOR * max(np.nanmean(data.counts), 1 / data.counts.size), scan.dtype)

        def counts(system: Any, views: Any) -> Counts:
            _, factor, background = data.of_views(views)
            columns, own, gain_of_view, shares = pilot.disturbances
            if gain_of_view is not None and shares is not None:
                gain_of_view, shares = (
                    gain_of_view[views],
                    shares[views] / (shares[views].sum() or 1),
                )
            disturbances = Disturbances(columns[:, views], own, gain_of_view, shares)
            arrays: Any = factor * pilot.typical, background, self.squared_lengths[views], floor
            return jax.device_put(Counts(system, disturbances, self.nonnegative, *arrays))

        likelihood, sketch = counts(scan.system, slice(None)), None
        if self.spare > 1:
            sketch = Sketch(counts(self.sketch_system, self.views), jnp.asarray(self.views))
        state = (np.sqrt(pilot.image) if self.nonnegative else pilot.image).astype(scan.dtype)
        unknown = pilot.start_input * np.asarray(share, scan.dtype)
        start = Estimate(jnp.asarray(state), jnp.asarray(unknown))
        unit = np.sqrt(_typical_information(likelihood, start, data.counts))
        emptiness = _EMPTINESS_BESIDE_BACKGROUND * scan.inputs.background
        level = state[free].mean() if free.any() else 0
        prior = ImagePrior.of(self.prior, free, scan.anatomy(index), level, unit, emptiness)
        return Problem(
            likelihood, prior, jnp.asarray(data.counts), jnp.asarray(free), sketch
        ), start

    def tune(self, tick: Callable[[], None]) -> dict[str, float]:
        """Each half of a slice's counts is reconstructed, and must predict the other half."""
        scan, random, folds = self.scan, np.random.default_rng(0), []
        small = scan.small
        for index in scan.probes:
            data = scan.sinogram(index)
            pilot = self.pilot(index, data)
            for _ in range(2 if small and len(scan.probes) == 1 else 1):
                halves = data.split(0.5, random)
                for fitted, held in (halves, halves[::-1])[
                    : 2 if small or len(scan.probes) < 3 else 1
                ]:
                    slope = functools.partial(_held_out_slope, jnp.asarray(held.counts))
                    folds.append(Fold(*self.problem(index, fitted, pilot, 0.5), slope))
        settings, _ = tune_prior(folds, TUNING_ROUNDS, _TUNING_STEPS, tick)
        return {name: float(np.exp(value)) for name, value in settings.items()}

    def run(self, strengths: dict[str, float], samples: int) -> Iterator[Images]:
        scan = self.scan
        settings = {name: jnp.asarray(np.log(x), scan.dtype) for name, x in strengths.items()}

        def one(index: int) -> Images:
            data = scan.sinogram(index)
            pilot = self.pilot(index, data)
            problem, start = self.problem(index, data, pilot)
            problem = problem._replace(prior=with_settings(problem.prior, settings))
            local, status = converge(problem, start)
            state, sd = np.asarray(local.at.state), None
            if samples:
                variance = np.mean(
                    error_draws(problem, local, samples, len(scan.active) == 1) ** 2, 0
                )
                variance = (
                    4 * state**2 * variance + 2 * variance**2 if self.nonnegative else variance
                )
                sd = pilot.typical * np.sqrt(variance)
            activity = pilot.typical * (state**2 if self.nonnegative else state)
            known = data.factor * np.asarray(scan.system(activity)) + data.background
            return Images(activity, sd, np.asarray(local.expected) - known, status)

        return in_threads(one, scan.active)


@jax.jit
def _held_out_slope(held: Float[Array, "*bins"], expected: Float[Array, "*bins"]) -> Array:
    return sharpened(expected - held)


@jax.jit
def _typical_information(likelihood: Counts, at: Estimate, counts: Array) -> Float[Array, ""]:
    precision = jnp.where(counts == counts, 1 / likelihood.variance(likelihood.observe(at)), 0)
    activity = likelihood.activity(at.state)
    return jnp.sum(activity * likelihood.information(at, precision)) / jnp.sum(activity)
