"""A problem near a point: its gradient, and the posterior's precision in information form.

With an unknown input, the weight W of `filters/weight.py` takes the place of R⁻¹.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfilt.core.numerics.conjugate import LinearMap
from jaxfilt.core.numerics.probes import probes_like
from jaxfilt.core.tracing import safe_sqrt
from jaxfilt.filters.weight import Weight, gram_matrix, pseudo_inverse, transpose
from jaxfilt.inverse.curvature import Curvature
from jaxfilt.inverse.likelihoods import UnknownInput
from jaxfilt.inverse.problem import ForwardModel, Point, Problem, mean_of, signal_at, with_input


class Linearised(NamedTuple):
    at: Point
    signal: Float[Array, "*m"]
    input_covariance: Float[Array, "p p"]
    sketch_input_covariance: Float[Array, "p p"]
    data_gradient: Float[Array, "*n"]  # by the state, while the unknown input follows it
    information: Float[Array, "*n"]  # roughly the diagonal of JᵀR⁻¹J


class Measurement(NamedTuple):
    """The Jacobian J by the state, and the weight of the data."""

    jacobian: LinearMap
    weight: Weight
    transposed: LinearMap


def _input_matrix(model: UnknownInput | None, at: Point, signal: Array) -> LinearMap:
    return jax.linearize(lambda u: with_input(signal, model, u), at.unknown_input)[1]


def _rows(
    problem: Problem, at: Point, signal: Array, sketched: bool
) -> tuple[Callable[[Array], Array], UnknownInput | None, Array, Array]:
    """The forward model, unknown input, signal and precision, of all rows or of the sketch's."""
    precision = problem.likelihood.precision(mean_of(problem, signal, at.unknown_input))
    if not sketched or problem._sketch is None:
        return problem.forward, problem.likelihood.unknown_input, signal, precision
    rows, forward, model = problem._sketch
    return forward, model, signal[rows], precision[rows] * (len(precision) / len(rows))


def measurement(problem: Problem, local: Linearised, sketched: bool = False) -> Measurement:
    at = local.at
    forward, model, signal, precision = _rows(problem, at, local.signal, sketched)
    _, of_signal = jax.linearize(
        lambda x: forward(problem.constraint.image(x)).astype(x.dtype), at.state
    )
    _, of_mean = jax.linearize(lambda x: with_input(x, model, at.unknown_input), signal)

    def jacobian(x: Array) -> Array:
        return of_mean(of_signal(x))

    covariance = local.sketch_input_covariance if sketched else local.input_covariance
    weight = Weight(precision, _input_matrix(model, at, signal), covariance)
    return Measurement(jacobian, weight, transpose(jacobian, at.state))


def _information(problem: Problem, at: Point, signal: Array) -> Float[Array, "*n"]:
    forward, _, _, precision = _rows(problem, at, signal, sketched=True)
    image, derivative = jax.jvp(problem.constraint.image, (at.state,), (jnp.ones_like(at.state),))
    if isinstance(forward, ForwardModel):
        return derivative**2 * forward.information(image, precision)
    back = jax.vjp(lambda x: forward(x).astype(x.dtype), image)[1]
    [probed] = jax.vmap(back)(safe_sqrt(precision) * probes_like(precision, 16))
    return derivative**2 * jnp.mean(probed**2, 0)


def linearise(problem: Problem, at: Point, signal: Array | None = None) -> Linearised:
    signal = signal_at(problem, at.state) if signal is None else signal

    def input_covariance(sketched: bool) -> Float[Array, "p p"]:
        _, model, some, precision = _rows(problem, at, signal, sketched)
        gram = gram_matrix(precision, _input_matrix(model, at, some), len(at.unknown_input))
        return pseudo_inverse(gram)

    covariance = input_covariance(False)
    of_sketch = covariance if problem._sketch is None else input_covariance(True)
    local = Linearised(
        at, signal, covariance, of_sketch, at.state, _information(problem, at, signal)
    )
    _, weight, transposed = measurement(problem, local)
    return local._replace(data_gradient=-transposed(weight(residual(problem, local))))


def residual(problem: Problem, local: Linearised) -> Float[Array, "*m"]:
    return problem.likelihood.residual(mean_of(problem, local.signal, local.at.unknown_input))


class Precision(NamedTuple):
    """JᵀWJ + the prior's curvatures + a diagonal stiffness, on the free entries."""

    problem: Problem
    local: Linearised
    curvatures: list[Curvature]
    stiffness: Float[Array, "*n"]
    diagonal: Float[Array, "*n"]  # roughly; zero where an entry is held

    def linear_map(self) -> LinearMap:
        jacobian, weight, transposed = measurement(self.problem, self.local, sketched=True)
        parts = [x.linear_map() for x in self.curvatures]

        def times(x: Array) -> Array:
            of_data = transposed(weight(jacobian(x))) + self.stiffness * x
            return sum((part(x) for part in parts), of_data)

        return times


def pinned(problem: Problem, state: Array, gradient: Array) -> tuple[Bool[Array, "*n"], ...]:
    """The entries that the cost presses against their lower limit, and against their upper one."""
    low, high = problem.constraint.limits()
    return (state <= low) & (gradient >= 0), (state >= high) & (gradient <= 0)


def precision_at(
    problem: Problem, local: Linearised, curvatures: list[Curvature]
) -> tuple[Precision, Float[Array, "*n"]]:
    """The precision for a step, and the gradient of the whole cost."""
    state, of_prior = local.at.state, jax.grad(lambda x: problem.prior(x))(local.at.state)
    gradient = local.data_gradient + of_prior
    diagonal = sum((x.diagonal() for x in curvatures), local.information)
    stiffness = problem.constraint.stiffness(state, local.data_gradient, of_prior, diagonal)
    at_low, at_high = pinned(problem, state, gradient)
    free = problem.support & ~at_low & ~at_high
    return Precision(problem, local, curvatures, stiffness, free * (diagonal + stiffness)), gradient
