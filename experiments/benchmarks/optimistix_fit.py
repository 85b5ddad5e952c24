"""The fit that a JAX user would write: optimistix's Levenberg-Marquardt on a closed form.

Parameters are fitted by their logs, and the Jacobians come from forward-mode autodiff.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
from jaxtyping import Array, Float

from experiments.benchmarks.studies import GRID_STEP, PLASMA
from jaxfilt.kinetics import Frames

Model = Callable[[Float[Array, " p"]], Float[Array, " frames"]]


class Settings(NamedTuple):
    batch: int  # voxels under one vmap, which runs until the slowest is done
    most_steps: int
    tolerance: float


class _Limited(optimistix.LevenbergMarquardt):
    """With a limit that is traced, so that trying another compiles nothing."""

    most_steps: Array

    def __init__(self, most_steps: Array, tolerance: Array) -> None:
        # The normal equations are a little faster than the default, QR.
        super().__init__(tolerance, tolerance, linear_solver=lineax.Normal(lineax.Cholesky()))
        self.most_steps = most_steps

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        return state.terminate | (state.num_steps >= self.most_steps), state.result


def _modes(a: Array, b: Array, c: Array) -> tuple[Float[Array, " 2"], Float[Array, " 2"]]:
    """The roots of s² − (a + b + c) s + a c, and each one's share of a bolus."""
    total = a + b + c
    gap = jnp.sqrt(jnp.maximum(total * total - 4 * a * c, 1e-20))
    fast = (total + gap) / 2
    share = (fast - a) / gap
    return jnp.stack([a * c / fast, fast]), jnp.stack([share, 1 - share])


def _icg(frames: Frames, values: Float[Array, " 4"]) -> Float[Array, " frames"]:
    kep, kpe, kp, c0 = values
    rates, shares = _modes(kp, kpe, kep)
    return c0 * sum(shares[k] * jnp.exp(-rates[k] * frames.start) for k in range(2))


class _Input:
    """The input's straight pieces within each frame, counted back from its end. In minutes."""

    def __init__(self, frames: Frames) -> None:
        self.step, self.duration = GRID_STEP / 60, frames.duration / 60
        ends, counts = ((x / GRID_STEP).round().astype(int) for x in (frames.end, frames.duration))
        self.back = np.arange(counts.max())
        index, inside = ends - self.back[:, None], self.back[:, None] < counts
        self.late, self.early = PLASMA[index] * inside, PLASMA[index - 1] * inside
        self.mean = (self.late + self.early).sum(axis=0) / (2 * counts)
        # The frames' means of its integral.
        before = np.append(0, np.cumsum(PLASMA[1:] + PLASMA[:-1]) * self.step / 2)[index - 1]
        pieces = before * inside + (2 * self.early + self.late) * self.step / 6
        self.integral = pieces.sum(axis=0) / counts

    def convolved(self, rate: Float[Array, ""]) -> Float[Array, " frames"]:
        """Its convolution with exp(−rate t), as exact means over frames that have no gaps."""
        z = rate * self.step
        mean = -jnp.expm1(-z) / z
        late = jnp.where(z < 0.1, 0.5 - z * (1 / 6 - z * (1 / 24 - z / 120)), (1 - mean) / z)
        decays = jnp.exp(-z * self.back) * self.step
        gained = late * (decays @ self.late) + (mean - late) * (decays @ self.early)

        def advance(content: Array, frame: tuple[Array, Array]) -> tuple[Array, Array]:
            change = frame[0] * content + frame[1]
            return content + change, change

        changes = jax.lax.scan(advance, 0 * z, (jnp.expm1(-rate * self.duration), gained))[1]
        return (self.mean - changes / self.duration) / rate


def _two_tissue(input: _Input, values: Float[Array, " 5"]) -> Float[Array, " frames"]:
    k1, k2, k3, k4, vb = values
    rates, shares = _modes(k2, k3, k4)
    tissue = sum(shares[k] * input.convolved(rates[k]) for k in range(2))
    return (1 - vb) * k1 * tissue + vb * input.mean


def _irreversible(input: _Input, values: Float[Array, " 4"]) -> Float[Array, " frames"]:
    k1, k2, k3, vb = values
    tissue = (k3 * input.integral + k2 * input.convolved(k2 + k3)) / (k2 + k3)
    return (1 - vb) * k1 * tissue + vb * input.mean


def closed_form(model: str, frames: Frames) -> Model:
    if model == "icg":
        return functools.partial(_icg, frames)
    return functools.partial(_two_tissue if model == "2tcm" else _irreversible, _Input(frames))


@functools.cache
def _compiled(model: str, timing: tuple[bytes, ...]) -> Callable:
    form = closed_form(model, Frames.tree_unflatten(timing, ()))

    def residuals(logs: Array, voxel: tuple[Array, Array]) -> Array:
        return (form(jnp.exp(logs)) - voxel[0]) * voxel[1]

    def fit(limits: tuple[Array, Array], start: Array, curve: Array, sd: Array) -> Array:
        found = optimistix.least_squares(
            residuals, _Limited(*limits), jnp.log(start), (curve, 1 / sd), throw=False
        )
        return jnp.exp(found.value)

    @jax.jit
    def fit_batches(limits: tuple[Array, Array], start: Array, *batches: Array) -> Array:
        each = jax.vmap(functools.partial(fit, limits, start))
        return jax.lax.map(lambda batch: each(*batch), batches)

    return fit_batches


def fit_voxels(
    settings: Settings,
    model: str,
    frames: Frames,
    at_once: int,
    start: Float[np.ndarray, " p"],
    curves: Float[np.ndarray, "voxels frames"],
    sd: Float[np.ndarray, "voxels frames"],
) -> Float[np.ndarray, "voxels p"]:
    """The voxels must fill whole calls of `at_once`, and those whole batches."""
    kernel = _compiled(model, frames.tree_flatten()[1])
    shape = (-1, at_once // settings.batch, settings.batch, len(frames))
    calls = zip(curves.reshape(shape), sd.reshape(shape), strict=True)
    return np.reshape([kernel(settings[1:], start, *call) for call in calls], (len(curves), -1))
