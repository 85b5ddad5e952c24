"""An iterated extended smoother on log rates that walk at random."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfilt.core.models import Augmented, Gaussian, StateSpaceModel
from jaxfilt.core.status import Status
from jaxfilt.filters.kalman import KalmanFilter
from jaxfilt.filters.smoother import run_smoother
from jaxfilt.kinetics.discretisation.dynamics import Dynamics
from jaxfilt.kinetics.discretisation.schedule import Step
from jaxfilt.kinetics.fitting.coordinates import to_values
from jaxfilt.kinetics.fitting.voxel import Assumptions, Voxel, VoxelModel, reported
from jaxfilt.runtime.chunks import Chunk, chunk_for, map_chunks, put, take

_PRIOR_SPREAD = 0.5  # around the constant fit
_LONGEST_STEP = 0.5
_TOLERANCE = 0.1  # in standard deviations
_MOST_PASSES = 30
_WORTH_UNROLLING = 200_000  # voxels; a smoother of seven states then compiles for two minutes


def _tangent(function: Any, about: Array, at: Array) -> Array:
    value, change = jax.jvp(function, (about,), (at - about,))
    return value + change


class _AlongPath(StateSpaceModel):
    """A model linearised along a path. `inputs` are a step, and the path before and after it."""

    model: Augmented

    def initial(self) -> Gaussian:
        return self.model.initial()

    def transition(self, state: Float[Array, " n"], inputs: Any) -> Float[Array, " n"]:
        return _tangent(lambda x: self.model.transition(x, inputs[0]), inputs[1], state)

    def observe(self, state: Float[Array, " n"], inputs: Any) -> Float[Array, " 1"]:
        return _tangent(lambda x: self.model.observe(x, inputs[0]), inputs[2], state)

    def process_noise(self, inputs: Any) -> Float[Array, "n n"]:
        return self.model.process_noise(inputs[0])

    def observation_noise(self, expected: Float[Array, " 1"], inputs: Any) -> Float[Array, "1 1"]:
        return self.model.observation_noise(self.model.observe(inputs[2], inputs[0]), inputs[0])


class Path(NamedTuple):
    path: Float[Any, "steps p+n"]
    spread: Float[Any, "steps p"]
    quantities: Float[Any, "steps 2 quantities"]
    log_likelihood: Float[Any, ""]
    status: Int[Any, ""]


def _drift(variances: Float[Array, " p"], step: Step) -> Float[Array, "p p"]:
    return jnp.diag(variances * step.duration)


def _one_pass(
    dynamics: Dynamics, variances: Array, voxel: Voxel, before: Array, after: Array
) -> Path:
    count, steps = len(variances), dynamics.schedule.steps
    own = VoxelModel(dynamics, Assumptions(_PRIOR_SPREAD**2 * jnp.eye(count)), voxel)
    model = _AlongPath(Augmented(own, eqx.Partial(_drift, variances)))
    curve = dynamics.schedule.on_steps(voxel.curve)
    # The rates nearly fix the compartments. In float32, going back through so singular a matrix
    # would make the first frames' sds up to ten times too large.
    run = run_smoother(KalmanFilter(square_root=True), model, curve, (steps, before, after))

    def summarise(state: Gaussian) -> tuple[Array, Array]:
        rates = Gaussian(state.mean[:count], state.covariance[:count, :count])
        spread = jnp.sqrt(jnp.abs(jnp.stack([rates.covariance[i, i] for i in range(count)])))
        return spread, reported(dynamics, rates)

    spread, quantities = jax.lax.map(summarise, run.history)
    return Path(run.history.mean, spread, quantities, run.log_likelihood, run.status)


def chunk_of(study: int) -> Chunk:
    return Chunk(min(chunk_for(study).size, 512))


def smooth_paths(dynamics: Dynamics, variances: np.ndarray, study: int, voxels: Voxel) -> Path:
    """`study` is how many voxels there are in all, so that every call has the same kernel."""
    chunk, unroll = chunk_of(study), None if study >= _WORTH_UNROLLING else False
    count, steps = len(variances), len(dynamics.schedule.steps.rung)
    kernel = eqx.Partial(_one_pass, dynamics, variances)
    content = jax.vmap(lambda x: dynamics.initial(dynamics.named(x)))(
        to_values(dynamics, voxels.centre)
    )
    start = np.concatenate([voxels.centre, content], axis=1)[:, None]

    def run(voxels: Voxel, path: np.ndarray, start: np.ndarray) -> Path:
        first = np.concatenate([path[:, :1, :count], start[..., count:]], axis=2)
        before = np.hstack([first, path[:, :-1]])
        return map_chunks(kernel, chunk, voxels, before, path, unroll=unroll)

    # Without data, the smoother simulates the constant fit.
    unmeasured = voxels._replace(curve=np.full_like(voxels.curve, np.nan))
    result = run(unmeasured, start.repeat(steps, axis=1), start)
    path, going = result.path.copy(), np.arange(len(start))
    for _ in range(_MOST_PASSES):
        latest = run(take(voxels, going), path[going], start[going])
        put(result, going, latest)
        with np.errstate(all="ignore"):  # failed voxels have a status
            change = latest.path - path[going]
            longest = np.abs(change[..., :count]).max(axis=(1, 2), keepdims=True)
            path[going] += change * np.minimum(1, _LONGEST_STEP / longest)
            moving = np.any(np.abs(change[..., :count]) > _TOLERANCE * latest.spread, axis=(1, 2))
        going = going[moving & (latest.status == Status.OK)]
        if not len(going):
            break
    result.status[going] = Status.NOT_CONVERGED
    return result
