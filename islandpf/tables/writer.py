"""Rows of results as CSV or JSON Lines, in full precision."""

import contextlib
import csv
import io
import json
import math
from collections.abc import Sequence
from typing import IO, Any, Protocol

from islandpf.arrays import Floats
from islandpf.tables.numbers import readings, show

COUNTS = ("particles", "best", "stages", "draw")
"""Columns that are written without a decimal point."""


class Writer(Protocol):
    def write(self, labels: Sequence[str], rows: Floats, series: Sequence[str] = ()) -> None:
        """Write and flush some rows. A writer that was given a heading for them takes the name of each one's series."""


def as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula; after an apostrophe, it shows it."""
    return f"'{cell}" if cell.lstrip()[:1] in ("=", "+", "-", "@") and not _is_number(cell) else cell


def _is_number(label: str) -> bool:
    return label.isascii() and "." in readings(label) and label.lstrip("+-").replace(".", "", 1)[:1].isdigit()


def _csv_line(cells: Sequence[str]) -> str:
    line = io.StringIO()
    csv.writer(line).writerow(map(as_text, cells))
    return line.getvalue().removesuffix("\r\n")


class Csv:
    """The first of the columns is that of the labels."""

    def __init__(self, file: IO[str], columns: Sequence[str], by: str | None = None) -> None:
        self._file = file
        self._header = _csv_line(columns if by is None else [by, *columns]) + "\n"
        self._formats = [show if name in COUNTS else repr for name in columns[1:]]

    def write(self, labels: Sequence[str], rows: Floats, series: Sequence[str] = ()) -> None:
        lines = [self._header]
        for label, values in zip(labels, rows.tolist(), strict=True):
            numbers = ",".join([form(number) for form, number in zip(self._formats, values, strict=True)])
            lines.append(f"{label if label.isdecimal() else _csv_line([label])},{numbers}\n")
        for row, name in enumerate(series, 1):
            lines[row] = f"{_csv_line([name])},{lines[row]}"
        self._header = ""
        self._file.write("".join(lines))
        self._file.flush()


class JsonLines:
    """A label that is a number is written as one, and a value that does not exist as null."""

    def __init__(self, file: IO[str], columns: Sequence[str], by: str | None = None) -> None:
        self._file, self._columns, self._by = file, columns, by

    def write(self, labels: Sequence[str], rows: Floats, series: Sequence[str] = ()) -> None:
        for place, (label, row) in enumerate(zip(labels, rows.tolist(), strict=True)):
            record: dict[str, Any] = {} if self._by is None else {self._by: series[place]}
            record[self._columns[0]] = label
            with contextlib.suppress(ValueError):
                record[self._columns[0]] = json.loads(label) if _is_number(label) else label
            for name, number in zip(self._columns[1:], row, strict=True):
                record[name] = None if not math.isfinite(number) else int(number) if name in COUNTS else number
            self._file.write(json.dumps(record) + "\n")
        self._file.flush()
