"""Frame times from tables, BIDS sidecars and image headers."""

import json
import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxfilt.errors import InputError
from jaxfilt.io.blame import reading
from jaxfilt.io.images import Image
from jaxfilt.io.tables import Column, numbers_in, read_columns
from jaxfilt.io.text import read_text
from jaxfilt.kinetics import Frames

TIME_KEYS = ("time", "frame_start", "frame_duration", "frame_end")
FRAME_KEYS = (*TIME_KEYS, "weight")
_SECONDS = {
    name: seconds
    for names, seconds in (
        ("ms msec millisecond", 1e-3),
        ("s sec second", 1.0),
        ("min minute", 60.0),
        ("h hr hour", 3600.0),
    )
    for unit in names.split()
    for name in (unit, unit + "s")
}
Named = dict[str, Float[np.ndarray, " rows"]]


def by_key(columns: list[Column], numbers: np.ndarray, keys: tuple[str, ...]) -> Named:
    """The columns named by `keys`, with times in seconds."""
    found: Named = {}
    for column, values in zip(columns, numbers, strict=True):
        if column.key not in keys:
            continue
        if column.key in found:
            raise InputError(f"There are two columns for {column.key}. Remove one.")
        if column.key in TIME_KEYS and column.unit is not None:
            if column.unit.lower() not in _SECONDS:
                raise InputError(f"The unit of {column.name!r} is unknown. Use ms, s, min or h.")
            values = values * _SECONDS[column.unit.lower()]
        found[column.key] = values
    return found


def frames_from(named: Named) -> Frames:
    weight = named.get("weight", 1)
    if "frame_start" in named and "frame_duration" in named:
        return Frames(named["frame_start"], named["frame_duration"], weight)
    if "frame_start" in named and "frame_end" in named:
        return Frames(named["frame_start"], named["frame_end"] - named["frame_start"], weight)
    if set(named) - {"weight"} == {"time"}:
        return Frames(named["time"], weight=weight)
    raise InputError(
        "The header must name either time, or frame_start and frame_duration; "
        f"it has {', '.join(key for key in named if key != 'weight') or 'neither'}."
    )


def _sidecar_frames(path: Path, count: int) -> Frames | None:
    with reading(path):
        try:
            fields = json.loads(read_text(path))
        except (json.JSONDecodeError, RecursionError) as error:
            raise InputError(f"This is not valid JSON ({error}). Correct it.") from error
        if not isinstance(fields, dict):
            raise InputError("A sidecar must be a JSON object. Correct it, or give --times.")
        if "FrameTimesStart" in fields:
            if "FrameDuration" not in fields:
                raise InputError("It has FrameTimesStart but no FrameDuration. Add that.")
            return _counted(Frames(fields["FrameTimesStart"], fields["FrameDuration"]), count)
        if "VolumeTiming" in fields:
            return _counted(Frames(fields["VolumeTiming"]), count)
    return None


def _counted(frames: Frames, count: int) -> Frames:
    if len(frames) != count:
        raise InputError(
            f"It times {len(frames)} frames, but the curves have {count}. Give one for each."
        )
    return frames


def read_times(path: Path, count: int) -> Frames:
    """From a table, a bare list of seconds or a BIDS sidecar."""
    with reading(path):
        if path.suffix.lower() == ".json":
            if frames := _sidecar_frames(path, count):
                return frames
            raise InputError("It has no FrameTimesStart or VolumeTiming. Give a table of times.")
        columns = read_columns(path, TIME_KEYS)
        bare = columns[0].name == "1"
        if bare and 1 in (len(columns), len(columns[0].cells)):
            return _counted(Frames(numbers_in(columns).ravel()), count)
        columns = [column for column in columns if column.key in FRAME_KEYS]
        named = by_key(columns, numbers_in(columns), FRAME_KEYS)
        return _counted(frames_from(named), count)


def evenly_spaced(step: float, count: int) -> Frames:
    if not 0 < step < np.inf:
        raise InputError(f"--dt must be a positive number of seconds, not {step:g}.")
    return Frames(step * np.arange(count))


def image_timing(path: Path, image: Image) -> tuple[Frames, str]:
    """From the sidecar or else the header, and which it was."""
    count = image.data.shape[-1]
    sidecar = path.with_name(re.sub(r"(?i)\.\w+(\.gz)?$", ".json", path.name))
    if sidecar.is_file() and (frames := _sidecar_frames(sidecar, count)):
        return frames, str(sidecar)
    if image.time_step is None:
        raise InputError(
            "The frame times are unknown: no sidecar gives them, and no header gives a time step "
            "with its unit. Give --times FILE or --dt SECONDS."
        )
    return Frames(image.time_offset + image.time_step * np.arange(count)), "header"
