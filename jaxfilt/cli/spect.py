"""`jaxfilt spect`."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxfilt.cli.job import Job
from jaxfilt.cli.pet import ACTIVITY_UNIT
from jaxfilt.emission import DynamicReconstruction, reconstruct_spect
from jaxfilt.io.emission import SpectFile, read_map, read_spect
from jaxfilt.io.error_context import error_context
from jaxfilt.io.tables.reader import write_table
from jaxfilt.report.page import Section
from jaxfilt.report.spect import spect_sections


def finish_spect(
    job: Job,
    title: str,
    result: DynamicReconstruction,
    source: SpectFile,
    first: tuple[Section, ...] = (),
) -> None:

    by_region = result.settings["by"] == "region"
    curves = {str(label) if by_region else "mean": x for label, x in result.curves.items()}
    frames = len(source.study.geometry.angles_deg)
    with job.timed("write"):
        source.grid.write(job.stage / "activity.nii.gz", result.activity, frames)
        write_table(job.stage / "curves.csv", {"frame": np.arange(frames), **curves})
    with job.timed("report"):
        sections = spect_sections(result, source.study, curves)
    units = {"activity": f"{ACTIVITY_UNIT}, in each frame"}
    record = {"settings": result.settings, "units": units, "status": result.status.ravel().tolist()}
    job.finish(title, [*first, *sections], record)


def run_study(
    job: Job, options: dict[str, Any], study: Path, mu: Path | None, regions: Path | None
) -> None:
    with job.timed("read"):
        source = read_spect(study, mu, options.pop("energy_window", None), job.executor)
        labels = read_map(regions, source.grid) if regions else None
        job.depends_on(source, labels)
    with (
        job.timed("reconstruct"),
        job.progress("Reconstructing") as progress,
        error_context(study, regions=regions),
    ):
        result = reconstruct_spect(
            source.study, regions=labels, progress=progress, executor=job.executor, **options
        )
    finish_spect(job, f"{result.settings['method']} reconstruction of {study.name}", result, source)
