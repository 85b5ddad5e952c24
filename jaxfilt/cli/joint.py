"""`jaxfilt joint`."""

from typing import Annotated, Any

from typer import Option

from jaxfilt.cli.job import Out, Overwrite, start_job
from jaxfilt.cli.pet import Mu, Numbers, Samples, Study, finish_pet, parse_numbers, unknown_in
from jaxfilt.emission import reconstruct_joint
from jaxfilt.emission.joint.reconstruct import METHODS
from jaxfilt.io.blame import blame
from jaxfilt.io.emission import read_pet


def joint(
    study: Study,
    method: Annotated[str, Option(metavar="NAME", help=f"{', '.join(METHODS)}.")] = "ekf",
    paper: Annotated[bool, Option("--paper", help="The dense filter of Liu et al.")] = False,
    samples: Samples = None,
    faulty_bins: Numbers = None,
    faulty_views: Numbers = None,
    iterations: Annotated[
        int | None, Option(metavar="N", help="Of mlaa, or of the paper's filter.")
    ] = None,
    subsets: Annotated[int | None, Option(metavar="N", help="Of mlaa.")] = None,
    fwhm: Annotated[float | None, Option(metavar="MM", help="Of a filter after mlaa.")] = None,
    mu: Mu = None,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Estimate activity and attenuation from PET emission data alone."""
    bins = parse_numbers(faulty_bins, "--faulty-bins")
    views = parse_numbers(faulty_views, "--faulty-views")
    options: dict[str, Any] = {"method": method, "paper": paper, "samples": samples}
    options |= {"iterations": iterations, "subsets": subsets, "fwhm_mm": fwhm}
    arguments = {"study": study, "mu": mu, "faulty_bins": bins, "faulty_views": views}
    with start_job("joint", arguments | options, out, overwrite) as job:
        with job.timed("read"):
            source = read_pet(study, mu)
        unknown = unknown_in(source, source.study.background is None, bins, views)
        with job.timed("reconstruct"), job.progress("Reconstructing") as progress, blame(study):
            result = reconstruct_joint(source.study, unknown=unknown, progress=progress, **options)
        finish_pet(job, f"{method} activity and attenuation of {study.name}", result, source)
