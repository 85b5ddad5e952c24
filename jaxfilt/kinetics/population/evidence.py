"""A curve's marginal likelihood, with the model linearised about that curve's own fit.

The compartments then drop out of the gradient, which makes it cheap to compile and to run.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfilt.core.driver import scan_frames
from jaxfilt.core.models import Gaussian, ParametricModel
from jaxfilt.core.numerics.linalg import factorise, matmul, rounding
from jaxfilt.core.numerics.tangents import push_forward
from jaxfilt.filters.sensitivity import SensitivityFilter
from jaxfilt.kinetics.discretisation.dynamics import Dynamics
from jaxfilt.kinetics.discretisation.schedule import Step
from jaxfilt.kinetics.fitting.noise import least_level, variance
from jaxfilt.kinetics.fitting.voxel import Assumptions, Voxel, VoxelModel


class Tangent(NamedTuple):
    """One step's linear model or, with a leading axis, those of all steps."""

    expected: Float[Any, " 1"]
    jacobian: Float[Any, "1 p"]  # of the expected value, by the parameters
    transition: Float[Any, "n n"]
    observation: Float[Any, "1 n"]
    process_noise: Float[Any, " n"]  # its diagonal, for a `process_noise` of one


class Linearised(NamedTuple):
    """What the loss needs of a voxel beside its curve."""

    tangents: Tangent
    coordinates: Float[Any, " p"]
    centre: Float[Any, " p"]  # of the prior that it was fitted with
    noise_terms: Float[Any, " terms"]  # each at this voxel's peak, for a share of one


def linearise_voxel(
    dynamics: Dynamics, voxel: Voxel, coordinates: Float[Array, " p"]
) -> tuple[Float[Array, "steps 1"], Tangent]:
    directions = jnp.eye(len(coordinates), dtype=coordinates.dtype)
    model = VoxelModel(dynamics, Assumptions(directions), voxel).near(coordinates)

    def advance(carry: tuple[Array, Array], step: Step) -> tuple[Any, Tangent]:
        before = carry[0]
        state, sensitivity = push_forward(
            lambda p, x: model.transition(p, x, step), (coordinates, before), (directions, carry[1])
        )
        tangent = Tangent(
            *push_forward(
                lambda p, x: model.observe(p, x, step),
                (coordinates, state),
                (directions, sensitivity),
            ),
            jax.jacfwd(lambda x: model.transition(coordinates, x, step))(before),
            jax.jacfwd(lambda x: model.observe(coordinates, x, step))(state),
            model.unit_process_noise(step),
        )
        return (state, sensitivity), tangent

    start = push_forward(lambda p: model.initial(p).mean, (coordinates,), (directions,))
    schedule = dynamics.schedule
    return schedule.on_steps(voxel.curve), lax.scan(advance, start, schedule.steps)[1]


class Unknowns(eqx.Module):
    """The model for `tune`. Its trainable parts are zero for coordinates that are not shared."""

    shift: Float[Any, " p"]  # of the prior's centre, in `spread`s
    spread: Float[Any, " p"]
    covariance: Float[Any, "p p"]
    fixed: Float[Any, "p p"]  # added to the covariance
    noise_shares: Float[Any, " terms"]
    process_noise: Float[Any, ""]
    process_switch: Float[Any, ""]  # 0 or 1, so that one compilation serves with and without


class _Departures(ParametricModel):
    """Parameters and state are departures from the fit. `inputs` are a tangent and its R."""

    process: Float[Array, ""]
    sizes: tuple[int, int] = eqx.field(static=True)

    def prior(self) -> Gaussian:
        return Gaussian(jnp.zeros(self.sizes[0]), jnp.eye(self.sizes[0]))

    def initial(self, parameters: Float[Array, " p"]) -> Gaussian:
        return Gaussian(jnp.zeros(self.sizes[1]), jnp.zeros(2 * self.sizes[1:]))

    def transition(self, parameters: Array, state: Array, inputs: Any) -> Float[Array, " n"]:
        return matmul(inputs[0].transition, state)

    def observe(self, parameters: Array, state: Array, inputs: Any) -> Float[Array, " 1"]:
        tangent = inputs[0]
        departure = matmul(tangent.jacobian, parameters) + matmul(tangent.observation, state)
        return tangent.expected + departure

    def process_noise(self, inputs: Any) -> Float[Array, "n n"]:
        return jnp.diag(self.process * inputs[0].process_noise)

    def observation_noise(self, expected: Array, inputs: Any) -> Float[Array, "1 1"]:
        return inputs[1]


class _WithNoise(SensitivityFilter):
    """Computes each step's R at the fitted signal, where it does not depend on the parameters."""

    coefficients: Float[Array, " terms"]

    def step(self, model: Any, state: Any, observation: Any) -> Any:
        tangent, brevity, inverse_weight = observation.inputs
        noise = variance(self.coefficients, tangent.expected, brevity) * inverse_weight
        return super().step(model, state, observation._replace(inputs=(tangent, noise[None])))


def negative_log_evidence(
    unknowns: Unknowns, series: Float[Array, "steps 1"], steps: Step, voxel: Linearised
) -> Float[Array, ""]:
    """The parameters are integrated out, and the voxel's noise level is set to its estimate."""
    size, tangents = len(voxel.centre), voxel.tangents
    coefficients = unknowns.noise_shares * voxel.noise_terms
    filter = _WithNoise(jnp.zeros_like(voxel.centre), coefficients / jnp.sum(coefficients))
    process = unknowns.process_noise * unknowns.process_switch
    model = _Departures(process, (size, tangents.transition.shape[-1]))
    run = scan_frames(filter, model, series, (tangents, steps.brevity, steps.inverse_weight))
    sums = run.state
    level = sums.squares / (sums.count - size) + least_level(series.dtype)
    misfit = sums.squares * (1 / level - 1) + sums.count * jnp.log(level)

    prior = factorise(unknowns.covariance + unknowns.fixed)
    away = voxel.coordinates - voxel.centre - unknowns.shift * unknowns.spread
    pull = prior.solve(away)
    gradient = sums.score / level + pull
    curvature = sums.information / level + prior.inverse()
    posterior = factorise(curvature * (1 + size * rounding(level) * jnp.eye(size)))
    quadratic = matmul(away, pull) - matmul(gradient, posterior.solve(gradient))
    volume = jnp.sum(jnp.log(prior.pivots * posterior.pivots))
    return (misfit + quadratic + volume) / 2 - run.log_likelihood  # type: ignore[operator]
