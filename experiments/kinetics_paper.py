"""Every estimator on the simulated voxels of Cheng et al., beside weighted least squares.

python -m experiments.kinetics_paper
"""

import numpy as np
from scipy.optimize import least_squares

import jaxfilt
from experiments.benchmarks.measuring import print_row
from experiments.benchmarks.scipy_fit import icg
from experiments.benchmarks.studies import ICG_TIMES
from jaxfilt.kinetics import fit, simulate

# Mostly background, as in an image, then lesions.
CONTRAST = np.repeat([1.0, 2, 3, 4], [3000, 300, 300, 300])
TRUTH = {"Kep": 0.001 * CONTRAST, "Kpe": 0.003 * CONTRAST, "Kp": 0.025, "C0": 1.0}


def print_scores(label: str, values: dict[str, np.ndarray]) -> None:
    lesion, background = values["Kpe"][CONTRAST == 4], values["Kpe"][CONTRAST == 1]
    share = len(lesion) / (len(lesion) + len(background))
    noise = np.sqrt(share * np.nanvar(lesion) + (1 - share) * np.nanvar(background))
    errors = [np.abs(values[name] / TRUTH[name] - 1)[CONTRAST > 1] for name in ("Kep", "Kpe")]
    print_row(
        label,
        *(f"{np.nanmedian(error):.1%}" for error in errors),
        f"{abs(np.nanmean(lesion) - np.nanmean(background)) / noise:.0f}",
        f"{np.nanmax(lesion) / 0.012:.2f}",
    )


def main() -> None:
    jaxfilt.configure_cpu()
    clean = simulate("icg", TRUTH, ICG_TIMES).astype(float)
    curves = clean * np.random.default_rng(0).normal(1, 0.01, clean.shape)
    print_row("Estimator", "Kep error", "Kpe error", "CNR", "QR", header=True)
    for paper in (True, False):
        for method in ("aekf1", "aekf2", "ukf", "iterated")[: 4 - paper]:
            result = fit(curves, "icg", ICG_TIMES, method=method, paper=paper)
            print_scores(f"`{'--paper ' * paper}--method {method}`", result.values)
    start = np.log([0.001, 0.003, 0.025, 1])
    found = [
        least_squares(lambda x, y=y, sd=sd: (icg(x)[0] - y) / sd, start, method="lm").x
        for y, sd in zip(curves, 0.01 * clean, strict=True)
    ]
    print_scores("SciPy, with the true weights", dict(zip(TRUTH, np.exp(found).T, strict=True)))


if __name__ == "__main__":
    main()
