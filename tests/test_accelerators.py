"""Every filter and its gradient lowers for GPUs and TPUs. That does not show that they run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfilt import Gaussian, LinearModel, filters, run_batch, run_filter
from jaxfilt.emission import Geometry, Projector, SpectGeometry, SpectProjector
from jaxfilt.kinetics import Frames, InputFunction
from jaxfilt.kinetics.discretisation.dynamics import Dynamics
from jaxfilt.kinetics.discretisation.schedule import make_schedule
from jaxfilt.kinetics.fitting.voxel import Assumptions, Voxel, VoxelModel
from jaxfilt.kinetics.models.catalogue import find_model
from jaxfilt.optics import art
from jaxfilt.runtime.chunks import in_threads
from jaxfilt.runtime.compiler import backend
from tests.filters.test_gradients import Swing
from tests.lowering import faults

RANDOM = np.random.default_rng(0)
SERIES, G = RANDOM.random((3, 5, 2), np.float32), RANDOM.random((14, 13), np.float32)
COUNTS, BINS = RANDOM.poisson(9, (4, 14)).astype(np.float32), np.arange(-7.5, 8)


def batch(filter):
    return lambda x: run_batch(filter, Swing(x), SERIES).log_likelihood


def large(filter):
    """Beyond the sizes that are unrolled."""

    def run(x):
        model = LinearModel(
            Gaussian(np.zeros(13), np.eye(13)), np.eye(13), np.eye(13), G, np.eye(14) * x[0]
        )
        return run_filter(filter, model, COUNTS).state.mean

    return run


def nonnegative(filter):
    return lambda x: (
        run_filter(filter, filters.NonnegativeModel(np.ones(13), G, x[0]), COUNTS).state.mean
    )


def particles(method):
    filter = filters.ParticleFilter(jax.random.key(0), 16, method)
    return lambda x: run_filter(filter, Swing(x), SERIES[0]).log_likelihood


def compartments(x):
    supply = InputFunction([0, 20, 100], [0, 5, 1])
    schedule = make_schedule(Frames(np.arange(0, 100, 20), 20), supply, 10)
    voxel = Voxel(x[:5], x[0], x[:4], x[:5])
    model = VoxelModel(
        Dynamics(find_model("1tcm", True), schedule), Assumptions(jnp.eye(4), None), voxel
    )
    return filters.run_iterated(model, schedule.on_steps(x[:5]), schedule.steps).mean


def projected(x):
    geometry = Geometry((16, 16), 1.0, np.arange(0, 180, 30), BINS, BINS[::5], 4.0)
    return Projector(geometry)(x[0] * jnp.ones((16, 16))) ** 2


def seen_by_a_camera(x):
    camera = SpectGeometry((16, 16), 1.0, [[0, 120], [30, 150]], BINS, 30, 1.0, 0.04)
    return SpectProjector(camera, np.full((16, 16), 0.1))(x[0] * jnp.ones((2, 16, 16))) ** 2


RUNS = {
    "kalman": large(filters.KalmanFilter()),
    "aekf1": batch(filters.ExtendedKalmanFilter(1, window=3)),
    "aekf2": batch(filters.ExtendedKalmanFilter(2, window=3)),
    "ukf": batch(filters.UnscentedKalmanFilter(alpha=0.01, kappa=None)),
    "smoother": lambda x: (
        filters.run_smoother(filters.ExtendedKalmanFilter(), Swing(x), SERIES[0]).history.mean
    ),
    "iterated": compartments,
    "unknown input": large(filters.UnknownInputFilter(np.ones((14, 1)))),
    "information": lambda x: (
        filters.run_information(
            G, COUNTS, x[0], prior_variance=x[1], input_matrix=np.ones((14, 1))
        ).mean
    ),
    "em": nonnegative(filters.EmFilter()),
    "smart": nonnegative(filters.SmartFilter()),
    "projected kalman": nonnegative(filters.ProjectedKalmanFilter()),
    **{method: particles(method) for method in ("gfpf", "upf", "taylor", "sir")},
    "art": lambda x: art(G, x[0] * COUNTS, 0.5, 3),
    "pet projector": projected,
    "spect projector": seen_by_a_camera,
}


@pytest.mark.parametrize("name", RUNS)
def test_a_filter_and_its_gradient_lower(name, accelerator):
    assert not faults(jax.value_and_grad(lambda x: RUNS[name](x).sum()), np.ones(7, np.float32))


def test_the_check_sees_rounding_and_float64():
    assert faults(lambda x: x @ x.T, G)
    with jax.enable_x64():
        assert faults(lambda x: x.astype(float).sum(), G)


def test_slices_take_turns_on_accelerators(accelerator):
    assert backend.profile().tile > 1024
    placed = in_threads(lambda k: jnp.ones(k).device, range(1, 5), spread=True)
    assert list(placed) == 2 * jax.local_devices()
