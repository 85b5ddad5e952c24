"""What `--tune` gains in noise, and what it costs a small, unusual lesion.

python -m experiments.population_prior
"""

import numpy as np

import jaxfilt
from experiments.benchmarks.measuring import print_row
from experiments.benchmarks.studies import ICG_TIMES
from jaxfilt.kinetics import fit, simulate

VOXELS = 40_000


def curves_at(contrast: np.ndarray, decibels: float) -> np.ndarray:
    rates = {"Kep": 0.001 * contrast, "Kpe": 0.003 * contrast, "Kp": 0.025, "C0": 1.0}
    clean = simulate("icg", rates, ICG_TIMES)
    return clean * np.random.default_rng(0).normal(1, 10 ** (-decibels / 20), clean.shape)


def gain() -> None:
    print_row("Noise", "Median Kpe error", "With `--tune`", header=True)
    contrast = np.arange(VOXELS) % 4 + 1.0
    for decibels in (40, 20, 10):
        fits = (fit(curves_at(contrast, decibels), "icg", ICG_TIMES, tune=x) for x in (False, True))
        errors = (np.nanmedian(np.abs(x.values["Kpe"] / (0.003 * contrast) - 1)) for x in fits)
        print_row(f"{decibels} dB", *(f"{error:.1%}" for error in errors))


def lesion() -> None:
    columns = ("Noise", "Lesion's share", "Contrast", "With `--tune`")
    print_row(*columns, "Its 95% intervals hold the truth", "With `--tune`", header=True)
    for decibels in (40, 20, 10):
        for share in (0.002, 0.05):
            inside = np.random.default_rng(1).permutation(VOXELS) < share * VOXELS
            contrast = np.where(inside, 4, np.random.default_rng(2).lognormal(0, 0.1, VOXELS))
            curves = curves_at(contrast, decibels)
            fits = [fit(curves, "icg", ICG_TIMES, tune=tune) for tune in (False, True)]
            kpe = [(x.values["Kpe"][inside], x.sd["Kpe"][inside]) for x in fits]
            print_row(
                f"{decibels} dB",
                f"{share:.1%}",
                *(f"{np.nanmedian(values) / 0.003:.1f}" for values, _ in kpe),
                *(f"{np.mean(np.abs(values - 0.012) < 1.96 * sd):.0%}" for values, sd in kpe),
            )


if __name__ == "__main__":
    jaxfilt.configure_cpu()
    gain()
    lesion()
