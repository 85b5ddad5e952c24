"""The whole default command against SciPy least squares on all cores.

python -m experiments.benchmarks.default_fit [VOXELS]
"""

import multiprocessing
import os
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import nibabel
import numpy as np
from scipy.optimize import least_squares, leastsq

from experiments.benchmarks.measuring import print_machine, print_row, time_command
from experiments.benchmarks.studies import Study, icg_study, two_tissue_study

PEER_VOXELS = 10_000  # SciPy fits one voxel at a time, so its time is in proportion
PEERS = ("least_squares", "leastsq")


def _scipy_fit(
    peer: str, model: Callable, start: np.ndarray, curve: np.ndarray, sd: np.ndarray
) -> np.ndarray:
    """With the true weights, and tolerances loosened as far as the errors stay the same."""
    curve, weight = curve.astype(float), 1 / sd.astype(float)

    def residuals(logs: np.ndarray) -> np.ndarray:
        return (model(logs) - curve) * weight

    if peer == "leastsq":
        return leastsq(residuals, start, ftol=1e-3, xtol=1e-3)[0]
    return least_squares(residuals, start, method="lm", ftol=1e-3, xtol=1e-3).x


def _errors(study: Study, estimates: dict[str, np.ndarray]) -> str:
    """On the voxels that every method fits. A failed voxel counts as an infinite error."""
    errors = {
        name: np.nan_to_num(estimates[name][:PEER_VOXELS] / truth[:PEER_VOXELS] - 1, nan=np.inf)
        for name, truth in study.truth.items()
    }
    return ", ".join(f"{name} {np.median(np.abs(x)):.2%}" for name, x in errors.items())


def compare(study: Study) -> None:
    with tempfile.TemporaryDirectory() as name:
        out = Path(name, "out")
        arguments = study.save(Path(name))
        seconds, memory = min(time_command(*arguments, "--out", out) for _ in range(2))
        maps = {x: nibabel.load(out / f"{x}.nii.gz").get_fdata().ravel() for x in study.truth}
    cells = (f"{seconds:.1f} s, {memory:.1f} GiB", "", _errors(study, maps))
    print_row(study.model, "jaxfilt kinetics", *cells)

    start = np.log([np.median(truth) for truth in study.truth.values()])
    with multiprocessing.get_context("spawn").Pool() as pool:
        for peer in PEERS:
            voxels = zip(study.curves[:PEER_VOXELS], study.sd[:PEER_VOXELS], strict=True)
            jobs = [(peer, study.numpy_model, start, *voxel) for voxel in voxels]
            pool.starmap(_scipy_fit, jobs[:200], 10)  # the workers' imports are not counted
            began = time.perf_counter()
            found = np.exp(pool.starmap(_scipy_fit, jobs))
            total = (time.perf_counter() - began) * len(study.curves) / len(jobs)
            errors = _errors(study, dict(zip(study.truth, found.T, strict=True)))
            print_row(
                study.model, f"SciPy {peer}", f"{total:.0f} s", f"{total / seconds:.0f}×", errors
            )


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the workers
    count = int(sys.argv[1]) if sys.argv[1:] else 1_000_000
    print_machine("scipy")
    print_row("Model", "Method", "Time", "jaxfilt's lead", "Median error", header=True)
    compare(icg_study(count))
    compare(two_tissue_study(count))
