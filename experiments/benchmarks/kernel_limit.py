"""The paper's model through `run_batch`, against filters written for it alone in C.

python -m experiments.benchmarks.kernel_limit [PROGRAM]

PROGRAM runs those on 65,536 voxels of 120 frames, and prints a line such as `ekf ... 446 M/s` for
each. Without it, only jaxfilt's rates are printed.
"""

import functools
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxfilt
from experiments.benchmarks.measuring import print_machine, print_row, time_kernel
from jaxfilt.filters import ExtendedKalmanFilter, UnscentedKalmanFilter
from jaxfilt.kinetics import TauModel

VOXELS, FRAMES, ROUNDS = 65_536, 120, 5
FILTERS = {"ekf": ExtendedKalmanFilter(), "ukf": UnscentedKalmanFilter(kappa=None)}


def rates_in_c(program: str) -> dict[str, float]:
    lines = re.findall(r"(?m)^(\w+) .*?(\d+) M/s", subprocess.check_output(program, text=True))
    return {name: float(rate) for name, rate in lines}


def main(program: str | None = None) -> None:
    jaxfilt.configure_cpu()
    print_machine()
    noise = np.random.default_rng(0).uniform(-0.005, 0.005, (VOXELS, FRAMES))
    curves = jnp.asarray(0.95 ** np.arange(1, FRAMES + 1) * (1 + noise))
    model = TauModel(jnp.array([0, 1, 0.99, 0.026, 0.009, 0.75]))
    columns = "Million voxel-frames a second", "In C", "C's lead", "Compile", "float32 error"
    print_row("Filter", "Log-likelihood", *columns, header=True)
    for name, filter in FILTERS.items():
        for total in (False, True):
            run = functools.partial(jaxfilt.run_batch, filter, log_likelihood=total)
            # The two take turns, since the machine's speed drifts.
            rounds = [
                (
                    time_kernel(functools.partial(run, model, curves), 5),
                    program and rates_in_c(program),
                )
                for _ in range(ROUNDS)
            ]
            ours = VOXELS * FRAMES / min(timing.seconds for timing, _ in rounds) / 1e6
            limit = max(rates[name] for _, rates in rounds) if program else np.nan
            first = rounds[0][0]
            with jax.enable_x64():
                exact = run(TauModel(model.start.astype(float)), np.asarray(curves[:256], float))
                error = np.abs(np.asarray(first.result.state.mean)[:256] - exact.state.mean).max()
            rates = f"{ours:.0f}", f"{limit:.0f}", f"{limit / ours:.2f}×"
            cells = f"{first.compile_seconds:.1f} s", f"{error:.0e}"
            print_row(name.upper(), "Yes" if total else "No", *rates, *cells)


if __name__ == "__main__":
    main(*sys.argv[1:])
