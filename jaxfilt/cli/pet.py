"""`jaxfilt pet`."""

from pathlib import Path
from typing import Any

from jaxfilt.cli.job import Job
from jaxfilt.emission import (
    FaultyBins,
    FaultyDetectors,
    GainByView,
    Reconstruction,
    SmoothBackground,
    reconstruct_pet,
)
from jaxfilt.emission.pet.reconstruct import lacks_background
from jaxfilt.io.emission import PetFile, read_pet
from jaxfilt.io.error_context import error_context
from jaxfilt.io.images.files import write_array
from jaxfilt.report.page import Section
from jaxfilt.report.pet import pet_sections

ACTIVITY_UNIT = "counts for each mm of path, at a sensitivity of 1"


def finish_pet(
    job: Job, title: str, result: Reconstruction, source: PetFile, first: tuple[Section, ...] = ()
) -> None:

    maps = {"activity": result.activity, "activity_sd": result.sd}
    maps |= {"mu": result.mu_per_cm, "mu_sd": result.mu_sd}
    with job.timed("write"):
        for name, images in maps.items():
            if images is not None:
                source.grid.write(job.stage / f"{name}.nii.gz", images)
        if result.unknown_input is not None:
            write_array(job.stage / "unknown_input.npy", result.unknown_input)
    with job.timed("report"):
        sections = pet_sections(result, source.study)
    units = {"activity": ACTIVITY_UNIT} | ({} if result.mu_per_cm is None else {"mu": "1/cm"})
    record = {"settings": result.settings, "units": units, "status": result.status.ravel().tolist()}
    job.finish(title, [*first, *sections], record)


def unknown_in(source: PetFile, background: bool, options: dict[str, Any]) -> list[Any]:
    """Takes the faulty bins and views out of `options`."""
    bins, views = options.pop("faulty_bins"), options.pop("faulty_views")
    unknown: list[Any] = [FaultyBins(bins, views, source.inputs.get("faulty", False))]
    unknown += [source.inputs["input_matrix"]] if "input_matrix" in source.inputs else []
    return unknown + [SmoothBackground()] * background


def run_study(job: Job, options: dict[str, Any], study: Path, mu: Path | None) -> None:
    with job.timed("read"):
        job.depends_on(source := read_pet(study, mu, job.executor))
    if (background := options.pop("fit_background")) is None:
        background = lacks_background(source.study, options["method"], options["paper"])
    unknown = unknown_in(source, background, options)
    detectors, ring = options.pop("faulty_detectors"), options.pop("ring")
    unknown += [FaultyDetectors(detectors, *ring)] if ring else []
    unknown += [GainByView()] if options.pop("fit_gain") else []
    with job.timed("reconstruct"), job.progress("Reconstructing") as progress, error_context(study):
        result = reconstruct_pet(
            source.study, unknown=unknown, progress=progress, executor=job.executor, **options
        )
    finish_pet(job, f"{options['method']} reconstruction of {study.name}", result, source)
