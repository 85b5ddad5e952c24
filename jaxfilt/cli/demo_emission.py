"""The demos of emission tomography."""

import numpy as np

from jaxfilt.cli.job import Job
from jaxfilt.cli.pet import finish_pet
from jaxfilt.cli.spect import finish_spect
from jaxfilt.emission import reconstruct_joint, reconstruct_pet, reconstruct_spect
from jaxfilt.io.emission import read_pet, read_spect, write_study
from jaxfilt.metrics import relative_error, tau
from jaxfilt.phantoms.pet import joint_phantom, pet_phantom
from jaxfilt.phantoms.spect import annulus
from jaxfilt.report.figures import Lines, Picture, draw_lines, draw_pictures
from jaxfilt.report.page import Section


def _against_truth(
    title: str, text: str, truth: np.ndarray, found: dict[str, np.ndarray]
) -> Section:

    errors = {name: f"{relative_error(image, truth):.3f}" for name, image in found.items()}
    print(f"{title}, relative error:", "; ".join(map(" ".join, errors.items())))
    pictures = [Picture(name, image, truth) for name, image in ({"truth": truth} | found).items()]
    table = [("Method", "Relative error"), *errors.items()]
    return Section(f"{title} against the truth", text, draw_pictures(pictures), table)


def pet(job: Job) -> None:
    with job.timed("simulate"):
        phantom, file = pet_phantom("brain"), job.stage / "study.npz"
        write_study(
            file, phantom.geometry, counts=phantom.counts, mu_per_cm=phantom.maps["mu_per_cm"]
        )
        source = read_pet(file)
    with job.timed("reconstruct"), job.progress("Reconstructing") as progress:
        result = reconstruct_pet(source.study, progress=progress)
    with job.timed("baselines"):
        found = {"umv": result.activity}
        found["mlem"] = reconstruct_pet(source.study, "mlem", unknown=[]).activity
        told = phantom.study("mu_per_cm", "background")
        found["mlem, given the background"] = reconstruct_pet(told, "mlem").activity
    text = (
        "A simulated brain with a tumour: 200,000 counts, with a background of 20% that the filter "
        "is not given. MLEM chose its iterations and filter from the counts, which are in "
        "study.npz."
    )
    truth = _against_truth("Activity", text, phantom.activity, found)
    finish_pet(job, "PET reconstruction of a simulated brain", result, source, (truth,))


def joint(job: Job) -> None:
    with job.timed("simulate"):
        phantom, file = joint_phantom("thorax"), job.stage / "study.npz"
        known = {"mu_per_cm": phantom.maps["rough"], "background": phantom.maps["background"]}
        write_study(file, phantom.geometry, counts=phantom.counts, **known)
        source = read_pet(file)
    with job.timed("reconstruct"), job.progress("Reconstructing") as progress:
        result = reconstruct_joint(source.study, progress=progress)
    with job.timed("baselines"):
        found = {"ekf": result, "mlaa": reconstruct_joint(source.study, "mlaa")}
    text = (
        "A simulated thorax in the setting of Liu et al.: 20 million counts, randoms subtracted, "
        "and no time of flight. Both methods start from a body of water. The data are in study.npz."
    )
    activity = {name: x.activity for name, x in found.items()}
    mu = {name: np.asarray(x.mu_per_cm) for name, x in found.items()} | {
        "start": known["mu_per_cm"]
    }
    truth = (
        _against_truth("Activity", text, phantom.activity, activity),
        _against_truth("Attenuation", "In 1/cm.", phantom.maps["mu_per_cm"], mu),
    )
    finish_pet(job, "Activity and attenuation of a simulated thorax", result, source, truth)


def spect(job: Job) -> None:

    with job.timed("simulate"):
        phantom, file = annulus(), job.stage / "study.npz"
        known = {"mu_per_cm": phantom.mu_per_cm, "support": phantom.labels > 0}
        write_study(file, phantom.geometry, counts=phantom.counts, **known)
        np.save(job.stage / "labels.npy", phantom.labels)
        source = read_spect(file)
    with job.timed("reconstruct"), job.progress("Reconstructing") as progress:
        result = reconstruct_spect(source.study, progress=progress)
    with job.timed("baselines"):
        paper = reconstruct_spect(source.study, paper=True)
    found = {"smoother": result.activity, "the paper's EM filter": paper.activity}
    errors = {name: f"{tau(x, phantom.activity).mean():.3f}" for name, x in found.items()}
    print("Mean relative error of a frame:", "; ".join(map(" ".join, errors.items())))
    everything, frames = {"truth": phantom.activity} | found, np.arange(len(phantom.activity))
    plots = [
        Lines(
            region,
            frames,
            {name: x[:, phantom.labels == k + 1].mean(1) for name, x in everything.items()},
        )
        for k, region in enumerate(phantom.names)
    ]
    text = (
        "A simulated annulus whose four arcs fill and empty at their own pace, seen by three heads "
        "in 40 frames. Both methods work by pixel. The data are in study.npz, and the regions that "
        "these curves are means of in labels.npy."
    )
    table = [("Method", "Mean relative error of a frame"), *errors.items()]
    truth = Section("Against the truth", text, draw_lines(plots, "frame"), table)
    finish_spect(job, "Dynamic SPECT of a simulated annulus", result, source, (truth,))
