"""MLAA: maximum likelihood for both maps, by turns (Nuyts et al., 1999; Rezaei et al., 2012)."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfilt.core.arguments import floats
from jaxfilt.core.operators import LinearOperator
from jaxfilt.core.tracing import namespace, repeat, to_host
from jaxfilt.emission.joint.body import Bodies, Body, JointSlice
from jaxfilt.emission.joint.constants import (
    MLAA_ROUND,
    MLAA_UPDATES,
    SOFT_TISSUE,
    SOFT_TISSUE_FWHM_MM,
)
from jaxfilt.emission.joint.outline import quantile_where, shrunk
from jaxfilt.emission.pet.em import subsets_of
from jaxfilt.emission.pet.grid_search import best_option, filters_to_try, iterations_to_try
from jaxfilt.emission.pet.scan import Images
from jaxfilt.emission.projectors.parallel import survival
from jaxfilt.emission.slices import Index, Sinogram
from jaxfilt.emission.smoothing import smoothed
from jaxfilt.runtime.kernels import kernel

Maps = Float[Any, "2 ny nx"]

_NOTHING = 1e-15  # counts; the derivative of a quotient by less would overflow in float32


class _Subset(NamedTuple):
    system: LinearOperator
    lines: LinearOperator
    data: Any  # a Sinogram on the device


def _over(top: Array, bottom: Array) -> Array:
    return top / jnp.where(bottom > _NOTHING, bottom, jnp.inf)


def _not_negative(values: Any) -> Any:
    """Zeros keep their gradient, and NaN becomes zero."""
    return namespace(values).where(values >= 0, values, 0)


@kernel
def _update(subset: _Subset, maps: Maps, free: Maps, count: int | np.ndarray) -> Maps:
    """It is differentiable if `count` is an int."""
    system, lines, (counts, factor, background) = subset
    factor, counts = jnp.where(counts == counts, factor, 0), _not_negative(counts)
    widths = lines(free[1]) / 10

    def by_line(values: Array) -> Array:
        return values.reshape(*lines.output_shape, -1).sum(-1)

    def step(_: Array, maps: Array) -> Array:
        activity, mu = maps
        seen = factor * survival(lines, mu, counts.ndim)
        ratio = _over(counts, seen * system(activity) + background)
        sensitivity = system.T(seen)
        activity *= jnp.where(sensitivity > 0, _over(system.T(seen * ratio), sensitivity), 1)
        trues = seen * system(activity)
        share = _over(trues, trues + background)
        gradient = lines.T(by_line(trues - share * counts))
        mu += free[1] * _over(gradient, lines.T(by_line(trues * share) * widths))
        return jnp.stack([activity, jnp.where(mu < 0, 0, mu)])

    return lax.fori_loop(0, count, step, maps)


def _rescaled(maps: Maps, body: Body, pixel_mm: float) -> Maps:
    """Time of flight leaves one scale open, and soft tissue's known μ fixes it."""
    core = shrunk(body.inside, 1)
    smooth = smoothed(maps[1], SOFT_TISSUE_FWHM_MM / pixel_mm, core)
    known, found = (quantile_where(x, core, SOFT_TISSUE) for x in (body.rough, smooth))
    mu = maps[1] + core.any() * (known - found) * body.inside
    return floats(namespace(maps).stack([maps[0], _not_negative(mu)]))


class _Run:
    """MLAA on some of a slice's counts, which can be continued."""

    def __init__(self, mlaa: "Mlaa", part: JointSlice, data: Sinogram) -> None:
        scan, body = self.scan, self.body = mlaa.scan, part.body
        self.free = scan.xp.stack([body.free & scan.support(part.index), body.inside])
        attenuated = scan.attenuated(data, body.rough)
        first = mlaa.bodies.modeller.rough_image(attenuated, self.free[0], MLAA_ROUND)
        self.maps, self.iterations = floats(scan.xp.stack([first, body.rough])), 0
        self.cycle = [_Subset(a, b, jax.device_put(data.of_views(x))) for x, a, b in mlaa.parts]

    def _round(self, maps: Maps, count: int) -> Maps:
        # On the host, one kernel serves any count.
        times = count if self.scan.traced else np.array(count)
        for subset in self.cycle:
            maps = _update(subset, maps, floats(self.free), times)
        maps, with_tof = to_host(maps), len(self.scan.system.output_shape) > 2
        return _rescaled(maps, self.body, self.scan.pixel_mm) if with_tof else maps

    def advance(self, until: int) -> None:
        each = MLAA_ROUND if len(self.cycle) == 1 else 1
        rounds, rest = divmod(until - self.iterations, each)
        whole = functools.partial(self._round, count=each)
        # A gradient stores the maps of each round, and computes the rest again.
        maps = repeat(rounds, jax.checkpoint(whole) if self.scan.traced else whole, self.maps)
        self.maps, self.iterations = self._round(maps, rest) if rest else maps, until

    def filtered(self, fwhm_mm: float) -> tuple[Float[Any, "ny nx"], Float[Any, "ny nx"]]:
        fwhm, (activity, mu) = fwhm_mm / self.scan.pixel_mm, self.maps
        mu = self.scan.xp.where(self.free[1], smoothed(mu, fwhm, self.free[1]), self.body.rough)
        return smoothed(activity, fwhm, self.free[0]), mu


class Mlaa:
    def __init__(self, bodies: Bodies, subsets: int) -> None:
        self.bodies, self.scan = bodies, bodies.scan
        self.parts = [(x, a, self.scan.lines_of(x)) for x, a in subsets_of(self.scan, subsets)]

    def choose(self, iterations: int | None, fwhm_mm: float | None) -> dict[str, Any]:
        """Whichever of the two is None is chosen by cross-validation."""
        scan, part_of = self.scan, functools.cache(self.bodies)
        counts = iterations_to_try(iterations, MLAA_UPDATES, len(self.parts))
        options = list(itertools.product(counts, filters_to_try(fwhm_mm, scan.pixel_mm)))

        def sinogram(index: int) -> Sinogram:
            return part_of(index).nuisance.beside(part_of(index).data)

        def projections(index: int, fitted: Sinogram) -> Iterator[np.ndarray]:
            run = _Run(self, part_of(index), fitted)
            for count, fwhm in options:
                run.advance(count)
                activity, mu = run.filtered(fwhm)
                yield scan.study._survival_through(mu) * np.asarray(scan.system(activity))

        count, fwhm = best_option(options, scan.probes, sinogram, projections, scan.executor)
        return {"iterations": count, "subsets": len(self.parts), "fwhm_mm": fwhm}

    def solve(self, index: Index, iterations: int, fwhm_mm: float) -> Images:
        part = self.bodies(index)
        run = _Run(self, part, data := part.nuisance.beside(part.data))
        run.advance(iterations)
        activity, mu = run.filtered(fwhm_mm)
        expected = self.scan.attenuated(data, mu).mean(to_host(self.scan.system(activity)))
        return part.finished(Images(activity, None, expected, mu=mu))
