"""The whole default command against a release, optimistix and SciPy, each on all cores.

python -m experiments.benchmarks.default_fit [VOXELS] [--release REVISION] [--studies NAME ...]
"""

import argparse
import os
import tempfile
from pathlib import Path

import nibabel
import numpy as np

import jaxfilt
from experiments.benchmarks.measuring import (
    print_machine,
    print_row,
    source_of,
    time_command,
    time_kernel,
)
from experiments.benchmarks.peer_fits import Peers
from experiments.benchmarks.studies import (
    PET_INPUT,
    Study,
    brain_study,
    icg_study,
    two_tissue_study,
)
from jaxfilt.kinetics import fit

STUDIES = {"icg": icg_study, "2tcm": two_tissue_study, "brain": brain_study}
HEADER = ("Study", "Method", "Cold", "Warm", "Command's lead", "`fit`'s lead", "Median error")


def _errors(study: Study, estimates: dict[str, np.ndarray], count: int) -> str:
    """On the voxels that every method fits. A failed voxel counts as an infinite error."""
    errors = {
        name: np.nan_to_num(estimates[name][:count] / truth[:count] - 1, nan=np.inf)
        for name, truth in study.truth.items()
    }
    return ", ".join(f"{name} {np.median(np.abs(x)):.2%}" for name, x in errors.items())


def _commands(name: str, study: Study, sources: dict[str, Path | None], count: int) -> float:
    """The versions take turns, with an empty cache and then twice with a full one."""
    with tempfile.TemporaryDirectory() as temporary:
        folder, runs = Path(temporary), {label: [] for label in sources}
        arguments = study.save(folder)
        for _ in range(3):
            for k, (label, source) in enumerate(sources.items()):
                command = *arguments, "--out", folder / f"out-{k}", "--overwrite"
                runs[label].append(time_command(*command, cache=folder / f"{k}", source=source))
        ours = min(next(iter(runs.values()))[1:])[0]
        for k, (label, (cold, *warm)) in enumerate(runs.items()):
            files = {x: folder / f"out-{k}" / f"{x}.nii.gz" for x in study.truth}
            maps = {x: nibabel.load(file).get_fdata().ravel() for x, file in files.items()}
            seconds, memory = min(warm)
            times = f"{cold[0]:.1f} s", f"{seconds:.1f} s, {memory:.1f} GiB"
            lead = f"{seconds / ours:.1f}×" if k else ""
            print_row(name, label, *times, lead, "", _errors(study, maps, count))
    return ours


def compare(name: str, voxels: int, sources: dict[str, Path | None], peers: Peers) -> None:
    study = STUDIES[name](voxels)
    command = _commands(name, study, sources, peers.voxels)
    input = None if study.model == "icg" else PET_INPUT
    call = time_kernel(lambda: fit(study.curves, study.model, study.frames, input), 2)
    times = f"{call.seconds + call.compile_seconds:.1f} s", f"{call.seconds:.1f} s"
    print_row(name, "`fit`", *times, "", "", _errors(study, call.result.values, peers.voxels))
    for label, timing in peers.compare(study):
        warm = timing.seconds * voxels / peers.voxels
        times = f"{warm + timing.compile_seconds:.1f} s", f"{warm:.1f} s"
        leads = (f"{warm / ours:.1f}×" for ours in (command, call.seconds))
        found = dict(zip(study.truth, timing.result.T, strict=True))
        print_row(name, label, *times, *leads, _errors(study, found, peers.voxels))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("voxels", nargs="?", type=int, default=1_000_000, help="in whole 10,000s")
    parser.add_argument("--release", help="a git revision, or a folder that holds its jaxfilt/")
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    options = parser.parse_args()
    jaxfilt.configure_cpu()
    print_machine("optimistix", "scipy")
    print_row(*HEADER, header=True)
    with tempfile.TemporaryDirectory() as folder:
        sources: dict[str, Path | None] = {"`jaxfilt kinetics`": None}
        if options.release:
            sources["The release's command"] = source_of(options.release, Path(folder))
        with Peers(os.cpu_count() or 1, options.voxels) as peers:
            for name in options.studies:
                compare(name, options.voxels, sources, peers)


if __name__ == "__main__":
    main()
