"""Units of time and of concentration, as headers spell them."""

import re
import unicodedata
from typing import NamedTuple

from jaxfilt.errors import InputError, warn

SECONDS = {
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
# Letter case is not trusted: nobody measures in millibecquerel or megacurie.
_BECQUERELS = {"bq": 1.0, "kbq": 1e3, "mbq": 1e6, "gbq": 1e9}
_BECQUERELS |= {"nci": 37.0, "uci": 37e3, "mci": 37e6, "ci": 37e9}
_MOLES = {"mol": 1.0, "mmol": 1e-3, "umol": 1e-6, "nmol": 1e-9}
_MILLILITRES = {"ml": 1.0, "cc": 1.0, "ccm": 1.0, "cm3": 1.0, "l": 1e3, "ul": 1e-3}
_SHORT = {"bqml": "bq/ml", "umolml": "umol/ml", "mm": "mmol/l", "um": "umol/l", "nm": "nmol/l"}
_UNCALIBRATED = re.compile(r"a\.?u\.?|arb.*|signal.*|(prop)?(counts|cnts|cps|cpm)(/\w+)?|hu|%")
# Amounts, doses and rates, and anything for each mass or volume; but not the R/L of a region.
_NOT_CONVERTED = re.compile(
    r"([kmg]?bq|\w*becquerel|\w*curie|dp[ms]|kc(ps|pm|ounts)|(%|percent)(of)?(i\.?[da]|inj|dose)).*"
    r"|[munp]?(ci|g|mol)/.+|[munp]mol|1/\w+|s-1|.+/\d*([mk]?g|[mud]l|cc|[cm]m3|voxel|pixel)"
)
_CURIES = re.compile(r"[mnuµμ]?Ci")  # by letter case, as MCI is a diagnosis
# DICOM's defined terms, which converters copy into sidecars.
_COUNTS = re.compile(r"(?:prop)?(?:cnts|counts|cps)|\{(?:prop)?counts\}(?:/s)?")


class Concentration(NamedTuple):
    kind: str
    size: float


def seconds_in(unit: str) -> float | None:
    """Also of "min." and "min p.i."."""
    return SECONDS.get(re.sub(r"\s+(p\.?i|post.injection)$", "", unit.lower().rstrip(".")))


def _plain(unit: str) -> str:
    text = unicodedata.normalize("NFKC", unit).lower().replace("μ", "u").replace("micro", "u")
    text = re.sub(r"[\s*·.]+(\w+)\^?[-−]1$", r"/\1", text)
    return re.sub(r"[\s^]", "", text.replace(" per ", "/"))


def concentration(unit: str | None) -> Concentration | None:
    """None for anything else, such as the "left" of a curve named "Putamen (left)"."""
    text = _plain(unit or "")
    if text in ("g/ml", "gml", "cm2ml") or "suv" in text:
        return Concentration("SUV", 1.0)
    amount, _, volume = _SHORT.get(text, text).partition("/")
    for kind, sizes in (("activity", _BECQUERELS), ("molar", _MOLES)):
        if amount in sizes and volume in _MILLILITRES:
            return Concentration(kind, sizes[amount] / _MILLILITRES[volume])
    return None


def is_curve_unit(unit: str | None) -> bool:
    """Whether it is a unit of values, convertible or not, rather than part of a curve's name."""
    text = _plain(unit or "")
    is_other = _UNCALIBRATED.fullmatch(text) or _NOT_CONVERTED.fullmatch(text)
    return bool(concentration(unit) or is_other or _CURIES.fullmatch(unit or ""))


def same_unit(one: str, other: str) -> bool:
    meanings = [seconds_in(x) or concentration(x) or _plain(x) for x in (one, other)]
    return meanings[0] == meanings[1]


def is_counts(unit: str | None) -> bool:
    return bool(_COUNTS.fullmatch(_plain(unit or "")))


def warn_of_counts(name: str, unit: str | None) -> None:
    if is_counts(unit):
        warn(
            f"{name} is in {unit}, and so not calibrated as a concentration. Counts may also grow "
            "with a frame's duration. Export it in Bq/ml."
        )


def conversion(name: str, unit: str | None, wanted: str | None) -> float:
    """What `name` is multiplied by. A unit that is not stated is taken to be the other."""
    if not unit or not wanted or _plain(unit) == _plain(wanted):
        return 1.0
    given, target = concentration(unit), concentration(wanted)
    if not given or not target:
        warn(f"{name} is in {unit}, which cannot be converted to {wanted}. It is used as it is.")
        return 1.0
    if given.kind != target.kind:
        raise InputError(
            f"{name} is in {unit}, which cannot be converted to {wanted}. "
            "Export the curves and the blood in one unit."
        )
    return given.size / target.size
