"""The square-root form: a belief is mean + L z, and z has a nearly diagonal covariance.

Rounding then acts on standard deviations and not on variances, which doubles the digits that a wide
prior may take. Updates and the smoother work on z, so they never subtract one state from another.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilt.core.covariances import is_invalid_covariance
from jaxfilt.core.models import Gaussian
from jaxfilt.core.numerics.linalg import (
    Factors,
    diagonal,
    factorise,
    is_covariance,
    matmul,
    rounding,
    symmetric,
)
from jaxfilt.filters.forms.base import Form, Transition
from jaxfilt.filters.forms.triangular import Factored, factored, triangularise
from jaxfilt.filters.update import (
    Linearisation,
    earliest_failure,
    innovation,
    is_exact,
    where_measured,
)


class _Link(NamedTuple):
    """The z of the frame before, given this one's: offset + gain z + N(0, residual)."""

    offset: Float[Array, " n"]
    gain: Float[Array, "n n"]
    residual: Factored


class _Belief(NamedTuple):
    mean: Float[Array, " n"]
    factors: Factored
    doubt: Float[Array, " n"]  # the variance that may be missing where a pivot was rounding
    link: _Link | None  # only for a smoother

    @property
    def covariance(self) -> Float[Array, "n n"]:
        return self.factors.matrix


class _Hindsight(NamedTuple):
    """A frame's z given all frames, and the way back from it."""

    mean: Float[Array, " n"]
    factors: Factored
    link: _Link


class SquareRootState(eqx.Module):
    """The estimate after a frame, as a `GaussianState` whose `covariance` is kept in factors."""

    mean: Float[Array, "*batch n"]
    lost_precision: Float[Array, "*batch"]
    memory: Any
    _factors: Factored = eqx.field(repr=False)
    _doubt: Float[Array, "*batch n"] = eqx.field(repr=False)
    _link: _Link | None = eqx.field(default=None, repr=False)

    @property
    def covariance(self) -> Float[Array, "*batch n n"]:
        return self._factors.matrix


def _resolution(variances: Float[Array, " n"]) -> Float[Array, " n"]:
    """The least variance that can be told from the rounding of such ones' factors."""
    return (4 * rounding(variances)) ** 2 * variances


def _regress(parts: list[Factored], total: Factors) -> tuple[Float[Array, "n m"], Factored]:
    """The gain of the first part's z on the parts' sum, and what is left of z, in Joseph's form.

    `total` factorises the covariance of that sum.
    """
    own, noise = parts
    gain = total.solve(matmul(own.basis, own.core)).T
    left = jnp.eye(len(gain), dtype=gain.dtype) - matmul(gain, own.basis)
    terms = Factored(left, own.core), noise.mapped(gain)
    return gain, triangularise(terms, diagonal(own.core))[0]


