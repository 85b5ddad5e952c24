"""How wide a prior each form of the Kalman smoother takes in float32, against float64."""

import jax
import numpy as np

from jaxfilt import Gaussian, LinearModel, configure_cpu
from jaxfilt.filters import KalmanFilter, run_smoother

FORMS = {"covariance": KalmanFilter(), "square root": KalmanFilter(square_root=True)}
POWERS = (4, 6, 8, 10, 11, 12, 13, 14, 16)
FRAMES = 30


def systems(random: np.random.Generator) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """F, the diagonal of Q, and H, for five states and one measurement."""
    seasonal = np.zeros((5, 5))  # a trend, and four seasons
    seasonal[0, :2], seasonal[1, 1], seasonal[2, 2:], seasonal[3, 2], seasonal[4, 3] = (
        1,
        1,
        -1,
        1,
        1,
    )
    rotation = np.linalg.qr(random.normal(size=(5, 5)))[0]
    decaying = rotation @ np.diag([1, 0.9, 0.6, 0.3, 0.1]) @ rotation.T
    bodies = np.eye(5)  # two of them, of which only the sum is seen
    bodies[0, 1], bodies[1, 2], bodies[3, 4], bodies[0, 2] = 0.01, 0.01, 0.01, 5e-5
    return [
        (seasonal, np.array([2.5, 0.05, 0.1, 0, 0]), np.array([[1.0, 0, 1, 0, 0]])),
        (seasonal, np.zeros(5), np.array([[1.0, 0, 1, 0, 0]])),
        (0.98 * rotation, np.full(5, 0.1), random.normal(size=(1, 5))),
        (decaying, np.zeros(5), random.normal(size=(1, 5))),
        (bodies, np.array([0, 0, 0.1, 0, 0.1]), np.array([[1.0, 0, 0, 1, 0]])),
    ]


def errors(filter: KalmanFilter, model: LinearModel, series: np.ndarray) -> list[float]:
    """The largest of the means, in sds, and of the variances, as shares. NaN if flagged."""
    found = jax.device_get(run_smoother(filter, model, series))
    if found.status:
        return [np.nan, np.nan]
    with jax.enable_x64():
        right = jax.device_get(run_smoother(FORMS["square root"], model, series).history)
    own, variances = (np.einsum("tii->ti", x.covariance) for x in (found.history, right))
    shifts = np.abs(found.history.mean - right.mean) / np.sqrt(variances)
    return [shifts.max(), np.abs(own / variances - 1).max()]


def main() -> None:
    configure_cpu()
    random, problems = np.random.default_rng(0), []
    for F, q, H in systems(random):
        state, series = random.normal(0, 10, 5), []
        for _ in range(FRAMES):
            state = F @ state + random.normal(0, np.sqrt(q))
            series.append(random.normal(H @ state))
        problems.append(((F, np.diag(q), H, np.eye(1)), np.array(series)))
    print(
        "| Prior variance / R | Form | Flagged | Means, in sds | Variances |\n" + "|---" * 5 + "|"
    )
    for power in POWERS:
        prior = Gaussian(np.zeros(5), 10.0**power * np.eye(5))
        for name, filter in FORMS.items():
            found = np.array([errors(filter, LinearModel(prior, *x), y) for x, y in problems])
            flagged, (mean, variance) = np.isnan(found[:, 0]).sum(), np.fmax.reduce(found)
            print(f"| 1e{power} | {name} | {flagged} of 5 | {mean:.0e} | {variance:.0e} |")


if __name__ == "__main__":
    main()
