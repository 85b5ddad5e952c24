"""Time and peak memory of whole commands as a study grows, and on one core and two.

python -m experiments.benchmarks.scale

It uses whichever devices JAX finds, so this is also the one to run on a GPU or TPU.
"""

import dataclasses
import json
import tempfile
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from experiments.benchmarks.measuring import print_row, stay_on_cpu, time_command
from experiments.benchmarks.studies import Study, icg_study, two_tissue_study
from jaxfilt.phantoms import pet_phantom

SIDE, SLICES = 128, 160  # 2.6 million voxels


def run(arguments: list, **options: Any) -> tuple[float, float, dict[str, Any]]:
    """Seconds, peak GiB and the record of a command, with its cache beside its curves."""
    folder = arguments[1].parent
    command = *arguments, "--out", folder, "--overwrite"
    seconds, peak = time_command(*command, cache=folder / "kernels", **options)
    return seconds, peak, json.loads((folder / "run.json").read_text("utf-8"))


def show(study: Study, file: Path, label: str, seconds: float, peak: float, record: Any) -> None:
    name, truth = next(iter(study.truth.items()))
    found = nibabel.load(file.with_name(f"{name}.nii.gz")).get_fdata().ravel()
    error = np.median(np.nan_to_num(np.abs(found / np.resize(truth, len(found)) - 1), nan=1))
    devices = "{devices} {backend}".format(**record["machine"])
    size = f"{len(found):,}", "".join(file.suffixes), devices, label
    print_row(study.model, *size, f"{seconds:.1f} s", f"{peak:.2f} GiB", f"{name} {error:.2%}")


def growth(study: Study, folder: Path) -> None:
    for slices in (SLICES // 10, SLICES // 2, SLICES):
        arguments = study.save(folder, (SIDE, SIDE, slices), "curves.nii.gz")
        for label in ["compiled"] * (slices == SLICES // 10) + ["cached"]:
            show(study, arguments[1], label, *run(arguments))


def cores(study: Study, folder: Path) -> str:
    small = study.save(folder, (SIDE, SIDE, 2))
    for count in (1, 2):  # fills the cache
        run(small, cores=count)
    arguments = study.save(folder, (SIDE, SIDE, SLICES))
    turns = [[run(arguments, cores=count) for count in (1, 2)] for _ in range(2)]
    one, two = (min(runs, key=lambda x: x[0]) for runs in zip(*turns, strict=True))
    for best in (one, two):
        show(study, arguments[1], "cached", *best)
    fitting = one[2]["timings"]["fit"] / two[2]["timings"]["fit"]
    return (
        f"{study.model}: two cores are {one[0] / two[0]:.2f}× one, and {fitting:.2f}× in the fit."
    )


def stacks(folder: Path) -> None:
    print_row("Slices", "Counts", "Command", "Peak memory", header=True)
    phantom = pet_phantom("brain", 128)
    geometry = {
        name: x for name, x in dataclasses.asdict(phantom.geometry).items() if x is not None
    }
    for slices in (300, 3000):
        counts = np.broadcast_to(phantom.counts.astype(np.float32), (slices, *phantom.counts.shape))
        np.savez(file := folder / "study.npz", counts=counts, background=0, **geometry)
        seconds, peak = time_command("pet", file, "--method=fbp", "--out", folder, "--overwrite")
        print_row(slices, f"{counts.nbytes / 2**30:.2f} GiB", f"{seconds:.1f} s", f"{peak:.2f} GiB")


def main() -> None:
    stay_on_cpu()
    header = (
        "Model",
        "Voxels",
        "File",
        "Devices",
        "Kernels",
        "Command",
        "Peak memory",
        "Median error",
    )
    print_row(*header, header=True)
    with tempfile.TemporaryDirectory() as name:
        folder, studies = Path(name), (icg_study(100_003), two_tissue_study(100_003))
        growth(studies[0], folder)
        print("", *[cores(study, folder) for study in studies], sep="\n")
        print()
        stacks(folder)


if __name__ == "__main__":
    main()
