"""A table with one reading on each line. Those of one time and series make a row."""

import dataclasses
import logging
import math
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from typing import Any

from islandpf.errors import InputError, unknown
from islandpf.tables.columns import find
from islandpf.tables.numbers import NotANumber, is_blank
from islandpf.tables.reading import Reading
from islandpf.tables.table import Batch, Line, ModelColumns, Table, plain
from islandpf.tables.times import as_text

log = logging.getLogger("islandpf")

_MOST_MENTIONED = 10


class Readings:
    """The lines are converted as `reading` and `wanted` say, each with its `place` in a row added, and then `merged`.

    A control input has a column of its own, or else comes as a reading too.
    """

    def __init__(self, table: Table, reading: Reading, wanted: ModelColumns) -> None:
        if reading.long is None or isinstance(reading.long, str) or len(reading.long) != 2:
            raise InputError("--long names two columns: that of each reading's name, and that of its value")
        self.column = find(table, str(reading.long[0]), "column of the readings' names")
        self.names = list(reading.columns or wanted.observed)
        if len(self.names) != len(wanted.observed):
            raise InputError(f"the model observes {len(wanted.observed)}, so --columns must name as many readings")
        if twice := [name for name, count in Counter(self.names).items() if count > 1]:
            raise InputError(f"--columns names the reading {twice[0]} twice; give each observation one of its own")
        columns = {plain(name) for name in table.names}
        inputs = [name for name in wanted.inputs if plain(name) in columns]
        self.reading = dataclasses.replace(reading, columns=[str(reading.long[1])])
        self.wanted = ModelColumns(inputs, ["value"], lambda *row: [False] * len(inputs), dated=wanted.dated)
        self._controls = [1 + wanted.inputs.index(name) for name in inputs]
        self._listed = [*wanted.inputs, *self.names]
        self._places = {plain(name): float(1 + place) for place, name in enumerate(self._listed)}
        self._places |= {name: float(1 + place) for place, name in enumerate(self._listed)}
        self._chosen, self.passed_over = reading.columns is not None, set[str]()
        needed = range(1 + len(wanted.inputs), 1 + len(self._listed) - len(wanted.optional))
        self._unseen = set(needed if wanted.earlier is None else ())

    def place(self, cell: Any) -> float:
        """NaN for a reading that is not among those chosen."""
        if is_blank(cell):
            raise NotANumber("names no reading; every line needs a name")
        name = as_text(cell)
        if place := self._places.get(name) or self._places.get(plain(name)):
            return place
        if not self._chosen:
            choices = str(unknown("reading", name, self._listed)).partition("choose from: ")[2]
            raise NotANumber(f"is none of {choices}; name the readings to use, in the model's order, with --columns")
        if name not in self.passed_over and len(self.passed_over) < _MOST_MENTIONED:
            self.passed_over.add(name)
            log.info("passing over the readings of %s, which --columns does not name", name)
        return math.nan

    def merged(self, batches: Iterable[Batch], live: bool) -> Iterator[Batch]:
        """A row ends when it is full, or its series has a later time, or a line has another value for one of its cells.

        Rows go in the order of their first lines, but a `live` one does not wait for those of other series.
        """
        waiting, unfinished, batch, failure = deque[Line](), dict[str, Line](), None, None
        try:
            for batch in batches:
                for line in batch.lines():
                    self._take(line, waiting, unfinished)
                due, blocked = list[Line](), deque[Line]()
                while waiting and (live or not blocked):
                    line = waiting.popleft()
                    (blocked if unfinished.get(line.series) is line else due).append(line)
                waiting.extendleft(reversed(blocked))
                if due:
                    yield batch.with_lines(due)
        except InputError as error:
            failure = error
        if batch is not None and waiting:
            yield batch.with_lines(waiting)
        if failure is not None:
            raise failure
        if len(self._unseen) == len(self.names):
            raise InputError(f"no line is a reading of {self.names[0]}; check the names that --columns gives")
        if self._unseen:
            log.warning("no line is a reading of %s", self._listed[min(self._unseen) - 1])

    def _take(self, line: Line, waiting: deque[Line], unfinished: dict[str, Line]) -> None:
        time, *controls, value, place = line.row
        self._unseen.discard(at := int(place))
        cells = {column: cell for column, cell in zip(self._controls, controls, strict=True) if not math.isnan(cell)}
        own = unfinished.get(line.series)
        if (
            own is None
            or own.row[0] != time
            or not math.isnan(own.row[at])
            or any(own.row[column] != cell and not math.isnan(own.row[column]) for column, cell in cells.items())
        ):
            own = unfinished[line.series] = line._replace(row=[time] + [math.nan] * len(self._listed))
            waiting.append(own)
        for column, cell in (cells | {at: value}).items():
            own.row[column] = cell
        if (not math.isnan(own.row[-1]) and not math.isnan(sum(own.row))) or math.isnan(time):
            del unfinished[line.series]
