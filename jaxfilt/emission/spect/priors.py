"""The smoother's priors. The built-in ones act on the root of the activity at each knot."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilt.core.numerics.conjugate import LinearMap, jacobi
from jaxfilt.emission.spect import constants
from jaxfilt.emission.spect.bases import Painter
from jaxfilt.inverse import (
    Charbonnier,
    ConjugateGradients,
    Deviations,
    Differences,
    Logarithmic,
    Penalty,
    Prior,
    Term,
)
from jaxfilt.inverse.features import Features
from jaxfilt.inverse.linearised import Precision
from jaxfilt.inverse.potentials import Potential
from jaxfilt.inverse.priors import flattened


def mixed(weights: Float[Any, "new old"], images: Float[Array, "old *rest"]) -> Array:
    return jnp.tensordot(jnp.asarray(weights, float), images, 1, precision=lax.Precision.HIGHEST)


def _cosines(count: int) -> Float[np.ndarray, "waves knots"]:
    """Orthonormal, and the eigenvectors of a random walk's precision."""
    waves = np.cos(np.pi * np.arange(count)[:, None] * (np.arange(count) + 0.5) / count)
    return waves / np.linalg.norm(waves, axis=1, keepdims=True)


class _OfWaves(Features):
    """Features in space, of the state's cosines over the knots."""

    gains: Float[Any, "*k waves 1 1"]
    spatial: Features

    def __call__(self, state: Float[Array, "knots ny nx"]) -> Float[Array, "*k waves ny nx"]:
        return self.spatial(self.gains * mixed(_cosines(len(state)), state))

    def diagonal_by_wave(self, weights: Array, state: Array) -> Float[Array, "waves ny nx"]:
        each = self.gains**2 * self.spatial.diagonal(weights, state)
        return each.reshape(-1, *state.shape).sum(0)

    def diagonal(self, weights: Array, state: Array) -> Array:
        return mixed(_cosines(len(state)).T ** 2, self.diagonal_by_wave(weights, state))


class _Edge(Potential):
    """Mostly logarithmic, so that an edge keeps its height."""

    def __call__(self, squares: Array) -> Array:
        return (
            Logarithmic(constants.EDGE_WIDTH, constants.EDGE_KNEE)(squares)
            + constants.CONVEX_SHARE * Charbonnier(constants.EDGE_WIDTH)(squares)
            + constants.SQUARE_SHARE * squares
        )


class SharedEdgePrior(Prior):
    """Neighbours have the same curve unless an edge parts them, and an edge holds for all time.

    So a frame gets the outlines that only other frames' views can see. Each curve is taken as
    cosines over the knots, which form one group; the faster ones count more.
    """

    weights: dict[str, Float[Array, ""]]
    support: Bool[Array, "knots ny nx"]
    unit: Float[Array, ""]  # the root of the data's precision for a typical pixel

    def terms(self) -> Sequence[Prior]:
        unit, weights, tip = self.unit, self.weights, Charbonnier(constants.PIXEL_WIDTH)
        frequency = np.arange(len(self.support), dtype=unit.dtype)[:, None, None]
        differences = Differences(axes=(1, 2), diagonals=True, support=self.support[0])
        edges = _OfWaves(jnp.sqrt(1 + weights["edge_change"] * frequency**2), differences)
        # A pixel's own change and its mean are two groups of one term, which compiles sooner.
        own = _OfWaves(np.stack([frequency, frequency == 0]), Deviations())
        of_own = jnp.stack([weights["pixel_change"], constants.SPARSITY_WEIGHT])
        return [
            Term(unit * weights["edges"], edges, _Edge(), group=1),
            Term(unit * of_own.reshape(2, 1, 1, 1), own, tip, group=1),
        ]


class WaveSolver(ConjugateGradients):
    """For `SharedEdgePrior`, whose fast cosines are far stiffer than its slow ones.

    The diagonal over the knots hides that, so the preconditioner is the one over the cosines. It
    takes a third of the steps. Entries that are held, or much stiffer than the others, are
    scaled until the diagonal over the knots is right too.
    """

    def preconditioner(self, precision: Precision) -> LinearMap:
        state, own = precision.local.at.state, precision.local.information + precision.stiffness
        models: Any = precision.curvatures
        by_wave = sum(x.term.operator.diagonal_by_wave(x.by_feature(), state) for x in models)
        by_wave += 1 / jnp.mean(1 / own, 0)
        cosines, divide = _cosines(len(state)), jacobi(by_wave)
        scale = jnp.sqrt(jacobi(precision.diagonal)(mixed(cosines.T**2, by_wave)))
        return lambda x: scale * mixed(cosines.T, divide(mixed(cosines, scale * x)))


class CurvePrior(Prior):
    """For regions. Differences in time cost their size, so a curve may be calm and still peak.

    Each counts less where the counts change fast.
    """

    weights: dict[str, Float[Array, ""]]
    change: Float[Array, " frames-1"]

    def terms(self) -> Sequence[Prior]:
        calm = 1 / (1 + jnp.pad(self.change, 1)[:, None] / constants.LOOSE_CHANGE)
        scales = {"slope": calm[1:], "bend": jnp.minimum(calm[1:], calm[:-1])}
        return [
            Term(
                self.weights[name] * x,
                Differences(k, axes=0),
                Charbonnier(constants.CURVE_WIDTH / x),
            )
            for k, (name, x) in enumerate(scales.items(), 1)
        ]


def _of_slices(function: Callable[[Array], Array], painter: Painter, state: Array) -> Array:
    return jax.vmap(function)(painter(state))


class _OfSlices(Features):
    features: Features
    painter: Painter

    def __call__(self, state: Float[Array, "frames *state"]) -> Float[Array, "slices *k"]:
        return _of_slices(self.features.__call__, self.painter, state)

    def diagonal(self, weights: Array, state: Array) -> Array:
        images, back = jax.vjp(self.painter, state)
        of_images = jax.vmap(lambda *x: self.features.diagonal(*x))(weights, images)
        return back(of_images * self.painter(jnp.ones_like(state)))[0]


class OwnPrior(Prior):
    """A user's prior on each slice's activity, as one on the states of a spatial basis."""

    prior: Prior
    painter: Painter

    def _on_states(self, term: Term | Penalty) -> Prior:
        if isinstance(term, Penalty):
            return Penalty(lambda state: _of_slices(term.costs, self.painter, state).sum())
        operator: Any = functools.partial(_of_slices, lambda x: term.operator(x), self.painter)
        if isinstance(term.operator, Features):
            operator = _OfSlices(term.operator, self.painter)
        group = [axis + (axis >= 0) for axis in term.group]
        return Term(term.weight, operator, jax.vmap(lambda x: term.potential(x)), group=group)

    def terms(self) -> Sequence[Prior]:
        return [self._on_states(term) for term in flattened(self.prior)]
