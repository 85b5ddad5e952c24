"""Input functions from tables of plasma and blood, BIDS recordings among them."""

import glob
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfilt.errors import InputError, warn
from jaxfilt.io.blame import blame, reading
from jaxfilt.io.columns import TIME_KEYS, Column
from jaxfilt.io.sidecars import sidecar_of
from jaxfilt.io.tables import numbers_in, read_columns
from jaxfilt.io.timing import BLOOD_KEYS, by_key, frames_from
from jaxfilt.io.units import conversion
from jaxfilt.kinetics import InputFunction
from jaxfilt.kinetics.acquisition import require_increasing
from jaxfilt.kinetics.checks import warn_of_extension
from jaxfilt.kinetics.polyline import Polyline

_KEYS = (*TIME_KEYS, *BLOOD_KEYS)
_ONE_CURVE_SUFFIXES = (".dft", ".tac", ".bld", ".crv", ".kbq")
_UNUSED_IN_BIDS = ("metabolite_", "hplc_recovery")


class Samples(NamedTuple):
    time: Float[np.ndarray, " samples"]
    value: Float[np.ndarray, " samples"]
    unit: str | None = None

    def at(self, time: np.ndarray) -> np.ndarray:
        return Polyline(self.time, self.value)(time)


Recording = dict[str, Samples]  # by key


def _is_bids(path: Path) -> bool:
    return path.name.endswith("_blood.tsv")


def _is_used(column: Column, everything: list[Column]) -> bool:
    """Beside a column with the plain name, one under another name is something else."""
    plain = "time" if column.key in TIME_KEYS else column.key
    named = [x for x in everything if re.fullmatch(rf"(?i)\W*{plain}\s*([\[(].*)?", x.name)]
    return not named or column in named


def _columns(path: Path) -> list[Column]:
    everything = read_columns(path, ("time", "frame_start", "frame_middle", *BLOOD_KEYS))
    if path.suffix.lower() == ".tsv" and (sidecar := sidecar_of(path)):
        everything = [x._replace(stated_unit=x.unit or sidecar.unit(x.name)) for x in everything]
    columns = [x for x in everything if x.key in _KEYS and _is_used(x, everything)]
    others = [x for x in everything if x not in columns and not x.key.startswith(_UNUSED_IN_BIDS)]
    unnamed = len(others) == 1 and all(x.key in TIME_KEYS for x in columns)
    if columns and unnamed and path.suffix.lower() in _ONE_CURVE_SUFFIXES:
        warn(f"{path}: its one curve, {others[0].name!r}, is taken as parent tracer in plasma.")
        return [*columns, others[0]._replace(name="plasma", stated_unit=others[0].unit)]
    if not any(x.key in TIME_KEYS for x in columns):
        raise InputError(
            "No column is named time. An input function has the columns time, plasma and, "
            "if measured, blood."
        )
    if others:
        names = ", ".join(x.name for x in others)
        warn(f"{path}: only time, plasma and blood are used, and not {names}.")
    return columns


def _recording(path: Path, injection_s: float) -> Recording:
    """An empty cell is a sample that was not taken."""
    columns = _columns(path)
    named = by_key(columns, numbers_in(columns), _KEYS)
    time = named["time"] if "time" in named else frames_from(named).middle
    recording = {}
    for column in (x for x in columns if x.key in BLOOD_KEYS):
        if (taken := ~np.isnan(named[column.key])).any():
            if not (known := np.isfinite(time + named[column.key])[taken]).all():
                line = np.array(column.lines)[taken][np.argmin(known)]
                raise InputError(f"Line {line} has no time, or an infinite value. Correct it.")
            require_increasing("The input's times", time[taken])
            values = named[column.key][taken]
            recording[column.key] = Samples(time[taken] - injection_s, values, column.unit)
        elif not _is_bids(path):
            warn(f"{path}: the column {column.name} is empty, and is not used.")
    return recording


def _in_unit(recording: Recording, unit: str | None) -> Recording:
    """All but the parent fraction."""
    return recording | {
        key: Samples(x.time, x.value * conversion(f"The input's {key}", x.unit, unit), unit)
        for key, x in recording.items()
        if key != "parent_fraction"
    }


def _spliced(inner: Samples, outer: Samples) -> Samples:
    """`inner` where it was measured, and `outer` before and after."""
    outside = (outer.time < inner.time[0]) | (outer.time > inner.time[-1])
    time, value = (np.append(a, b[outside]) for a, b in zip(inner[:2], outer[:2], strict=True))
    return Samples(np.sort(time), value[np.argsort(time)])


