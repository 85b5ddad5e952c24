"""What `--tune` learns about a study, and its form in a file."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfilt.core.tuning import Stop, Tuned
from jaxfilt.errors import InputError
from jaxfilt.kinetics.coordinates import to_values
from jaxfilt.kinetics.dynamics import Dynamics
from jaxfilt.kinetics.noise import TERMS, NoiseShape


class Population(NamedTuple):
    """A prior on the coordinates in `shared_coordinates`, and the noise."""

    mean: Float[np.ndarray, " shared"]
    covariance: Float[np.ndarray, "shared shared"]
    noise: NoiseShape
    # What a whole study adds to each compartment, as seen in the curve, in variances of its peak.
    process_noise: float


def shared_coordinates(dynamics: Dynamics) -> Bool[np.ndarray, " p"]:
    """Not the delay, which belongs to a scan, nor an amplitude in the unit of the data."""
    model = dynamics.model
    shared = [model.needs_input or x.fraction or not x.scales_curve for x in model.parameters]
    return np.array(shared + [False] * bool(dynamics.schedule.max_delay))


def _shared_names(dynamics: Dynamics) -> list[str]:
    return np.array(dynamics.names)[shared_coordinates(dynamics)].tolist()


def describe(population: Population, dynamics: Dynamics) -> dict[str, list[float]]:
    """Each shared parameter's median, and the range that holds 95% of its prior."""
    shared, reach = shared_coordinates(dynamics), 1.96 * np.sqrt(np.diag(population.covariance))
    coordinates = np.zeros((3, len(shared)))
    coordinates[:, shared] = population.mean + np.outer([0, -1, 1], reach)
    values = to_values(dynamics, coordinates)[:, shared].T.tolist()
    return dict(zip(_shared_names(dynamics), values, strict=True))


def checked_values(
    tuned: Tuned, purpose: str, shapes: dict[str, tuple[int, ...]]
) -> list[np.ndarray]:
    if tuned.purpose != purpose:
        raise InputError(
            f"These settings were tuned for {tuned.purpose or 'something else'}, and not for "
            f"{purpose}. Tune again.",
            "tune",
        )
    if {name: value.shape for name, value in tuned.values.items()} != shapes:
        raise InputError(f"The tuned values must have the shapes {shapes}. Tune again.", "tune")
    return [np.asarray(tuned.values[name], float) for name in shapes]


def _purpose(model: str, dynamics: Dynamics) -> str:
    return f"kinetics {model} ({', '.join(_shared_names(dynamics))})"


def as_tuned(
    population: Population, model: str, dynamics: Dynamics, history: np.ndarray, stop: Stop
) -> Tuned:
    values = {
        "mean": population.mean,
        "covariance": population.covariance,
        "noise_shares": population.noise.shares,
        "process_noise": np.array(population.process_noise),
    }
    return Tuned(values, history, stop, purpose=_purpose(model, dynamics))


def from_tuned(tuned: Tuned, model: str, dynamics: Dynamics, typical_peak: float) -> Population:
    """The noise's shares refer to each study's own typical peak, so its unit does not matter."""
    size = (len(_shared_names(dynamics)),)
    shapes = {"mean": size, "covariance": 2 * size, "noise_shares": (len(TERMS),)}
    mean, covariance, shares, process = checked_values(
        tuned, _purpose(model, dynamics), shapes | {"process_noise": ()}
    )
    definite = np.allclose(covariance, covariance.T) and np.linalg.eigvalsh(covariance)[0] > 0
    if not definite or min(*shares, process) < 0 or not shares.any():
        raise InputError("The tuned variances must be positive. Tune again.", "tune")
    if not dynamics.schedule.averaged:  # every frame has the typical duration
        shares = np.array([shares[0] + shares[3], shares[1] + shares[4], shares[2], 0, 0])
    noise = NoiseShape(shares / shares.sum(), typical_peak)
    return Population(mean, covariance, noise, float(process))
