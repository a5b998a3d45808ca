"""Notice a table that holds several series, or one reading on each line, and that is being read as a plain one."""

import math
import re
from collections.abc import Collection, Sequence
from numbers import Real
from typing import Any

from islandpf.tables.numbers import is_blank, readings
from islandpf.tables.table import ModelColumns, Table, plain
from islandpf.tables.times import as_text, is_date

_NAMES_A_SERIES = re.compile(
    r"(.*[ _.-])?(id|key)|(target|track|object|vehicle|ship|site|station|series|subject|patient|animal|device|town|city"
    r"|country|region|location|ticker|symbol|replicate|group)[ _.-]?(id|no|name|code|number)?|mmsi|callsign"
)
_NAMES_A_READING = re.compile(
    r"(sensor|variable|channel|measurement|parameter|quantity|signal|metric)[ _.-]?(id|name)?"
)
_HOLDS_A_VALUE = re.compile(r"value|val|reading")
_MOST_WATCHED, _MOST_VALUES = 6, 20_000


def long_notice(table: Table, wanted: ModelColumns) -> str:
    names, observed = [plain(name) for name in table.names], {plain(name) for name in wanted.observed}
    for column, name in enumerate(names * (len(observed) > 1 or not observed & set(names))):
        values = {plain(cells[column]) for _, cells in table.sample[:200] if column < len(cells)}
        holders = [other for other in table.names if _HOLDS_A_VALUE.fullmatch(plain(other))]
        if (values & observed and not readings(min(values))) or (
            _NAMES_A_READING.fullmatch(name) and holders and len(values) > 1
        ):
            pair = f"{table.names[column]},{holders[0] if holders else 'VALUE'}"
            return f"the table seems to have one reading on each line; to read it so, add --long {pair}"
    return ""


class _Suspect:
    """A column that is not read."""

    def __init__(self, name: str) -> None:
        self.name, self.by_name = name, bool(_NAMES_A_SERIES.fullmatch(plain(name)))
        self.times: dict[Any, float] = {}
        """The latest of each of its values."""
        self.last: Any = None
        self.repeats = False
        self.overlaps = 0
        """Rows whose value is new, and whose time is not later."""


class SeriesLookout:
    """A column names series if its values recur, and either its name says so or their rows often overlap in time."""

    def __init__(self, table: Table, taken: Collection[int | None]) -> None:
        free = [(column, _Suspect(name)) for column, name in enumerate(table.names) if column not in taken]
        self.watched = dict(sorted(free, key=lambda pair: not pair[1].by_name)[:_MOST_WATCHED])
        self._time, self._rows, self._went_back = -math.inf, 0, False

    def notice(self, cells: Sequence[Any], time: float) -> str:
        """Take in a row, whose time is NaN if it has none. Once there is a notice, the watch ends."""
        stalls, goes_back, self._time = time <= self._time, time < self._time, time
        self._rows, self._went_back = self._rows + 1, self._went_back or goes_back
        for column, suspect in list(self.watched.items()):
            cell = cells[column]
            if not isinstance(cell, str | Real | None):
                del self.watched[column]
                continue
            changed, known = cell != suspect.last, cell in suspect.times
            fits = not time < suspect.times[cell] if known else _is_a_name(cell) and len(suspect.times) < _MOST_VALUES
            if not fits or (known and not suspect.by_name and time == suspect.times[cell]):
                del self.watched[column]
                continue
            suspect.times[cell], suspect.last = time, cell
            suspect.repeats, suspect.overlaps = suspect.repeats or known, suspect.overlaps + (stalls and changed)
            recurs = suspect.repeats or (goes_back and suspect.by_name)
            enough = 1 if suspect.by_name or self._went_back else max(2, self._rows / 4)
            if (
                len(suspect.times) > 1
                and recurs
                and (suspect.overlaps >= enough or (suspect.by_name and math.isnan(time)))
            ):
                self.watched, name = {}, suspect.name
                return f"column {name} seems to name several series; to filter each by itself, add --by {name}"
        return ""


def _is_a_name(cell: Any) -> bool:
    return not (is_blank(cell) or is_date(cell)) and (as_text(cell).isdecimal() or not readings(cell))
