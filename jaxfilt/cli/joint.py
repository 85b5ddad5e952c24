"""`jaxfilt joint`."""

from pathlib import Path
from typing import Any

from jaxfilt.cli.job import Job
from jaxfilt.cli.pet import finish_pet, unknown_in
from jaxfilt.emission import reconstruct_joint
from jaxfilt.io.emission import read_pet
from jaxfilt.io.error_context import error_context


def run_study(job: Job, options: dict[str, Any], study: Path, mu: Path | None) -> None:
    with job.timed("read"):
        job.depends_on(source := read_pet(study, mu, job.executor))
    unknown = unknown_in(source, source.study.background is None, options)
    with job.timed("reconstruct"), job.progress("Reconstructing") as progress, error_context(study):
        result = reconstruct_joint(
            source.study, unknown=unknown, progress=progress, executor=job.executor, **options
        )
    finish_pet(job, f"{options['method']} activity and attenuation of {study.name}", result, source)
