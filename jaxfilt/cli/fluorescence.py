"""`jaxfilt fluorescence`, and its demo."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxfilt.cli.job import Job
from jaxfilt.io.error_context import error_context
from jaxfilt.io.fluorescence import read_fluorescence, write_fluorescence
from jaxfilt.metrics import cnr
from jaxfilt.optics import FluorescenceMaps, reconstruct_fluorescence
from jaxfilt.report.figures import Picture, draw_pictures
from jaxfilt.report.fluorescence import fluorescence_sections
from jaxfilt.report.page import Section


def _finish(
    job: Job, title: str, maps: FluorescenceMaps, times: np.ndarray, *first: Section
) -> None:

    with job.timed("write"):
        write_fluorescence(job.stage, maps, times)
    with job.timed("report"):
        sections = fluorescence_sections(maps, times)
    units = maps.units | {"concentration": "µM"}
    record = {"settings": maps.settings, "units": units, "time_s": times.tolist()}
    job.finish(title, [*first, *sections], record)


def run_study(job: Job, options: dict[str, Any], study: Path) -> None:
    with job.timed("read"):
        source = read_fluorescence(study)
        job.depends_on(study.read_bytes())
    with job.timed("reconstruct"), job.progress("Fitting") as progress, error_context(study):
        maps = reconstruct_fluorescence(source, progress=progress, executor=job.executor, **options)
    _finish(job, f"Fluorescence tomography of {study.name}", maps, source.time_s)


def demo_fluorescence(job: Job) -> None:
    from jaxfilt.phantoms.fluorescence import DISC, Bench, Target, with_targets

    target, file = Target(), job.stage / "study.npz"
    with job.timed("simulate"):
        arrays: dict[str, Any] = Bench().readings(with_targets([target])) | DISC
        np.savez_compressed(file, **arrays)
        study = read_fluorescence(file)
    with job.timed("reconstruct"), job.progress("Fitting") as progress:
        maps = reconstruct_fluorescence(study, progress=progress)
    with job.timed("baseline"):
        baseline = reconstruct_fluorescence(study, method="iterated")
    found = {"direct": maps.values["Kpe"], "ART, then a fit": baseline.values["Kpe"]}
    inside = target.holds(maps.centres_mm)
    truth = np.where(maps.status == 0, with_targets([target])(maps.centres_mm)["Kpe"], np.nan)
    rows = [
        [name, f"{cnr(x, inside):.1f}", f"{np.nanmean(x[inside]) / truth[inside].mean():.0%}"]
        for name, x in found.items()
    ]
    print("Kpe, CNR and share of the truth:", "; ".join(" ".join(row) for row in rows))
    section = Section(
        "Kpe against the truth",
        "A simulated disc of radius 15 mm with 16 fibres and 1% noise. In a target of radius "
        "2.5 mm, dye is exchanged three times as fast. The readings are in study.npz.",
        draw_pictures(
            [Picture(name, x.T, truth) for name, x in ({"truth": truth} | found).items()]
        ),
        [["Method", "CNR", "Target mean over the truth"], *rows],
    )
    _finish(job, "Fluorescence tomography of a simulated disc", maps, study.time_s, section)
