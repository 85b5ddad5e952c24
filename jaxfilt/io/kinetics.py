"""The files of `jaxfilt kinetics`."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Real

from jaxfilt.errors import InputError, warn
from jaxfilt.io import timing
from jaxfilt.io.blame import reading
from jaxfilt.io.images import Space, is_image, read_image, write_image
from jaxfilt.io.tables import numbers_in, read_columns, write_table
from jaxfilt.io.tuned import save_tuned
from jaxfilt.kinetics import Frames, InputFunction, KineticFit

_INPUT_KEYS = ("time", "plasma", "blood")


class CurveFile(NamedTuple):
    """A table has `names`, and an image has none."""

    data: Real[np.ndarray, "*voxels frames"]
    frames: Frames
    timing: str  # where the frame times came from
    names: list[str] | None = None
    space: Space | None = None


def _given_timing(times: Path | None, dt: float | None, count: int) -> tuple[Frames, str] | None:
    if times is not None:
        if dt is not None:
            warn("--dt is ignored, as --times is given.")
        return timing.read_times(times, count), str(times)
    return None if dt is None else (timing.evenly_spaced(dt, count), "--dt")


def _from_image(path: Path, times: Path | None, dt: float | None) -> CurveFile:
    image = read_image(path)
    data = image.data
    if data.ndim > 4 and set(data.shape[4:]) == {1}:
        data = data.reshape(data.shape[:4])
    if data.ndim != 4 and (image.space or not 1 <= data.ndim <= 3):
        raise InputError(f"The image has shape {data.shape}. Give one of (x, y, z, time).")
    if not data.size:
        raise InputError(f"The array has shape {data.shape}, and so no curves. Save it again.")
    frames, source = _given_timing(times, dt, data.shape[-1]) or timing.image_timing(
        path, image._replace(data=data)
    )
    if data.ndim > 2:
        return CurveFile(data, frames, source, space=image.space)
    rows = np.atleast_2d(data)
    return CurveFile(rows, frames, source, list(map(str, range(len(rows)))))


def _from_table(path: Path, times: Path | None, dt: float | None) -> CurveFile:
    columns = read_columns(path, timing.TIME_KEYS)
    count = len(columns[0].cells)
    given = _given_timing(times, dt, count)
    if not given and not any(column.key in timing.TIME_KEYS for column in columns):
        raise InputError(
            f"No column is named time or frame_start; the first is {columns[0].name[:40]!r}. "
            "Name one, or give --times or --dt if all columns are curves."
        )
    if notes := [c.name for c in columns if c.is_text and c.key not in timing.FRAME_KEYS]:
        warn(f"{path}: columns without any number are left out: {', '.join(notes)}.")
    columns = [column for column in columns if column.name not in notes]
    numbers = numbers_in(columns)
    named = timing.by_key(columns, numbers, timing.FRAME_KEYS)
    is_curve = [column.key not in timing.FRAME_KEYS for column in columns]
    names = [column.name for column, curve in zip(columns, is_curve, strict=True) if curve]
    if not names:
        raise InputError("The table has times but no curves. Add a column for each.")
    if repeated := [name for name, uses in Counter(names).items() if uses > 1]:
        raise InputError(f"Two curves are named {repeated[0]!r}. Rename one.")
    frames, source = given or (timing.frames_from(named), "table")
    if given and "weight" in named and np.all(frames.weight == 1):
        frames = Frames(frames.start, frames.duration, named["weight"])
    return CurveFile(numbers[is_curve], frames, source, names)


def read_curves(path: Path, times: Path | None, dt: float | None) -> CurveFile:
    with reading(path):
        return (_from_image if is_image(path) else _from_table)(path, times, dt)


def read_input_function(path: Path) -> InputFunction:
    """An empty cell is a sample that was not taken; its neighbours are joined instead."""
    with reading(path):
        everything = read_columns(path, _INPUT_KEYS[:2])
        columns = [column for column in everything if column.key in _INPUT_KEYS]
        if missing := set(_INPUT_KEYS[:2]) - {column.key for column in columns}:
            raise InputError(
                f"No column is named {' or '.join(sorted(missing))}. An input function has "
                "the columns time, plasma and, if measured, blood."
            )
        if others := [column.name for column in everything if column.key not in _INPUT_KEYS]:
            warn(f"{path}: only time, plasma and blood are used, and not {', '.join(others)}.")
        units = {c.unit.lower() for c in columns if c.key != "time" and c.unit}
        if len(units) > 1:
            raise InputError("Plasma and blood have different units. Convert one of them.")
        named = timing.by_key(columns, numbers_in(columns), _INPUT_KEYS)
        time = named["time"]
        for key in set(named) - {"time"}:
            if not (taken := ~np.isnan(named[key])).any():
                raise InputError(f"The column {key} is empty. Fill it in, or remove it.")
            known_time, known = time[taken], named[key][taken]
            if known_time[0] > 0:
                known_time, known = np.append(0, known_time), np.append(0, known)
            named[key] = np.where(taken, named[key], np.interp(time, known_time, known, left=0))
        return InputFunction(**named)


def write_fit(folder: Path, fit: KineticFit, curves: CurveFile) -> None:
    if fit.tuned:
        save_tuned(folder / "tuned.json", fit.tuned)
    results: dict[str, np.ndarray] = {"status": fit.status}
    for name in fit.values:
        results |= {name: fit.values[name], f"{name}_sd": fit.sd[name]}
    if curves.names is not None:
        write_table(folder / "parameters.csv", {"curve": curves.names, **results})
        return

    def write(name: str) -> None:
        write_image(folder / f"{name}.nii.gz", results[name], curves.space)

    with ThreadPoolExecutor() as pool:
        list(pool.map(write, results))
