"""From a table's records to batches of numbers. No line that might be data is passed over in silence."""

import itertools
import logging
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from islandpf.errors import InputError
from islandpf.tables import grid, late
from islandpf.tables.columns import beyond, choose, find
from islandpf.tables.layouts import SeriesLookout
from islandpf.tables.long import Readings
from islandpf.tables.numbers import NotANumber, Numbers, is_blank, is_missing
from islandpf.tables.reading import Reading
from islandpf.tables.table import Batch, ModelColumns, Table, plain
from islandpf.tables.times import Times, as_text

log = logging.getLogger("islandpf")

BATCH = 1024

_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average|median|min|max|count|end|eof)\b\W*")
_FOOTER_LINES = 50
_ANSWER_SEEN = (
    "column {} is both a control input and an observation, so the model sees the answer, and the likelihood means "
    "little; for the value of the row before, give the control a shifted copy of the column"
)
_GUESSED = "the text is not UTF-8, so the series' names are read as Windows-1252; if they look wrong, give --encoding"

_Read = tuple[list[float], str, str]
"""A `Line`, as the plain tuple that is quicker to make."""


class Converter:
    """Iterating gives the batches. The rows before a faulty one are given before its error is raised."""

    def __init__(self, table: Table, reading: Reading, wanted: ModelColumns, long: Readings | None = None) -> None:
        if reading.decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark must be . or , and not {reading.decimal!r}")
        if reading.blank_lines not in (None, "missing", "skip"):
            raise InputError(f"blank lines can be missing or skip, not {reading.blank_lines!r}")
        self._table, self._blank_lines, self._inputs = table, reading.blank_lines, len(wanted.inputs)
        self._used, self._dated, known = wanted.used, wanted.dated, len(table.names)
        self._long, self._by = long, None if reading.by is None else find(table, reading.by, "column of the series")
        self._keys = [column for column in (self._by, long.column if long else None) if column is not None]
        self._time, self._values = choose(table, reading, wanted, self._keys)
        self._late = None if reading.late is None else late.span_of(reading.late, reading.time_unit)
        if self._late is not None and self._time is None:
            raise InputError("--late sorts the rows by their times; name the column of those with --time")
        if self._by in (self._time, *self._values) and self._by is not None:
            raise InputError(f"column {reading.by} is read as data, so it cannot name the series; give --by another")
        taken = range(len(table.names)) if self._by is not None else {self._time, *self._values, *self._keys}
        self._lookout = SeriesLookout(table, taken)
        self.names = [table.names[i] for i in self._values[self._inputs :]] if table.named else list(wanted.observed)
        """Of the observed columns."""
        twice = sorted(set(self._values[: self._inputs]) & set(self._values[self._inputs :]))
        self._warning = "".join(_ANSWER_SEEN.format(table.names[column]) for column in twice[:1])
        self._known, self._width = known, len(table.names)
        self._unseen = set(self._values if wanted.earlier is None else ())
        observed = zip(self._values[self._inputs :], wanted.observed, strict=True)
        self._unseen -= {i for i, name in observed if name in wanted.optional}
        self._short_rows, too_far = bool(wanted.optional), beyond(wanted)
        self._no_room = [i for i, name in enumerate(table.names) if name in too_far]
        self._all_observed = len(self.names) >= sum(map(bool, table.names[:known]))
        sample = [cells for _, cells in table.sample[:2000]]
        texts = (cell for cells in sample[:500] for i, cell in enumerate(cells) if i not in (self._time, *self._keys))
        self._numbers = Numbers(reading.decimal, "," if table.delimiter == ";" else ".", texts)
        times = (cells[self._time] for cells in sample if self._time is not None and self._time < len(cells))
        self._times = Times(self._numbers, reading.time_unit, reading.day_first, times)
        self._starts_with_values = 2 * sum(grid.has_values(cells[:1]) for cells in sample[:99]) > len(sample[:99])
        self._latest: dict[str, tuple[float, str]] = {}
        """The greatest time of each series, with its label."""
        self._blanks = self._count = 0
        self._footer: list[tuple[int, InputError]] = []

    def __iter__(self) -> Iterator[Batch]:
        return self._batches() if self._late is None else late.in_order(self._batches(), self._late)

    def _batches(self) -> Iterator[Batch]:
        lines: list[_Read] = []
        try:
            for chunk in itertools.chain([self._table.sample], self._table.chunks):
                for line, cells in chunk:
                    if (read := self._read(line, cells)) is None:
                        continue
                    if self._blanks:
                        lines += self._gap(line)
                    lines.append(read)
                    if len(lines) >= BATCH:
                        yield self._batch(lines)
                if lines:
                    yield self._batch(lines)
        except InputError:
            if lines:
                yield self._batch(lines)
            raise
        self._finish()

    def _batch(self, lines: list[_Read]) -> Batch:
        rows, labels, series = zip(*lines, strict=True)
        batch = Batch(np.array(rows), labels * (self._time is not None), self._warning, series * (self._by is not None))
        if self._table.guess.made and not self._warning and not "".join(series).isascii():
            batch = batch._replace(warning=_GUESSED)
        self._count += len(rows)
        self._unseen = {i for i in self._unseen if np.isnan(batch.rows[:, 1 + self._values.index(i)]).all()}
        lines.clear()
        return batch

    def _finish(self) -> None:
        if self._footer and not self._count:
            raise self._footer[0][1]
        if not self._count and not (self._long and self._long.passed_over):
            raise InputError("the table has no rows of data; give a row for each observation")
        if self._unseen and max(self._unseen) >= self._known:
            raise InputError(f"no row has the column {self._table.names[max(self._unseen)]!r}; check its spelling")
        if self._unseen and self._count > 1:
            log.warning("column %s has no values at all", self._table.names[min(self._unseen)])
        if self._footer:
            log.warning("%s %d and below: taken for a footer, and not read", self._table.unit, self._footer[0][0])

    def _gap(self, line: int) -> list[_Read]:
        """The missing observations that the blank lines before this one stand for."""
        blanks, self._blanks = self._blanks, 0
        if self._blank_lines is None:
            self._blank_lines = "missing"
            log.warning(
                "%s %d: a blank line is read as a missing observation; to pass over blank lines, "
                "add --blank-lines skip",
                *(self._table.unit, line - 1),
            )
        return [([math.nan] * (1 + len(self._values)), "", "")] * (blanks if self._blank_lines == "missing" else 0)

    def _read(self, line: int, cells: Sequence[Any]) -> _Read | None:
        """None for a line that holds no data."""
        if (not cells or is_blank(cells[0])) and self._table.footers and not grid.width_of(cells):
            if not cells or not self._all_observed:
                self._blanks += self._all_observed and (self._width == 1 or self._table.delimiter is None)
                return None
            cells = [None] * self._width
        try:
            read = self._convert(line, cells)
        except InputError as error:
            if not self._table.footers:
                raise
            if [plain(cell) for cell in cells] == [plain(name) for name in self._table.names]:
                return None  # Files that were joined together repeat their header.
            if not self._is_note(cells) or len(self._footer) > _FOOTER_LINES:
                raise (self._footer[0][1] if self._footer else error) from None
            self._footer.append((line, error))
            return None
        if self._footer:
            raise self._footer[0][1]  # Data goes on below it, so it was no footer.
        return read

    def _is_note(self, cells: Sequence[Any]) -> bool:
        """Whether a line that cannot be read is more like words below a table than a faulty row."""
        first = next(cell for cell in cells if not is_blank(cell))
        if grid.is_value(first) and self._table.delimiter != " ":
            return False
        words = " ".join(str(cell) for cell in cells if not is_blank(cell))
        in_words = len(re.findall(r"[^\W\d_]{2,}", words)) > 1 or re.search(r"\d+ (rows|records)|^[-=_*]{3}|:", words)
        is_row = self._width > 1 and grid.width_of(cells) == self._width and grid.has_values(cells)
        return bool(_SUMMARY.match(plain(first)) or ((in_words or self._blanks or self._footer) and not is_row))

    def _convert(self, line: int, cells: Sequence[Any]) -> _Read | None:
        if self._table.footers and type(first := cells[0]) is str and not first[:1].isdigit():
            self._refuse_words(line, first, alone=len(cells) == 1)
        if len(cells) != self._width:
            cells = self._fitted(line, cells)
        row, label, series, place = [math.nan], "", "", None
        try:
            if (column := self._by) is not None:
                if is_blank(cells[column]) or (not isinstance(cells[column], str) and is_missing(cells[column])):
                    raise NotANumber("names no series; every row needs one")
                series = as_text(cells[column])
            if self._long is not None and math.isnan(place := self._long.place(cells[(column := self._long.column)])):
                return None
            if (column := self._time) is not None:
                row[0], label = self._times(cells[column])
                if self._dated not in (None, self._times.dated):
                    kind = "a date" if self._times.dated else "a number"
                    raise NotANumber(
                        f"is {kind} and the start time, or that of the row before, is not; give them alike"
                    )
            notice = self._lookout.notice(cells, row[0]) if self._lookout.watched else ""
            self._warning = notice or self._warning
            latest = self._latest.get(series)
            if latest is not None and row[0] < latest[0]:
                self._check_lateness(latest[0] - row[0], *latest)
            for column in self._values:
                row.append(value := self._numbers(cells[column]))
                if math.isinf(value):
                    raise NotANumber("is infinite; correct it, or leave the cell empty if it is missing")
            for column in self._no_room:
                if not is_missing(cells[column]):
                    raise NotANumber("has no room in the model; raise the size of its Custom")
            # With --late, the first row is not known yet.
            if self._inputs and self._late is None and any(map(math.isnan, controls := row[1 : 1 + self._inputs])):
                used = self._used(row[1 + self._inputs :], latest is None) if self._used else [True] * self._inputs
                for column, value, needed in zip(self._values, controls, used, strict=False):  # noqa: B007
                    if needed and math.isnan(value):
                        raise NotANumber("is missing; a control input is needed at every row that uses it")
        except NotANumber as fault:
            assert column is not None
            raise self._fault(line, column, cells[column], str(fault)) from None
        if latest is None or row[0] > latest[0]:
            self._latest[series] = row[0], label
        return row if place is None else [*row, place], label, series

    def _check_lateness(self, gap: float, latest: float, label: str) -> None:
        if self._late is None:
            sort = f"sort the rows, oldest first, or let them be so late with --late {gap:.6g}"
            mend = self._warning if "--by" in self._warning else sort
            raise NotANumber(f"comes after {label} but is earlier; {mend}")
        if gap > self._late + 4 * math.ulp(latest):
            raise NotANumber(f"comes after {label}, and so is {gap:.6g} late; raise --late from {self._late:.6g}")

    def _refuse_words(self, line: int, first: str, alone: bool) -> None:
        """Even in a column that is not read, words mark a note or a total, which is no observation."""
        if 0 in (self._time, *self._values, *self._keys) or is_missing(first) or grid.is_value(first):
            return
        if alone or self._starts_with_values or _SUMMARY.fullmatch(plain(first)):
            raise self._fault(line, 0, first, "does not start a row of data; remove the line, or put # before it")

    def _fitted(self, line: int, cells: Sequence[Any]) -> Sequence[Any]:
        """Editors and workbooks drop empty cells at the end of a row. With spaces, nobody can tell which is gone."""
        shifted = grid.width_of(cells) > self._width and (self._table.delimiter is not None or self._short_rows)
        if shifted or (self._table.delimiter == " " and len(cells) < self._width and not self._short_rows):
            raise InputError(
                f"{self._table.unit} {line} has {len(cells)} cells but the table has {self._width} columns; "
                "correct it, writing NA for a missing value, or give --delimiter"
            )
        return [*cells, *[None] * self._width][: self._width]

    def _fault(self, line: int, column: int, cell: Any, complaint: str) -> InputError:
        name = self._table.names[column] or column + 1
        return InputError(
            f"{self._table.unit} {line}, column {name}: {'' if cell is None else str(cell)!r:.60} {complaint}"
        )
