"""`jaxfilt kinetics`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

from jaxfilt.cli.job import Job, Out, Overwrite, start_job
from jaxfilt.core.status import Status
from jaxfilt.errors import InputError
from jaxfilt.io.blame import blame
from jaxfilt.io.blood import read_input_function
from jaxfilt.io.images import read_mask
from jaxfilt.io.kinetics import CurveFile, read_curves, write_fit
from jaxfilt.io.tuned import load_tuned
from jaxfilt.kinetics import KineticFit, fit
from jaxfilt.kinetics.catalogue import MODELS
from jaxfilt.kinetics.checks import METHODS
from jaxfilt.report.page import Section


def finish_fit(
    job: Job, title: str, result: KineticFit, source: CurveFile, first: tuple[Section, ...] = ()
) -> None:
    from jaxfilt.report.kinetics import fit_sections

    with job.timed("write"):
        write_fit(job.stage, result, source)
    with job.timed("report"):
        affine = source.space.affine if source.space else None
        sections = fit_sections(
            result, np.asarray(source.data), source.frames, source.names, affine
        )
    counts = np.bincount(result.status.ravel("K"), minlength=len(Status))
    stated = {"curve_unit": source.unit, "injection_s": source.injection_s}
    record = {
        "settings": result.settings
        | {"timing": source.timing}
        | {k: x for k, x in stated.items() if x},
        "units": result.units,
        "status_counts": {status.name: int(counts[status]) for status in Status},
        "frames": {name: getattr(source.frames, name).tolist() for name in vars(source.frames)},
    }
    print(f"Fitted {counts[Status.OK]:,} of {counts.sum() - counts[Status.MASKED]:,} curves.")
    for status in list(Status)[2:]:
        if counts[status]:
            print(f"  {counts[status]:,} with status {status:d}: {status.message}")
    job.finish(title, [*first, *sections], record)


def kinetics(
    curves: Annotated[
        Path, Argument(help="A 4-D NIfTI or .npy, a DICOM series, or a table of curves.")
    ],
    model: Annotated[
        str, Option(metavar="NAME", help=f"{', '.join(MODELS)}, or package.module:Name.")
    ],
    input: Annotated[
        list[Path] | None,
        Option(
            metavar="FILE",
            help="Table of time, plasma and optionally blood. A second may be an autosampler's.",
        ),
    ] = None,
    times: Annotated[
        Path | None,
        Option(metavar="FILE", help="Table of time, or of frame_start and frame_duration."),
    ] = None,
    dt: Annotated[
        float | None, Option(metavar="SECONDS", help="Frames are at 0, dt, 2 dt, ...")
    ] = None,
    mask: Annotated[
        Path | None, Option(metavar="FILE", help="Image that is nonzero where to fit.")
    ] = None,
    method: Annotated[
        str | None,
        Option(metavar="NAME", help=f"{', '.join(METHODS)}. The first, or ukf with --paper."),
    ] = None,
    paper: Annotated[
        bool, Option("--paper", help="The six-state model and settings of Cheng et al.")
    ] = False,
    fit_delay: Annotated[
        bool, Option("--fit-delay", help="Fit how long each curve lags the input.")
    ] = False,
    max_delay: Annotated[
        float, Option(metavar="SECONDS", help="The largest delay, in either direction.")
    ] = 60.0,
    starts: Annotated[
        int | None,
        Option(metavar="N", help="Start values for each curve, 1 to 8. A pilot fit decides."),
    ] = None,
    tune: Annotated[
        bool, Option("--tune", help="Learn the noise and a population prior from the study.")
    ] = False,
    tuned: Annotated[
        Path | None, Option(metavar="FILE", help="Use the tuned.json of an earlier --tune.")
    ] = None,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Fit a compartment model to every voxel or curve."""
    if tune and tuned:
        raise InputError("--tune learns settings and --tuned loads them. Give one of the two.")
    if ":" in model:
        sys.path.append(str(Path.cwd()))  # last, so that no file there can shadow a library
    first, second, *_ = [*(input or []), None, None]
    files = {"curves": curves, "input": first, "times": times, "mask": mask, "tuned": tuned}
    files |= {"second_input": second} if second else {}
    options: dict[str, Any] = {"method": method, "paper": paper, "starts": starts}
    options |= {"fit_delay": fit_delay, "max_delay": max_delay, "tune": tune}
    with start_job("kinetics", files | {"model": model, "dt": dt} | options, out, overwrite) as job:
        with job.timed("read"), blame(mask or curves):
            options["tune"] = load_tuned(tuned) if tuned else tune
            source = read_curves(curves, times, dt)
            supply = (
                read_input_function(*input, unit=source.unit, injection_s=source.injection_s)
                if input
                else None
            )
            if mask and source.names is not None:
                raise InputError("A mask applies to an image, not to a table. Leave out --mask.")
            inside = read_mask(mask, source.data.shape[:-1], source.space) if mask else None
        with (
            job.timed("fit"),
            job.progress("Fitting") as progress,
            blame(curves, input=first, mask=mask, frames=times, tune=tuned),
        ):
            result = fit(
                np.asarray(source.data),
                model,
                source.frames,
                supply,
                mask=inside,
                progress=progress,
                **options,
            )
        finish_fit(job, f"{model} fit of {curves.name}", result, source)
