"""The cost of gradients beside dynamax's, their memory, and the speed of a user's own model.

python -m experiments.benchmarks.tuning
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxfilt
from experiments.benchmarks.measuring import print_machine, print_row, start_jax, time_kernel
from experiments.benchmarks.paper_filters import dynamax_run, on_all_devices, tau_model
from experiments.benchmarks.studies import PET_FRAMES, PET_INPUT, icg_study, two_tissue_study
from jaxfilt.filters import ExtendedKalmanFilter, UnscentedKalmanFilter
from jaxfilt.kinetics import CompartmentModel, Parameter, TauModel, fit

VOXELS, PEER_VOXELS = 16_384, 2048
FILTERS = {"ekf": ExtendedKalmanFilter(), "ukf": UnscentedKalmanFilter(alpha=0.01, kappa=None)}
LOG_NOISE = np.log(np.float32([1e-8, 1e-5, 1e-3]))


def _model(log_noise: jax.Array) -> TauModel:
    return dataclasses.replace(tau_model(0), **dict(zip("QZR", jnp.exp(log_noise), strict=True)))


def _total(filter: Any, log_noise: jax.Array, curves: jax.Array) -> jax.Array:
    return jaxfilt.run_batch(filter, _model(log_noise), curves).log_likelihood.sum()


def _by_voxel(filter: Any, log_noise: jax.Array, curves: jax.Array) -> Any:
    """The way that `tune` takes gradients."""

    def one(log_noise: jax.Array, curve: jax.Array) -> jax.Array:
        return jaxfilt.run_filter(filter, _model(log_noise), curve).log_likelihood

    each = jaxfilt.map_voxels(jax.tree_util.Partial(jax.value_and_grad(one), log_noise), curves)
    return jax.tree.map(lambda leaf: leaf.sum(axis=0), each)


def _dynamax_forms(name: str) -> list[Callable[..., Any]]:
    def total(log_noise: jax.Array, curves: jax.Array, spread: Callable) -> jax.Array:
        def one(curve: jax.Array) -> jax.Array:
            return dynamax_run(name == "ukf", _model(log_noise), curve, []).marginal_loglik

        return spread(jax.vmap(one))(curves).sum()

    forms = (partial(total, spread=spread) for spread in (lambda f: f, on_all_devices))
    return [jax.jit(jax.value_and_grad(form)) for form in forms]


def gradients(curves: jax.Array) -> None:
    columns = ("Filter", "Value and gradient", "Cost in forward runs", "Lead over dynamax")
    print_row(*columns, "Compile", "float32 error", header=True)
    for name, filter in FILTERS.items():
        few = curves[:PEER_VOXELS]
        with jax.enable_x64():
            exact = _by_voxel(filter, LOG_NOISE.astype(float), np.asarray(few, float))[1]
            exact = np.asarray(exact)

        def error(gradient: Any, exact: np.ndarray = exact) -> str:
            return f"{np.linalg.norm(np.asarray(gradient) - exact) / np.linalg.norm(exact):.0e}"

        def in_parts(form: Callable, size: int, few: jax.Array = few) -> Any:
            return sum(form(LOG_NOISE, part)[1] for part in few.reshape(-1, size, 120))

        peers = [
            time_kernel(partial(in_parts, form, size), 1)
            for form in _dynamax_forms(name)
            for size in (128, PEER_VOXELS)
        ]
        peer = min(peers, key=lambda timing: timing.seconds)
        peer_seconds = peer.seconds * VOXELS / PEER_VOXELS
        forward = time_kernel(partial(jax.jit(partial(_total, filter)), LOG_NOISE, curves), 9)
        for label, function in (
            ("as in `tune`", partial(_by_voxel, filter)),
            ("`jax.grad` of `run_batch`", jax.value_and_grad(partial(_total, filter))),
        ):
            compiled = jax.jit(function)
            timing = time_kernel(partial(compiled, LOG_NOISE, curves), 9)
            print_row(
                name,
                label,
                f"{timing.seconds / forward.seconds:.1f}",
                f"{peer_seconds / timing.seconds:.0f}×",
                f"{timing.compile_seconds:.1f} s",
                error(compiled(LOG_NOISE, few)[1]),
            )
        print_row(name, "dynamax", "", "", f"{peer.compile_seconds:.1f} s", error(peer.result))


def memory() -> None:
    print_row("Frames", "MiB for a gradient", "MiB in dynamax", header=True)
    forms = (jax.jit(partial(_by_voxel, FILTERS["ekf"])), _dynamax_forms("ekf")[0])
    for frames in (120, 1200, 12_000):
        curves = jax.ShapeDtypeStruct((512, frames), np.float32)
        plans = (form.lower(LOG_NOISE, curves).compile().memory_analysis() for form in forms)
        print_row(frames, *(f"{plan.temp_size_in_bytes / 2**20:.0f}" for plan in plans))


class TextbookTwoTissue(CompartmentModel):
    """`2tcm` as a user would write it."""

    parameters = (
        Parameter("K1", "1/min", typical=0.2, scales_curve=True),
        *(Parameter(name, "1/min") for name in ("k2", "k3", "k4")),
        Parameter("vB", typical=0.05, fraction=True, scales_curve=True),
    )

    def rates(self, p: Any) -> jax.Array:
        return jnp.array([[-p.k2 - p.k3, p.k4], [p.k3, -p.k4]])

    def uptake(self, p: Any) -> jax.Array:
        return jnp.zeros(2).at[0].set(p.K1)

    def observe(self, p: Any, x: jax.Array, plasma: jax.Array, blood: jax.Array) -> jax.Array:
        return (1 - p.vB) * x.sum() + p.vB * blood


def own_model() -> None:
    print_row("Model", "Time", "Compile", "Median K1 error", header=True)
    study, first = two_tissue_study(200_000), None
    for label, model in (("`2tcm`", "2tcm"), ("The same, by a user", TextbookTwoTissue)):
        timing = time_kernel(partial(fit, study.curves, model, PET_FRAMES, PET_INPUT))
        first = first or timing.seconds
        error = np.nanmedian(np.abs(timing.result.values["K1"] / study.truth["K1"] - 1))
        ratio = f"{timing.seconds / first:.2f}×"
        print_row(label, ratio, f"{timing.compile_seconds:.1f} s", f"{error:.2%}")


if __name__ == "__main__":
    start_jax()
    print_machine("dynamax")
    gradients(jnp.asarray(icg_study(VOXELS).curves))
    memory()
    own_model()
