"""A single pass of the paper's filters over the log rates of any compartment model."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp

from jaxfilt.core.driver import Observation, StepInfo, scan_frames
from jaxfilt.core.models import Augmented, Gaussian, StateSpaceModel
from jaxfilt.core.numerics.linalg import diagonal, rounding
from jaxfilt.filters.extended import ExtendedKalmanFilter
from jaxfilt.filters.gaussian import GaussianFilter, GaussianState
from jaxfilt.filters.unscented import UnscentedKalmanFilter
from jaxfilt.kinetics.discretisation.dynamics import Dynamics
from jaxfilt.kinetics.fitting.method import Fitted, Method, Prior, Runner, Starts, checked
from jaxfilt.kinetics.fitting.screening import Loaded
from jaxfilt.kinetics.fitting.voxel import Assumptions, Voxel, VoxelModel, reported

FILTERS: dict[str, GaussianFilter] = {
    "aekf1": ExtendedKalmanFilter(order=1, window=7),
    "aekf2": ExtendedKalmanFilter(order=2, window=7),
    "ukf": UnscentedKalmanFilter(),
}


class RoundedUp(GaussianFilter):
    """The compartments follow from the rates, so the joint covariance is singular.

    Rounding would take it below zero, where forgetting makes it grow. This errs upward instead.
    """

    filter: GaussianFilter

    def init(self, model: StateSpaceModel) -> GaussianState:
        return self.filter.init(model)

    def step(
        self, model: StateSpaceModel, state: GaussianState, observation: Observation
    ) -> tuple[GaussianState, StepInfo]:
        ridge = 4 * rounding(state.mean) * jnp.diag(diagonal(state.covariance))
        state = dataclasses.replace(state, covariance=state.covariance + ridge)
        return self.filter.step(model, state, observation)


def _filter_voxel(
    filter: GaussianFilter, dynamics: Dynamics, assumptions: Assumptions, voxel: Voxel
) -> Fitted:
    model = Augmented(VoxelModel(dynamics, assumptions, voxel))
    run = scan_frames(
        filter, model, dynamics.schedule.on_steps(voxel.curve), dynamics.schedule.steps
    )
    count = len(voxel.centre)
    estimate = Gaussian(run.state.mean[:count], run.state.covariance[:count, :count])
    return checked(reported(dynamics, estimate), run.status)


class OnePass(Method):
    """One of `FILTERS`, which must be told the level of the noise.

    Attributes:
        variance: The typical voxel's at the signal `noise.reference`, over that squared.
    """

    prior: Prior
    variance: float
    name: str = eqx.field(static=True)

    def estimate(self, run: Runner, batch: Loaded, starts: Starts) -> Fitted:
        level = self.variance * (self.noise.reference / batch.peaks.astype(float)) ** 2
        noise = self.noise.unnormalised(batch.peaks) * level[:, None]
        shared = (RoundedUp(FILTERS[self.name]), self.dynamics, self.prior.assumptions)
        voxels = self.prior.voxels(batch, starts, noise)
        return run.map(eqx.Partial(_filter_voxel, *shared), voxels)
