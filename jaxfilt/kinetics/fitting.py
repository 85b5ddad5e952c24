"""The public fit: checks its arguments, runs the study and names the results."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxfilt.core.blocks import block_for, one_blas_thread
from jaxfilt.core.status import Status
from jaxfilt.core.tuning import Stop, Tuned
from jaxfilt.errors import InputError, warn
from jaxfilt.kinetics.acquisition import Frames, InputFunction
from jaxfilt.kinetics.catalogue import ModelChoice, find_model, model_name, reported_units
from jaxfilt.kinetics.checks import (
    as_curves,
    check_coverage,
    check_curves,
    check_mask,
    check_settings,
    check_values,
    voxel_shape,
)
from jaxfilt.kinetics.coordinates import weak_prior
from jaxfilt.kinetics.curves import Curves
from jaxfilt.kinetics.dynamics import Dynamics
from jaxfilt.kinetics.methods import Method, Plan
from jaxfilt.kinetics.paper import frame_interval
from jaxfilt.kinetics.pilot import PILOT_VOXELS
from jaxfilt.kinetics.plausibility import check_times
from jaxfilt.kinetics.schedule import float_type, make_schedule
from jaxfilt.kinetics.simulation import model_curves
from jaxfilt.kinetics.solver import Solver
from jaxfilt.kinetics.starts import MOST_STARTS
from jaxfilt.kinetics.study import Progress, Study

_MANY_VOXELS = 100_000  # enough parts to keep the threads busy
_FEW_VOXELS = 20_000  # so few that compiling takes longer than twice the steps would


@dataclass(frozen=True, eq=False)
class KineticFit:
    """Maps in the shape of the curves without their time axis. Failed voxels are NaN.

    Attributes:
        values: Parameters and derived quantities, by name.
        sd: Their standard deviations.
        units: Their units.
        status: A `Status` for each voxel; 0 is good.
        settings: What was used, including what was learned from the data.
        tuned: With `tune`, what was learned, to save or to use for another study.
    """

    values: dict[str, Float[np.ndarray, "*voxels"]]
    sd: dict[str, Float[np.ndarray, "*voxels"]]
    units: dict[str, str]
    status: Int[np.ndarray, "*voxels"]
    settings: dict[str, Any]
    tuned: Tuned | None
    _dynamics: Dynamics = field(repr=False)

    def fitted_curves(self, index: Any = ...) -> Float[np.ndarray, "*chosen frames"]:
        """The model's curves for all voxels, or for those that a NumPy index picks."""
        values = np.stack([self.values[name][index] for name in self._dynamics.names], axis=-1)
        return model_curves(self._dynamics, values)


def fit(
    curves: ArrayLike,
    model: ModelChoice,
    frames: Frames | ArrayLike,
    input: InputFunction | None = None,
    *,
    mask: ArrayLike | None = None,
    method: str | None = None,
    paper: bool = False,
    fit_delay: bool = False,
    max_delay: float = 60.0,
    starts: int | None = None,
    tune: bool | Tuned = False,
    progress: Progress | None = None,
) -> KineticFit:
    """Fit a compartment model to every curve.

    Args:
        curves: Any shape, with time last. NaN marks a missing frame.
        model: A name such as `2tcm`, your own `CompartmentModel`, or its `package.module:Name`.
        frames: The timing, or just the sample times in seconds.
        input: The arterial input function.
        mask: Nonzero where curves are to be fitted.
        method: `iterated` (the default), `aekf1`, `aekf2` or `ukf` (the default with `paper`).
        paper: Use the six-state model and the settings of Cheng et al.
        fit_delay: Also fit how many seconds each curve lags the input.
        max_delay: The delay stays within this many seconds of zero.
        starts: Start values to try for each curve, 1 to 8. By default a pilot fit decides.
        tune: Learn the noise and a population prior from the study (with `paper`: Q, Z and R).
            Or the `tuned` of another fit, to use that.
        progress: Called with the number of curves done and their total.

    Raises:
        InputError: The arguments do not fit together. A bad curve only gets a status.
    """
    method = method or ("ukf" if paper else "iterated")
    compartments, model = find_model(model, input is not None), model_name(model)
    check_settings(
        model, input is not None, method, paper, max_delay if fit_delay else None, starts
    )
    frames = frames if isinstance(frames, Frames) else Frames(frames)
    inside = check_mask(mask, voxel_shape(curves, frames))
    least = len(compartments.parameters) + fit_delay + 1
    if (used := np.count_nonzero(frames.weight)) < least:
        raise InputError(f"Fitting {model} takes at least {least} frames, but there are {used}.")
    if input is not None:
        check_coverage(input, frames)
    check_times(compartments, frames)
    if paper:  # its time zero is the first frame
        frames = Frames(np.arange(len(frames)) * frame_interval(frames), weight=frames.weight)
    max_delay = max_delay if fit_delay else 0.0
    count = int(np.count_nonzero(inside))
    sizes = 1 if count < _FEW_VOXELS else 8
    dynamics = Dynamics(compartments, make_schedule(frames, input, max_delay, sizes))

    units = reported_units(compartments, fit_delay)
    settings = {"model": model, "method": method, "paper": paper, "fit_delay": fit_delay}
    settings |= {"max_delay": max_delay, "precision": float_type().name, "tuned": bool(tune)}
    progress, plan = progress or (lambda done, total: None), Plan(None, 1, {}, None)
    with one_blas_thread():  # the voxels are already spread over threads
        prior, block = (
            weak_prior(dynamics, frames),
            block_for(count * MOST_STARTS, count > _MANY_VOXELS),
        )
        chosen = Method(method, paper, Solver(dynamics, prior, block), frames)
        source = Curves(as_curves(curves, frames), frames.weight > 0, least)
        study = Study(source, chosen.library.result(), source.flatten(inside))
        if len(study.examples):
            check_curves(dynamics, prior, frames, input, study.sample(PILOT_VOXELS))
            progress(0, study.count)
            plan = chosen.plan(
                study, model, starts, tune if isinstance(tune, Tuned) else bool(tune)
            )
        quantities, status = study.run(plan.fit, plan.at_once, len(units), progress)

    settings, tuned = settings | plan.settings, plan.tuned
    values, sd = (dict(zip(units, map(source.unflatten, rows), strict=True)) for rows in quantities)
    result = KineticFit(values, sd, units, source.unflatten(status), settings, tuned, dynamics)
    if tuned and tuned.stop != Stop.FINISHED:
        warn(f"Tuning did not finish. {tuned.stop.message}")
    check_values(dynamics, values, result.status == Status.OK)
    return result