def _with_autosampler(manual: Recording, sampler: Recording) -> Recording:
    """The manual samples' ratio of plasma to blood turns the autosampler's blood into plasma."""
    key = "plasma" if "plasma" in manual else "total_plasma"
    if set(sampler) != {"blood"} or not {key, "blood"} <= set(manual):
        raise InputError(
            "Of two inputs, one must hold plasma and whole blood, and the other whole blood "
            "alone. Merge them into one table."
        )
    plasma, blood, dense = manual[key], manual["blood"], sampler["blood"]
    paired = np.intersect1d(plasma.time[plasma.value > 0], blood.time[blood.value > 0])
    if not paired.size:
        raise InputError("No sample has both plasma and whole blood. Merge the inputs into one.")
    ratio = np.interp(dense.time, paired, plasma.at(paired) / blood.at(paired))
    early = Samples(dense.time, dense.value * ratio)
    return manual | {key: _spliced(early, plasma), "blood": _spliced(dense, blood)}


def _parent_fraction(samples: Samples, time: np.ndarray) -> np.ndarray:
    """One at the injection, straight between samples, and level after the last."""
    value = samples.value / (100 if samples.unit in ("%", "percent") else 1)
    if value.min() < -0.05 or value.max() > 1.1:
        raise InputError(
            f"The parent fraction runs from {value.min():g} to {value.max():g}. Give it between "
            "0 and 1, or write its unit as [%]."
        )
    if samples.time[-1] < time[-1] / 2:
        warn(f"The parent fraction ends at {samples.time[-1]:g} s; its last value is held.")
    return 1 - Samples(samples.time, 1 - value).at(time)


def _input_function(path: Path, recording: Recording) -> InputFunction:
    plasma, fraction = recording.get("plasma"), recording.get("parent_fraction")
    if plasma and fraction:
        warn(
            f"{path}: plasma is taken as parent tracer already, and the parent fraction is not "
            "applied. To apply it, name the column total_plasma."
        )
    is_total, plasma = plasma is None, plasma or recording.get("total_plasma")
    if plasma is None:
        raise InputError(
            "No column is named plasma, or it is empty. An input function has the columns time, "
            "plasma and, if measured, blood. An autosampler's whole blood needs the manual "
            "samples as a second --input."
        )
    blood = recording.get("blood") or recording.get("total_plasma") or plasma
    time = np.union1d(plasma.time, blood.time)
    for name, samples in (("plasma", plasma), ("blood", blood)):
        if len(samples.time) < len(time):
            warn_of_extension(f"The input's {name}", samples.time, samples.value, *time[[0, -1]])
    parent = plasma.at(time)
    if is_total and fraction:
        parent *= _parent_fraction(fraction, time)
    elif is_total:
        warn(f"{path} has no parent fraction, so all activity in plasma is taken as parent tracer.")
    return InputFunction(time, parent, blood.at(time))


def _warn_of_other_recordings(paths: tuple[Path, ...]) -> None:
    scan, found, _ = paths[0].name.partition("_recording-")
    beside = paths[0].parent.glob(f"{glob.escape(scan + found)}*_blood.tsv") if found else []
    if unused := sorted({x.name for x in beside} - {x.name for x in paths}):
        warn(f"{', '.join(unused)} is not used. An autosampler can be given as a second --input.")


def read_input_function(
    *paths: Path, unit: str | None = None, injection_s: float = 0.0
) -> InputFunction:
    """From one table, or from manual samples and an autosampler's.

    `unit` is that of the curves, and `injection_s` the time in the tables that becomes zero.
    """
    recordings, stated = {}, unit
    for path in paths:
        with reading(path):
            found = _recording(path, injection_s)
            units = [found[key].unit for key in BLOOD_KEYS[:3] if key in found]
            if unit and _is_bids(path) and not all(units):
                warn(f"No sidecar gives the unit of {path}, so it is taken to be {unit}.")
            if injection_s and not _is_bids(path):
                warn(
                    f"The times in {path} are taken to count from the sidecar's TimeZero, with "
                    f"the injection at {injection_s:g} s."
                )
            unit = unit or next(filter(None, units), None)
            recordings[path] = _in_unit(found, unit)
    if len(paths) > 1 and all({"plasma", "total_plasma"} & set(x) for x in recordings.values()):
        warn(f"Several inputs hold plasma, and only the last is used: {paths[-1]}.")
        return read_input_function(paths[-1], unit=stated, injection_s=injection_s)
    *sampler, manual = sorted(recordings, key=lambda path: len(recordings[path]))
    with blame(manual):
        recording = recordings[manual]
        if sampler:
            recording = _with_autosampler(recording, recordings[sampler[0]])
        supply = _input_function(manual, recording)
    _warn_of_other_recordings(paths)
    return supply
