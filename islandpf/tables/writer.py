"""Rows of results as CSV or JSON Lines, in full precision."""

import contextlib
import csv
import io
import json
import math
from collections.abc import Sequence
from typing import IO, Protocol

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
        self._file, self._keys = file, [json.dumps(name) for name in (columns if by is None else [by, *columns])]
        self._formats = [_whole if name in COUNTS else repr for name in columns[1:]]
        self._record = "{" + ", ".join(f"{key.replace('%', '%%')}: %s" for key in self._keys) + "}\n"

    def write(self, labels: Sequence[str], rows: Floats, series: Sequence[str] = ()) -> None:
        columns = [list(map(json.dumps, series))] * bool(series) + [list(map(_as_json, labels))]
        for form, numbers in zip(self._formats, rows.T.tolist(), strict=bool(len(rows))):
            columns.append([form(number) if math.isfinite(number) else "null" for number in numbers])
        self._file.write("".join([self._record % record for record in zip(*columns, strict=True)]))
        self._file.flush()


def _whole(number: float) -> str:
    return str(int(number))


def _as_json(label: str) -> str:
    if label.isascii() and label.isdecimal() and label[0] != "0":
        return label
    with contextlib.suppress(ValueError):
        return json.dumps(json.loads(label) if _is_number(label) else label)
    return json.dumps(label)
