"""DICOM's dates and times of day, as seconds."""

import contextlib
import datetime
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxfilt.io.dicom.planes import Plane, Tags

DAY = 86400.0
_TIME = re.compile(r"(\d\d)(?::?(\d\d)(?::?(\d\d(?:\.\d*)?))?)?(?:[+-]\d{4})?")


def time_of_day(text: str) -> float:
    """Of HHMMSS.FF or HH:MM:SS. NaN if it is neither."""
    match = _TIME.fullmatch(text.strip())
    return (
        3600 * int(match[1]) + 60 * int(match[2] or 0) + float(match[3] or 0) if match else np.nan
    )


def _day(text: str) -> float:
    """NaN for the impossible dates that anonymisers write."""
    with contextlib.suppress(ValueError):
        return datetime.date.fromisoformat(text.replace(".", "")).toordinal()
    return np.nan


def stamp(tags: Tags, event: str) -> tuple[float, float]:
    """The day and the time of day of an event such as "Acquisition"."""
    if not np.isnan(time := time_of_day(tags.text(f"{event}DateTime")[8:])):
        return _day(tags.text(f"{event}DateTime")[:8]), time
    return _day(tags.text(f"{event}Date")), time_of_day(tags.text(f"{event}Time"))


def nearest(seconds: np.ndarray | float) -> np.ndarray:
    """A difference between times of day, taken the short way round the clock."""
    return np.asarray(seconds - DAY * np.round(np.asarray(seconds) / DAY))


def clock(planes: Sequence[Plane], event: str) -> Float[np.ndarray, " planes"]:
    """Seconds from some midnight, which keep rising through the next one."""
    days, times = np.array([stamp(plane, event) for plane in planes]).T
    dated = times + DAY * (days - days.min())
    # Some scanners keep the first date after midnight, or change it for a whole series.
    short = times[0] + nearest(times - times[0])
    return dated if np.ptp(days) > 0 and np.ptp(short) > DAY / 8 else short


def acquired(planes: Sequence[Plane]) -> Float[np.ndarray, " planes"]:
    """When each plane's acquisition began, by the clock."""
    own = clock(planes, "FrameAcquisition")
    return own if np.isfinite(own).all() else clock(planes, "Acquisition")


def after_trigger(planes: Sequence[Plane]) -> Float[np.ndarray, " planes"]:
    enhanced = "NominalCardiacTriggerDelayTime"
    return np.array([x.number(enhanced, x.number("TriggerTime")) for x in planes]) / 1000


def distinct(values: np.ndarray) -> bool:
    """Whether every value is known, and no two are equal."""
    return bool(np.isfinite(values).all()) and len(np.unique(values)) == len(values)


def loop_times(plane: Plane, count: int) -> Float[np.ndarray, " frames"]:
    """Of a classic multi-frame file. Each entry of its vector is the time since the last frame."""
    steps = np.array(plane.numbers("FrameTimeVector"))
    if len(steps) == count and distinct(times := np.cumsum(steps) / 1000):
        return times - times[0]
    step = plane.number("FrameTime", 0) / 1000 or 1 / (plane.number("CineRate", 0) or np.nan)
    return step * np.arange(count)
