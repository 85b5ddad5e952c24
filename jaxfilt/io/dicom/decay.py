"""Brings the frames of dynamic PET to one reference time of decay correction."""

import numpy as np
from jaxtyping import Float

from jaxfilt.errors import warn
from jaxfilt.io.dicom.clock import acquired, clock, nearest, stamp
from jaxfilt.io.dicom.frames import Stacks, Times, duration_of, injection, tracer
from jaxfilt.io.dicom.planes import Plane, column
from jaxfilt.io.dicom.series import by_series
from jaxfilt.io.dicom.values import is_decaying
from jaxfilt.io.units import concentration

_NEGLIGIBLE = 0.01  # of the activity
_ROUNDING = 2.0  # seconds, between two clock times without their fractions
_REMEDY = "Export the frames as one dynamic series, corrected to one time."


def _implied(planes: list[Plane], start: Times, rate: float) -> Times:
    """The time to which each frame is corrected, by its DecayFactor.

    NaN for a factor of 1, which some scanners write whatever they applied.
    """
    factor, span = column(planes, "DecayFactor"), rate * np.array([*map(duration_of, planes)])
    span = np.where(span > 0, span, np.nan)
    within_frame = span / -np.expm1(-span)
    return start - np.log(np.where(factor > 1, factor, np.nan) / within_frame) / rate


def _stated(planes: list[Plane], start: Times) -> Times:
    """The same by the headers' dates and times; NaN if they do not tell."""

    def on_clock(times: Times) -> Times:
        return start[0] + nearest(times[0] - start[0]) + times - times[0]

    if np.isfinite(exact := on_clock(clock(planes, "DecayCorrection"))).all():
        return exact
    events = {plane.text("DecayCorrection") for plane in planes}
    if events == {"ADMIN"}:
        return on_clock(np.full_like(start, injection(planes[0])))
    if events != {"START"}:
        return np.full_like(start, np.nan)
    series = on_clock(clock(planes, "Series"))
    if np.ptp(series) <= _ROUNDING:
        return np.full_like(start, min(series[0], start[0]))
    # A series time that is not its frame's start may be that of the reconstruction.
    return np.where(np.abs(series - start) <= _ROUNDING, start, np.nan)


def _warn_of_injection(first: Plane, reference: float, start: float, rate: float) -> None:
    """Blood is corrected to the injection or to the start of the scan, and does not say which."""
    injected = start + nearest(injection(first) - start)
    is_at_injection = rate * abs(reference - injected) <= _NEGLIGIBLE
    other, name = (start, "first frame") if is_at_injection else (injected, "injection")
    if is_at_injection and abs(nearest(stamp(first, "Series")[1] - injected)) <= _ROUNDING:
        return  # the injection is time zero too
    if rate * abs(gap := reference - other) > _NEGLIGIBLE:
        warn(
            f"Decay is corrected to {abs(gap):.0f} s {'after' if gap > 0 else 'before'} the "
            f"{name}. The input function must be corrected to that time too, or it is off by a "
            f"factor of {np.exp(min(rate * abs(gap), 50)):.3g}."
        )


def _between_series(reference: Times, half_life: float) -> Float[np.ndarray, " frames"]:
    factors = 2 ** ((reference - reference[0]) / half_life)
    if np.ptp(reference) <= _ROUNDING or np.all(np.abs(factors - 1) <= _NEGLIGIBLE):
        return np.ones(len(reference))
    if np.isfinite(factors).all():
        warn(
            "Each series is corrected for decay to a time of its own. All were brought to the "
            f"first one's, by factors of up to {factors.max():.3g} (half-life {half_life:g} s)."
        )
        return factors
    missing = "RadionuclideHalfLife" if np.isnan(half_life) else "that time"
    warn(
        "Each series may be corrected for decay to a time of its own, which makes late frames too "
        f"low. It cannot be undone, as the headers do not give {missing}. {_REMEDY}"
    )
    return np.ones(len(reference))


def decay_factors(stacks: Stacks, unit: str | None) -> Float[np.ndarray, " frames"]:
    """What corrects each frame to the reference time of the first."""
    planes, ones = [stack[0] for stack in stacks], np.ones(len(stacks))
    first, measure = planes[0], concentration(unit)
    is_corrected = "DecayCorrection" in first or "DecayCorrected" in first
    # An SUV is divided by a dose that has decayed to the same time.
    if not is_corrected or any(map(is_decaying, planes)) or (measure and measure.kind == "SUV"):
        return ones
    half_life = max(tracer(first).number("RadionuclideHalfLife", 0), 0) or np.nan
    start, rate = acquired(planes), np.log(2) / half_life
    stated, implied = _stated(planes, start), _implied(planes, start, rate)
    _warn_of_injection(first, stated[0], start[0], rate)
    if all(plane.text("DecayCorrection") == "ADMIN" for plane in planes):
        return ones
    if len(by_series(planes)) > 1:
        by_factor = np.isfinite(implied).all() and "DecayCorrectionDateTime" not in first
        return _between_series(implied if by_factor else stated, half_life)
    # The standard gives a series one reference. Makers differ a little in the factor's formula.
    if np.all(np.diff(start) > 0) and rate * np.ptp(implied) > 0.1:
        warn(
            f"DecayFactor implies that the frames are corrected for decay to times up to "
            f"{np.ptp(implied):.0f} s apart. The values are used as they are. {_REMEDY}"
        )
    return ones
