"""`run_batch` from 2 to 200 states: its time against dynamax, and its first call against plain JAX.

python -m experiments.benchmarks.state_sizes [MODEL ...]
"""

import functools
import gc
import math
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxfilt
from experiments.benchmarks.measuring import (
    Timing,
    print_machine,
    print_row,
    start_jax,
    time_kernel,
)
from experiments.benchmarks.paper_filters import on_all_devices
from jaxfilt.filters import ExtendedKalmanFilter

FRAMES = 50
KINDS = ("linear", "Lorenz 96", "dense tanh")
SIZES = [(2, 1), (4, 2), (8, 4), (16, 8), (32, 16), (64, 16), (200, 16)]  # states, measurements
CORNERS = [(4, 16), (12, 12), (16, 1), (16, 16), (32, 1)]  # in the table, but not the picture


class Model(jaxfilt.StateSpaceModel):
    """Lorenz 96 has some of its states measured, and the others a dense mixture of all."""

    kind: str = eqx.field(static=True)
    F: jax.Array
    H: jax.Array
    Q: jax.Array
    R: jax.Array

    def initial(self) -> jaxfilt.Gaussian:
        return jaxfilt.Gaussian(jnp.zeros(len(self.F)), jnp.eye(len(self.F)))

    def transition(self, x: jax.Array, inputs: Any = None) -> jax.Array:
        if self.kind == "Lorenz 96":
            return x + 0.02 * ((jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8)
        return self.F @ x if self.kind == "linear" else jnp.tanh(self.F @ x)

    def observe(self, x: jax.Array, inputs: Any = None) -> jax.Array:
        m, n = self.H.shape
        return x[:: n // m][:m] if self.kind == "Lorenz 96" else self.H @ x

    def process_noise(self, inputs: Any) -> jax.Array:
        return self.Q

    def observation_noise(self, expected: jax.Array, inputs: Any) -> jax.Array:
        return self.R


def problem(kind: str, n: int, m: int) -> tuple[Model, jax.Array]:
    """With series that the model made, and fewer of them where each has a large covariance."""
    random = np.random.default_rng(0)
    F, H = 0.9 * np.linalg.qr(random.normal(size=(n, n)))[0], random.normal(size=(m, n)) / n**0.5
    model = Model(kind, *map(jnp.asarray, (F, H, 0.1 * np.eye(n), np.eye(m))))
    count = 1024 if kind == "linear" or n <= 32 else 128 if n <= 64 else 32
    step, observe = jax.jit(jax.vmap(model.transition)), jax.jit(jax.vmap(model.observe))
    x, frames = random.normal(size=(count, n)), []
    for _ in range(FRAMES):
        x = np.asarray(step(x)) + random.normal(0, 0.1**0.5, x.shape)
        frames.append(np.asarray(observe(x)) + random.normal(size=(count, m)))
    return model, jnp.asarray(np.stack(frames, 1))


def plain_filter(model: Model, series: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The textbook's extended Kalman filter, as a user would write it."""

    def step(belief: Any, y: jax.Array) -> tuple[Any, jax.Array]:
        mean, P = belief
        F, mean = jax.jacfwd(model.transition)(mean), model.transition(mean)
        H, P = jax.jacfwd(model.observe)(mean), F @ P @ F.T + model.Q
        S, residual = H @ P @ H.T + model.R, y - model.observe(mean)
        K = jnp.linalg.solve(S, H @ P).T
        fit = jax.scipy.stats.multivariate_normal.logpdf(residual, 0 * y, S)
        return (mean + K @ residual, P - K @ S @ K.T), fit

    (mean, _), fits = jax.lax.scan(step, tuple(model.initial()), series)
    return mean, fits.sum()


def dynamax_filter(model: Model, fields: list[str], series: jax.Array) -> list[jax.Array]:
    from dynamax import nonlinear_gaussian_ssm as peer

    # dynamax's prior is for the first frame, and jaxfilt's for the one before.
    mean, P = model.initial()
    F = jax.jacfwd(model.transition)(mean)
    start = model.transition(mean), F @ P @ F.T + model.Q
    f, h = (lambda x: model.transition(x)), (lambda x: model.observe(x))
    parameters = peer.ParamsNLGSSM(*start, f, model.Q, h, model.R)
    found = peer.extended_kalman_filter(parameters, series, output_fields=fields)
    return [found.marginal_loglik, *(getattr(found, name)[-1] for name in fields)]


def time_dynamax(model: Model, series: jax.Array, fields: list[str], repeats: int) -> Timing:
    """The faster of one device and all."""
    batched = jax.vmap(functools.partial(dynamax_filter, model, fields))
    calls = (functools.partial(jax.jit(f), series) for f in (batched, on_all_devices(batched)))
    return min((time_kernel(call, repeats) for call in calls), key=lambda timing: timing.seconds)


class Row(NamedTuple):
    states: int
    ours: float  # seconds for one frame of one series
    dynamax: float
    our_first: float  # seconds
    plain_first: float


def first_call(call: Callable[[], Any]) -> float:
    gc.collect()
    gc.freeze()  # or it would pay for scanning what all the earlier ones left
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def measure(kind: str, n: int, m: int) -> Row:
    model, series = problem(kind, n, m)
    run = functools.partial(jaxfilt.run_batch, ExtendedKalmanFilter(), model, series)
    plain = jax.jit(jax.vmap(plain_filter, (None, 0)))
    our_first = first_call(run)
    plain_first = first_call(lambda: plain(model, series)) if n <= 32 else math.nan
    repeats = 20 if kind == "linear" and n <= 32 else 3
    ours = time_kernel(run, repeats)
    fields = ["filtered_means", "filtered_covariances"]
    peer = time_dynamax(model, series, fields[:1], repeats)
    whole = time_dynamax(model, series, fields, repeats) if kind == "linear" else None
    difference = np.median(np.abs(ours.result.log_likelihood / peer.result[0] - 1))
    print_row(
        kind,
        f"{n}, {m}",
        f"{ours.seconds * 1e3:.3g} ms",
        f"{peer.seconds / ours.seconds:.1f}×",
        f"{whole.seconds / ours.seconds:.1f}×" if whole else "",
        f"{our_first:.1f} s",
        f"{our_first / plain_first:.1f}×" if n <= 32 else "",
        f"{difference:.0e}",
        np.count_nonzero(ours.result.status),
    )
    each = 1 / (len(series) * FRAMES)
    return Row(n, ours.seconds * each, peer.seconds * each, our_first, plain_first)


def draw(rows: dict[str, list[Row]]) -> None:
    figure = Figure((10, 5.6), layout="constrained")
    axes = figure.subplots(2, len(rows), sharex=True, sharey="row", squeeze=False)
    for (kind, found), (run, first) in zip(rows.items(), axes.T, strict=True):
        states, ours, dynamax, our_first, plain_first = np.transpose(found)
        run.loglog(states, ours * 1e6, "o-", label="jaxfilt")
        run.loglog(states, dynamax * 1e6, "s--", label="dynamax")
        first.semilogx(states, our_first, "o-", label="jaxfilt")
        first.semilogx(states, plain_first, "^--", color="C2", label="plain JAX")
        run.set_title(kind)
        first.set(xlabel="States", xticks=states, xticklabels=states.astype(int))
        first.tick_params("x", which="minor", bottom=False)
    axes[0, 0].set_ylabel("µs for one frame of one series")
    axes[1, 0].set(ylabel="First call, s", ylim=(0, None))
    for axis in axes[:, 0]:
        axis.legend()
    figure.savefig("state-sizes.png", dpi=90)


def main(kinds: list[str]) -> None:
    start_jax()
    print_machine("dynamax")
    for warm in (plain_filter, functools.partial(jaxfilt.run_filter, ExtendedKalmanFilter())):
        model, series = problem("dense tanh", 3, 2)
        warm(model, series[0])  # so that no first call below pays for importing
    columns = (
        "Run",
        "Lead over dynamax",
        "With its covariance",
        "First call",
        "Against plain JAX",
        "Difference",
        "Flagged",
    )
    print_row("Model", "States, measurements", *columns, header=True)
    rows = {}
    for kind in kinds:
        sizes = [(n, m) for n, m in sorted(SIZES + CORNERS) if kind != "Lorenz 96" or m <= n > 3]
        found = {size: measure(kind, *size) for size in sizes}
        rows[kind] = [row for size, row in found.items() if size in SIZES]
    draw(rows)


if __name__ == "__main__":
    main(sys.argv[1:] or list(KINDS))