class SquareRootForm(Form[_Belief]):
    def adopt(self, state: Any) -> SquareRootState:
        if isinstance(state, SquareRootState):
            return state
        factors, doubt = factored(state.covariance)
        return SquareRootState(state.mean, state.lost_precision, state.memory, factors, doubt)

    def belief(self, state: SquareRootState) -> _Belief:
        return _Belief(state.mean, state._factors, state._doubt, state._link)

    def state(self, belief: _Belief, lost_precision: Array, memory: Any) -> SquareRootState:
        return SquareRootState(belief.mean, lost_precision, memory, *belief[1:])

    def is_sound(self, state: SquareRootState) -> Bool[Array, ""]:
        # A singular matrix can fail the test by the rounding of the product, and its core cannot.
        core, variances = state._factors.core, state._factors.variances
        return is_covariance(core + jnp.diag(len(core) * rounding(core) * variances))

    def factors(self, belief: _Belief) -> Factors:
        inner = factorise(belief.factors.core)
        return inner._replace(lower=matmul(belief.factors.basis, inner.lower))

    def spread(self, belief: _Belief, linear: Linearisation) -> Float[Array, "m m"]:
        return belief.factors.mapped(linear.jacobian).matrix

    def predict(
        self,
        belief: _Belief,
        moved: Linearisation,
        spread: Float[Array, "n n"],
        factor: Float[Array, ""] | float,
        process_noise: Float[Array, "n n"],
    ) -> _Belief:
        # The remainder is indefinite where the unscented transform's centre weighs too little.
        noise, doubt = factored(symmetric(moved.remainder + process_noise))
        past = Factored(belief.factors.basis, factor * belief.factors.core)
        factors, parts = triangularise([past.mapped(moved.jacobian), noise])
        link = None
        if belief.link is not None:
            link = _Link(jnp.zeros_like(moved.value), *_regress(parts, factorise(factors.core)))
        # A pivot that was taken for rounding may have been real, and must be far from mattering.
        dropped = jnp.where(diagonal(factors.core) == 0, 16 * _resolution(factors.variances), 0)
        doubt = jnp.maximum(belief.doubt, doubt + lax.stop_gradient(dropped))
        return _Belief(moved.value, factors, doubt, link)

    def update(
        self,
        predicted: _Belief,
        observed: Linearisation,
        noise: Float[Array, "m m"],
        value: Float[Array, " m"],
        measured: Bool[Array, " m"],
        process_noise: Float[Array, "n n"],
        lost_precision: Float[Array, ""],
    ) -> tuple[_Belief, Float[Array, ""], Float[Array, ""]]:
        before, link = predicted.factors, predicted.link
        plain = innovation(value, Gaussian(observed.value, noise), measured)
        jacobian = jnp.where(measured[:, None], observed.jacobian, 0)
        added, doubt = factored(where_measured(measured, noise + observed.remainder, 1))
        forecast, parts = triangularise([before.mapped(jacobian), added])
        # The innovation in the forecast's coordinates, with the same entries missing.
        news = innovation(
            jnp.zeros_like(value),
            Gaussian(-forecast.coordinates(plain.residual), forecast.core),
            measured,
        )
        gain, left = _regress(parts, news.factors)
        shift = matmul(gain, news.residual)
        if link is not None:
            link = _Link(matmul(link.gain, shift), matmul(link.gain, left.basis), link.residual)
        mean = predicted.mean + matmul(before.basis, shift)
        belief = _Belief(mean, left.mapped(before.basis), predicted.doubt, link)

        floor = matmul(jacobian * jacobian, _resolution(before.variances) + predicted.doubt)
        lost = jnp.any(measured & ~(news.factors.pivots > floor + doubt))
        kept = diagonal(left.core) + diagonal(process_noise)  # an error far below Q harms nothing
        lost |= jnp.any(kept < _resolution(diagonal(before.core))) & ~is_exact(added.core, measured)
        invalid = is_invalid_covariance(process_noise, before.variances)
        invalid |= is_invalid_covariance(noise, among=measured)
        return belief, earliest_failure(lost_precision, invalid, lost), news.log_likelihood

    def for_smoothing(self, state: SquareRootState) -> SquareRootState:
        zeros = jnp.zeros_like(state._factors.core)
        return dataclasses.replace(state, _link=_Link(zeros[0], zeros, Factored(zeros, zeros)))

    def for_filtering(self, state: SquareRootState) -> SquareRootState:
        return dataclasses.replace(state, _link=None)

    def hindsight(self, last: _Belief) -> _Hindsight:
        assert last.link is not None
        identity = jnp.eye(len(last.mean), dtype=last.mean.dtype)
        factors = Factored(identity, last.factors.core)
        return _Hindsight(jnp.zeros_like(last.mean), factors, last.link)

    def look_back(
        self, filtered: _Belief, hindsight: _Hindsight, transition: Callable[[], Transition]
    ) -> tuple[_Hindsight, Gaussian, Bool[Array, ""]]:
        """The links of the forward pass stand for the transition, with the rounding that it had."""
        assert filtered.link is not None
        link, basis = hindsight.link, filtered.factors.basis
        mean = link.offset + matmul(link.gain, hindsight.mean)
        terms = link.residual, hindsight.factors.mapped(link.gain)
        factors, _ = triangularise(terms, diagonal(filtered.factors.core))
        smoothed = Gaussian(filtered.mean + matmul(basis, mean), factors.mapped(basis).matrix)
        lost = jnp.any(diagonal(smoothed.covariance) < _resolution(filtered.factors.variances))
        return _Hindsight(mean, factors, filtered.link), smoothed, lost
