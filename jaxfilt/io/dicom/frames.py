"""When the frames of a dynamic DICOM series were taken."""

import numpy as np
from jaxtyping import Float

from jaxfilt.errors import InputError, warn
from jaxfilt.io.dicom.clock import acquired, after_trigger, loop_times, nearest, stamp
from jaxfilt.io.dicom.planes import Plane, Tags, column
from jaxfilt.kinetics import Frames

Stacks = list[list[Plane]]  # by frame, then by slice
Times = Float[np.ndarray, " frames"]
_ROUNDING = 1.0  # seconds, as clocks are often written without their fractions
_REMEDY = "Give --times FILE or --dt SECONDS."


def clocks(planes: list[Plane]) -> dict[str, Float[np.ndarray, " planes"]]:
    """In seconds, from the most trusted on. GE's MR times its frames by the last alone."""
    return {
        "acquisition": acquired(planes),
        "reference": column(planes, "FrameReferenceTime") / 1000,
        "trigger": after_trigger(planes),
    }


def _rises(times: Times) -> bool:
    return bool(np.all(np.diff(times) > 0))


def _starts_from_reference(reference: Times, duration: Times, lead: float) -> Times:
    """Makers put FrameReferenceTime at a frame's start or near its middle, without saying which.

    `lead` is from SeriesTime to the one acquisition time of all frames, or NaN.
    """
    slack = _ROUNDING / 2 + 0.02 * duration[1:]
    fitting = {
        place: start
        for place, start in (("start", reference), ("middle", reference - duration / 2))
        if start[0] > -_ROUNDING / 2 and np.all(np.abs(np.diff(start) - duration[:-1]) < slack)
    }
    if len(fitting) > 1:
        fitting = {place: x for place, x in fitting.items() if abs(x[0] - lead) < _ROUNDING / 2}
    if len(fitting) != 1:
        raise InputError(
            "Only FrameReferenceTime times its frames, and that could be their start or their "
            "middle. Give --times FILE with frame_start and frame_duration."
        )
    place, start = fitting.popitem()
    warn(
        f"Only FrameReferenceTime times the frames. It is taken as their {place}, which alone "
        "agrees with their durations and the start of the scan."
    )
    return max(start[0], 0) + np.cumsum(duration) - duration


def tracer(plane: Plane) -> Tags:
    return next(iter(plane.items("RadiopharmaceuticalInformationSequence")), Tags(plane.path, {}))


def injection(plane: Plane) -> float:
    """Its time of day, or NaN."""
    return stamp(tracer(plane), "RadiopharmaceuticalStart")[1]


def duration_of(plane: Plane) -> float:
    """In seconds, or NaN."""
    return plane.number("FrameAcquisitionDuration", plane.number("ActualFrameDuration")) / 1000


def _scan_start(plane: Plane, first: float, reference: float, duration: float) -> float:
    """SeriesTime, unless a workstation has set that anew; then the first frame's start."""
    series = stamp(plane, "Series")[1]
    lead = float(nearest(first - series))
    agrees = lead - _ROUNDING <= reference <= lead + duration + _ROUNDING
    is_injection = abs(nearest(injection(plane) - series)) <= _ROUNDING
    return first - lead if lead > 0 and (agrees or is_injection) else first


def _pet_frames(plane: Plane, start: Times, reference: Times, duration: Times) -> Frames:
    if _rises(start):
        zero = _scan_start(plane, start[0], reference[0], duration[0])
        start = start - zero
    else:
        zero = stamp(plane, "Series")[1]
        start = _starts_from_reference(reference, duration, float(nearest(start[0] - zero)))
    if abs(late := float(nearest(injection(plane) - zero))) > _ROUNDING:
        warn(
            f"Time zero is the start of the scan, and the header has the injection {abs(late):g} s "
            f"{'later' if late > 0 else 'earlier'}. If the input function counts from the "
            "injection, give the frames on that clock with --times."
        )
    room = np.append(np.diff(start), np.inf)
    return Frames(
        start, np.where(duration - room <= _ROUNDING, np.minimum(duration, room), duration)
    )


def series_frames(stacks: Stacks) -> Frames:
    """PET frames have a duration. Any others are instants, from zero at the first."""
    planes, first = [plane for stack in stacks for plane in stack], stacks[0][0]
    of_slices = {name: x.reshape(len(stacks), -1) for name, x in clocks(planes).items()}
    times = {name: np.median(x, axis=1) for name, x in of_slices.items()}
    if first.text("Modality") != "PT":
        loop = [loop_times(first, len(stacks))] if planes[-1].path == first.path else []
        for found in filter(_rises, [*times.values(), *loop]):
            return Frames(np.round(found - found[0], 6))
    elif _rises(times["acquisition"]) or _rises(times["reference"]):
        duration = np.median([list(map(duration_of, stack)) for stack in stacks], axis=1)
        if not np.all(duration > 0):
            raise InputError(f"It does not say how long its frames last. {_REMEDY}")
        if (spread := np.ptp(of_slices["acquisition"], axis=1).max()) > _ROUNDING:
            warn(
                f"Slices of one frame were taken up to {spread:g} s apart, as with several bed "
                "positions. All get the median time; fit each bed on its own for exact times."
            )
        return _pet_frames(first, times["acquisition"], times["reference"], duration)
    raise InputError(f"Its headers give no time for each frame. {_REMEDY}")
