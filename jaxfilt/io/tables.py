"""Tables of numbers under a header row."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfilt.errors import InputError
from jaxfilt.io.numbers import as_number, as_numbers
from jaxfilt.io.text import read_text

_DELIMITERS = "\t;,| "
_UNIT = re.compile(r"(.*?)\s*[\[(]([^][()]*)[])]")
_HEADER_WITHIN = 100  # rows


class Column(NamedTuple):
    name: str
    cells: list[str]
    lines: list[int]

    @property
    def key(self) -> str:
        """The name without its unit, in lower case and with underscores."""
        return _key(self.name)

    @property
    def is_text(self) -> bool:
        """Whether it holds words, and no cell has a digit."""
        has_digit = any(re.search(r"\d", cell) for cell in self.cells)
        return not has_digit and None in map(as_number, self.cells)

    @property
    def unit(self) -> str | None:
        match = _UNIT.fullmatch(self.name)
        return match[2].strip() if match else None


class Row(NamedTuple):
    line: int
    cells: list[str]


def _key(name: str) -> str:
    match = _UNIT.fullmatch(name)
    return re.sub(r"[\s_-]+", "_", (match[1] if match else name).lstrip("# ").lower())


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    lines: Iterable[str] = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = map(str.strip, lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                yield Row(reader.line_num, cells)
    except csv.Error as error:
        raise InputError(f"Line {reader.line_num}: {error}. Check its quotes.") from error


def _is_numeric(row: Row) -> bool:
    return all(as_number(cell) is not None for cell in row.cells)


def _find_header(text: str, keys: Collection[str]) -> tuple[str, int] | None:
    """The delimiter, and the line of the last row above the numbers that names one of `keys`."""
    for delimiter in _DELIMITERS:
        found = None
        for _, row in zip(range(_HEADER_WITHIN), _rows(text, delimiter), strict=False):
            if any(_key(cell) in keys for cell in row.cells):
                found = row.line
            elif found and _is_numeric(row):
                break
        if found:
            return delimiter, found
    return None


def _without_known_names(text: str) -> list[Row]:
    """The first row is the header. If it holds numbers, the columns are numbered instead."""
    first = next(iter(text.strip().splitlines()), "")
    rows = list(_rows(text, next((d for d in _DELIMITERS if d in first), ",")))
    if rows and _is_numeric(rows[0]):
        rows.insert(0, Row(0, [str(k + 1) for k in range(len(rows[0].cells))]))
    return rows


def _counts_rows(column: Column) -> bool:
    count = len(column.cells)
    return any(column.cells == list(map(str, range(k, k + count))) for k in (0, 1))


def read_columns(path: Path, keys: Collection[str]) -> list[Column]:
    """The columns of a table whose header may follow title rows if it names one of `keys`."""
    text = read_text(path)
    if found := _find_header(text, keys):
        rows = [row for row in _rows(text, found[0]) if row.line >= found[1]]
    else:
        rows = _without_known_names(text)
    if len(rows) < 2:
        raise InputError("The table has no rows of numbers. Check that it was saved whole.")
    header, *body = rows
    width = max(k for k, name in enumerate(header.cells) if name) + 1
    for line, cells in body:
        if len(cells) < width or any(cells[len(header.cells) :]):
            raise InputError(
                f"Line {line} has {len(cells)} cells, but the header has {width}. Give every row "
                "one cell for each column, and use decimal points if commas separate the cells."
            )
    lines = [row.line for row in body]
    columns = []
    for k, name in enumerate(header.cells):
        column = Column(name, [cells[k] if k < len(cells) else "" for _, cells in body], lines)
        if name:
            columns.append(column)
        elif any(column.cells) and not (k == 0 and _counts_rows(column)):  # as pandas and R do
            raise InputError(f"Column {k + 1} has no name. Name it in line {header.line}.")
    return columns


def numbers_in(columns: Sequence[Column]) -> Float[np.ndarray, "columns rows"]:
    """Columns are read together, as one may show what a comma means in another."""
    lines = columns[0].lines if columns else []

    def where(position: int) -> str:
        column, row = divmod(position, len(lines))
        return f"Line {lines[row]}, column {columns[column].name!r}"

    cells = [cell for column in columns for cell in column.cells]
    return as_numbers(cells, where).reshape(len(columns), len(lines))


def _as_text(cell: str) -> str:
    """Spreadsheets would run a name such as =1+1 as a formula."""
    is_formula = cell.lstrip().startswith(("=", "+", "-", "@")) and as_number(cell) is None
    return f"'{cell}" if is_formula else cell


def write_table(path: Path, columns: dict[str, Iterable[str] | np.ndarray]) -> None:
    def cells(column: Iterable[str] | np.ndarray) -> Iterable[str]:
        if isinstance(column, np.ndarray):
            return np.where(np.isnan(column), "NaN", column.astype(str)).tolist()
        return map(_as_text, column)

    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_as_text, columns))
        writer.writerows(zip(*map(cells, columns.values()), strict=True))
