"""Quadratic models of a prior's terms at a state.

A term with weights w on features f has the gradient Dᵀ(w f). Its quadratic majoriser (IRLS) has the
Hessian DᵀwD, which is safe but converges slowly. The true Hessian is less along f, and is fast only
near the optimum. The primal-dual Newton method (Chan, Golub and Mulet, 1999) moves from one to the
other, feature by feature, as the w f that the last step predicted comes true.
"""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxfilt.core.numerics.conjugate import LinearMap
from jaxfilt.core.numerics.probes import probes_like
from jaxfilt.core.tracing import safe_sqrt
from jaxfilt.inverse.features import diagonal_of
from jaxfilt.inverse.priors import Penalty, Prior, Term, flattened

_POWER_STEPS, _CHEBYSHEV_DEGREE = 20, 48


class Curvature(eqx.Module):
    """One term's Hessian, or what stands in for it."""

    state: Float[Array, "*n"]

    @abc.abstractmethod
    def linear_map(self) -> LinearMap:
        """Multiplies by it."""

    @abc.abstractmethod
    def diagonal(self) -> Float[Array, "*n"]:
        """Roughly."""

    @abc.abstractmethod
    def dual(self, step: Float[Array, "*n"]) -> Array:
        """What it predicts, for the next model to start from. `root` takes the same shape."""

    @abc.abstractmethod
    def root(self, signs: Array) -> Float[Array, "*n"]:
        """A sample with the majoriser's Hessian as its covariance."""

    def expected_weights(self, variance: Float[Array, "*n"]) -> Array | None:
        """The majoriser's at each feature's expected square, if the state has this variance."""
        return None

    def with_weights(self, weights: Any) -> "Curvature":
        return self


def _weights(term: Term, squares: Float[Array, "*groups"]) -> Float[Array, "*groups"]:
    return 2 * jax.grad(lambda x: term.costs_of(x).sum())(squares)


class TermCurvature(Curvature):
    """Dᵀ(weights − relief × f fᵀ)D, where f fᵀ joins the features of a group."""

    term: Term
    features: Float[Array, "*k"]
    weights: Float[Array, "*groups"]
    relief: Float[Array, "*groups"]

    @classmethod
    def at(cls, term: Term, state: Array, dual: Array, trust: ArrayLike) -> "TermCurvature":
        features = term.operator(state)
        squares = term.grouped(features**2)
        weights, fall = jax.jvp(lambda x: -_weights(term, x), (squares,), (2 * squares,))
        weights, size = -weights, -weights * squares
        agreement = term.grouped(dual * features) / jnp.where(size > 0, size, 1)
        share = lax.stop_gradient(jnp.clip(agreement, trust, 1))
        # A potential that is not convex counts as flat.
        relief = share * jnp.minimum(fall, weights) / jnp.where(squares > 0, squares, 1)
        return cls(state, term, features, weights, relief)

    def by_feature(self) -> Float[Array, "*k"]:
        return jnp.maximum(self.weights - self.relief * self.features**2, 0)

    def _on_features(self) -> LinearMap:
        if not self.term.group:
            weights = self.by_feature()
            return lambda x: weights * x
        pull = self.relief * self.features
        return lambda x: self.weights * x - pull * self.term.grouped(self.features * x)

    def linear_map(self) -> LinearMap:
        jacobian = jax.linearize(self.term.operator, self.state)[1]
        back, middle = jax.linear_transpose(jacobian, self.state), self._on_features()
        return lambda x: back(middle(jacobian(x)))[0]

    def _diagonal_for(self, weights: Float[Array, "*k"]) -> Float[Array, "*n"]:
        return diagonal_of(self.term.operator, weights, self.state)

    def diagonal(self) -> Array:
        return self._diagonal_for(self.by_feature())

    def dual(self, step: Array) -> Array:
        change = jax.jvp(self.term.operator, (self.state,), (step,))[1]
        return self.weights * self.features + self._on_features()(change)

    def root(self, signs: Array) -> Array:
        return jax.vjp(self.term.operator, self.state)[1](safe_sqrt(self.weights) * signs)[0]

    def expected_weights(self, variance: Array) -> Array:
        [spread] = jax.linear_transpose(self._diagonal_for, self.features)(variance)
        return _weights(self.term, self.term.grouped(self.features**2 + spread))

    def with_weights(self, weights: Array) -> "TermCurvature":
        return TermCurvature(self.state, self.term, self.features, weights, 0 * self.relief)


class PenaltyCurvature(Curvature):
    """The true Hessian, by automatic differentiation."""

    penalty: Penalty

    def linear_map(self) -> LinearMap:
        return jax.linearize(jax.grad(self.penalty.costs), self.state)[1]

    def diagonal(self) -> Array:
        """The norm of each row, which is never negative."""
        return safe_sqrt(jnp.mean(jax.vmap(self.linear_map())(probes_like(self.state)) ** 2, 0))

    def dual(self, step: Array) -> Array:
        return jnp.zeros_like(step)

    def root(self, signs: Array) -> Array:
        """By a Chebyshev series for the square root of the Hessian's positive part."""
        times = self.linear_map()
        largest = 1.2 * _spectral_radius(times, signs)
        largest = jnp.where(largest > 0, largest, 1)
        series = np.polynomial.Chebyshev.interpolate(
            lambda x: np.sqrt(np.maximum(x, 0)), _CHEBYSHEV_DEGREE
        )
        coefficients = (series - series(0)).coef.astype(signs.dtype)  # flat directions get no noise

        def clenshaw(sums: tuple[Array, Array], coefficient: Any) -> tuple[Any, None]:
            return (coefficient * signs + 2 * times(sums[0]) / largest - sums[1], sums[0]), None

        (last, before), _ = lax.scan(clenshaw, (0 * signs, 0 * signs), coefficients[:0:-1])
        return jnp.sqrt(largest) * (coefficients[0] * signs + times(last) / largest - before)


def _spectral_radius(times: LinearMap, start: Array) -> Float[Array, ""]:
    def norm(x: Array) -> Array:
        return safe_sqrt(jnp.mean(x**2))

    def step(x: Array, _: None) -> tuple[Array, Array]:
        size = norm(product := times(x))
        return product / jnp.where(size > 0, size, 1), size

    return lax.scan(step, start, length=_POWER_STEPS)[1][-1]


def curvatures(
    prior: Prior, state: Array, duals: list[Array], trust: ArrayLike = 0.0
) -> list[Curvature]:
    """With zero duals they are the majorisers, and with a `trust` of 1 the true Hessians."""
    return [
        TermCurvature.at(term, state, dual, trust)
        if isinstance(term, Term)
        else PenaltyCurvature(state, term)
        for term, dual in zip(flattened(prior), duals, strict=True)
    ]


def zero_duals(prior: Prior, state: Array) -> list[Array]:
    shapes = (
        jax.eval_shape(lambda x, term=term: term.operator(x), state)
        if isinstance(term, Term)
        else state
        for term in flattened(prior)
    )
    return [jnp.zeros(x.shape, state.dtype) for x in shapes]
