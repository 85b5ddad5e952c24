"""Time and peak memory of whole commands as a study grows, and on one core and two.

python -m experiments.benchmarks.scale

It uses whichever devices JAX finds, so this is also the one to run on a GPU or TPU.
"""

import json
import tempfile
from pathlib import Path

import nibabel
import numpy as np

from experiments.benchmarks.measuring import print_row, stay_on_cpu, time_command
from experiments.benchmarks.studies import Study, icg_study, two_tissue_study
from jaxfilt.phantoms.pet import pet_phantom

SIDE, SLICES = 128, 160  # 2.6 million voxels


def fit(study: Study, slices: int, folder: Path, runs: dict[str, dict]) -> list[float]:
    arguments = study.save(folder, (SIDE, SIDE, slices), "curves.nii.gz")
    name, truth = next(iter(study.truth.items()))
    durations = []
    for label, options in runs.items():
        seconds, peak = time_command(*arguments, "--out", folder, "--overwrite", **options)
        record = json.loads((folder / "run.json").read_text("utf-8"))
        found = nibabel.load(folder / f"{name}.nii.gz").get_fdata().ravel()
        error = np.median(np.nan_to_num(np.abs(found / np.resize(truth, len(found)) - 1), nan=1))
        times = f"{seconds:.1f} s", f"{record['timings']['read']:.1f} s"
        durations.append(seconds)
        devices = "{devices} {backend}".format(**record["machine"])
        cells = f"{peak:.2f} GiB", f"{name} {error:.2%}"
        print_row(study.model, f"{len(found):,}", devices, label, *times, *cells)
    return durations


def stacks(folder: Path) -> None:
    print_row("Slices", "Counts", "Command", "Peak memory", header=True)
    phantom = pet_phantom("brain", 128)
    geometry = {name: x for name, x in vars(phantom.geometry).items() if x is not None}
    for slices in (400, 4000):
        counts = np.broadcast_to(phantom.counts.astype(np.float32), (slices, *phantom.counts.shape))
        np.savez(file := folder / "study.npz", counts=counts, background=0, **geometry)
        seconds, peak = time_command("pet", file, "--method=fbp", "--out", folder, "--overwrite")
        print_row(slices, f"{counts.nbytes / 2**30:.2f} GiB", f"{seconds:.1f} s", f"{peak:.2f} GiB")


def main() -> None:
    stay_on_cpu()
    header = "Model", "Voxels", "Devices", "Kernels", "Command", "Unpacking", "Peak memory"
    print_row(*header, "Median error", header=True)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        warm, gains = {"cache": folder / "kernels"}, []
        for study in (icg_study(100_003), two_tissue_study(100_003)):
            both = {"cached": warm, "cached, one core": warm | {"cores": 1}}
            first = {"compiled": warm, "compiled, one core": warm | {"cores": 1}}
            tenth = np.array(fit(study, SLICES // 10, folder, first | both)[2:])
            fit(study, SLICES // 2, folder, {"cached": warm})
            whole = np.array(fit(study, SLICES, folder, both))
            added = whole - tenth
            gains.append(
                f"{study.model}: all cores are {whole[1] / whole[0]:.2f}× one, and "
                f"{added[1] / added[0]:.2f}× on the time that the larger study adds."
            )
        print("", *gains, sep="\n")
        print()
        stacks(folder)


if __name__ == "__main__":
    main()
