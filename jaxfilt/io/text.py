"""Decodes text files, however they were saved."""

import codecs
from pathlib import Path

from jaxfilt.errors import InputError, warn
from jaxfilt.io.limits import check_text_size

_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[0:4096:2].count(0), raw[1:4096:2].count(0)
    if max(even, odd) > len(raw[:4096]) / 4:  # digits in UTF-16 have a zero byte each
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def read_text(path: Path) -> str:
    check_text_size(path.stat().st_size)
    raw = path.read_bytes()
    guessed = False
    try:
        text = raw.decode(encoding_of(raw))
    except UnicodeDecodeError:
        text, guessed = raw.decode("cp1252", "replace"), True
    if "\0" in text:
        raise InputError("This is not a text file. Save it as CSV.")
    if guessed:
        warn(f"{path} is not Unicode, and was read as Windows-1252. Check its accented names.")
    return text.replace("\ufeff", "").rstrip("\x1a")
