"""Runs a command on each of several studies, in one process that compiles once."""

import functools
import importlib
import os
import re
import sys
from pathlib import Path

from jaxfilt.cli.commands import Request
from jaxfilt.cli.job import Job, run_job
from jaxfilt.errors import InputError
from jaxfilt.io.results.folder import default_folder
from jaxfilt.runtime.hosts import joined_processes


def _stem(path: Path) -> str:
    name = Path(os.path.abspath(path)).name  # noqa: PTH100 (a link keeps its own name)
    return name if path.is_dir() else re.sub(r"(?<=.)\.\w+(\.gz)?$", "", name)


def _subfolders(studies: list[Path]) -> list[Path]:
    """Named after the files and, where those names repeat, after the folders that they are in."""
    names = [Path(_stem(x)) for x in studies]
    if len({str(x).lower() for x in names}) < len(names):
        parents = [Path(os.path.abspath(x)).parent for x in studies]  # noqa: PTH100
        common = os.path.commonpath(parents)
        names = [x.relative_to(common) / name for x, name in zip(parents, names, strict=True)]
    for k, name in enumerate(lowered := [str(x).lower() for x in names]):
        if name in lowered[:k]:
            raise InputError(
                f"{studies[lowered.index(name)]} and {studies[k]} would share a folder for their "
                "results. Name each study once, or rename one."
            )
    return names


def _filled_in(path: Path | None, study: Path) -> Path | None:
    if path is None or path.exists():
        return path
    fields = {"{study}": _stem(study), "{folder}": str(study.parent)}
    return Path(re.sub("|".join(map(re.escape, fields)), lambda x: fields[x[0]], str(path)))


def run_studies(request: Request) -> None:
    """Calls the command's `run_study(job, options, **files)`, which may change its `options`."""
    command, studies, files, options, out, overwrite = request
    run_study = importlib.import_module(f"jaxfilt.cli.{command}").run_study

    def work(job: Job, /, **own: Path | None) -> None:
        run_study(job, dict(options), **own)

    if not studies:
        return run_job(command, options, out, overwrite, work)
    [(key, paths)] = studies.items()

    def run(study: Path, folder: Path | None) -> None:
        own = {key: study} | {name: _filled_in(x, study) for name, x in files.items()}
        work_on = functools.partial(work, **own)
        run_job(command, own | options, folder, overwrite, work_on, len(paths) > 1)

    if len(paths) == 1:
        return run(paths[0], out)
    failed = 0
    for study, name in zip(paths, _subfolders(paths), strict=True):
        try:
            run(study, (out or default_folder(command)) / name)
        except InputError as error:
            # The rest of the process group may not have met it, and would wait forever.
            if joined_processes().size > 1:
                raise
            whose = "" if str(error).startswith(f"{study}:") else f" for {study}"
            print(f"Error{whose}: {error}", file=sys.stderr)
            failed += 1
    if failed:
        raise InputError(
            f"{failed} of {len(paths)} studies failed. Running it again skips the others."
        )
