"""The time column: numbers, or dates in the usual spellings."""

import contextlib
import datetime as dt
import logging
import re
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from islandpf.arrays import Floats
from islandpf.errors import unknown
from islandpf.tables.numbers import NotANumber, Numbers, is_missing, readings, show

log = logging.getLogger("islandpf")

UNITS = {
    "milliseconds": 1e-3, "seconds": 1.0, "minutes": 60.0, "hours": 3600.0,
    "days": 86400.0, "weeks": 604800.0, "years": 31557600.0,
}  # fmt: skip
_SHORT = {"ms": "milliseconds", "s": "seconds", "min": "minutes", "h": "hours", "d": "days"}

_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_DAY_AND_MONTH = re.compile(r"(\d\d?)([./-]) ?(\d\d?)\2 ?(?:\d{4}|\d\d)\b")
_COMPACT = re.compile(r"(1[89]|2[01])\d\d(0[1-9]|1[0-2])((0[1-9]|[12]\d|3[01])(\d{6})?)")
_SPAN = re.compile(r"(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d")
_QUARTER = re.compile(r"(\d{4})[ -]?[Qq]([1-4])")


def is_date(cell: Any) -> bool:
    """Whether a cell is plainly one, without the cost of parsing it."""
    if isinstance(cell, str):
        return re.match(r"\s*(\d+[./:-] ?\d+[./:-] ?\d+|\d{4}-\d\d\s*$|\d\d?:\d\d)", cell) is not None
    return isinstance(cell, dt.date | dt.time | dt.timedelta | np.datetime64)


def plain_label(time: float) -> str | None:
    """How a number is echoed as a time; or None, if it may stand for a date."""
    label = str(time) if isinstance(time, int) and time >= 0 else show(float(time))
    return None if time > 1e7 and _COMPACT.fullmatch(label) else label


def unit_in_seconds(unit: str) -> float:
    name = _SHORT.get(unit, unit if unit.endswith("s") else f"{unit}s")
    if name not in UNITS:
        raise unknown("time unit", unit, UNITS)
    return UNITS[name]


class Times:
    """Reads one column. A date becomes the number of units since 1970; one with no zone counts as UTC."""

    def __init__(self, numbers: Numbers, unit: str, day_first: bool | None, sample: Iterable[Any]) -> None:
        self._numbers, self._unit, self._day_first = numbers, unit_in_seconds(unit), day_first
        cells = [cell for cell in sample if not is_missing(cell)]
        self.dated: bool | None = None
        if cells and all(_COMPACT.fullmatch(as_text(cell)) for cell in cells if readings(cell)) and readings(cells[0]):
            log.info("reading the times as dates, such as %s for year, month and day", as_text(cells[0]))
            self.dated = True
        for cell in cells:
            if found := _DAY_AND_MONTH.match(as_text(cell)):
                self._learn_order(found)

    def _learn_order(self, found: re.Match[str]) -> None:
        first, second = int(found[1]), int(found[3])
        if self._day_first is None and (first > 12 or second > 12):
            self._day_first = first > 12

    def __call__(self, cell: Any) -> tuple[float, str]:
        """The time as a number, and as it is to be echoed."""
        if is_missing(cell):
            raise NotANumber("is no time; every row needs one")
        if self.dated is None:
            self.dated = is_date(cell) or isinstance(cell, np.timedelta64) or not readings(cell)
        if not self.dated:
            time = self._numbers(cell)
            return time, str(cell) if str(cell).isdigit() else show(time)
        if isinstance(cell, np.datetime64 | np.timedelta64):
            cell = cell.astype(f"{cell.dtype.kind}8[us]").item()
        if isinstance(cell, dt.timedelta):
            return cell.total_seconds() / self._unit, str(cell)
        moment = _as_datetime(cell) or self._parse(as_text(cell))
        since = moment.replace(tzinfo=moment.tzinfo or dt.UTC) - _EPOCH
        return since.total_seconds() / self._unit, as_text(cell)

    def _parse(self, text: str) -> dt.datetime:
        with contextlib.suppress(ValueError):  # pandas writes a week as its first and last days.
            return dt.datetime.fromisoformat(span[1] if (span := _SPAN.fullmatch(text)) else text)
        if quarter := _QUARTER.fullmatch(text):
            return dt.datetime(int(quarter[1]), 3 * int(quarter[2]) - 2, 1)
        from dateutil import parser

        found, day_first = _DAY_AND_MONTH.match(text), False
        if found:
            self._learn_order(found)
            # Nobody puts the month first in a date with dots.
            if self._day_first is None and found[2] != "." and int(found[1]) != int(found[3]):
                raise NotANumber("could have the day or the month first; say which with --day-first or --month-first")
            day_first = self._day_first is not False
            if int(found[3 if day_first else 1]) > 12:
                order = "day" if day_first else "month"
                raise NotANumber(f"cannot have the {order} first; correct it, or give --day-first or --month-first")
        try:
            if readings(text) and not _COMPACT.fullmatch(text):
                raise ValueError
            with warnings.catch_warnings(action="error"):  # An unknown zone is only a warning to dateutil.
                return parser.parse(text, default=_EPOCH.replace(tzinfo=None), dayfirst=day_first)
        except (ValueError, OverflowError, Warning):
            raise NotANumber("is not a date; write it as 2024-01-31 or 2024-01-31T12:00:00") from None


def single(cell: Any, unit: str) -> tuple[float, bool]:
    """A time that stands alone, and whether it is a date."""
    times = Times(Numbers(".", ".", ()), unit, None, [cell])
    return times(cell)[0], bool(times.dated)


def _as_datetime(cell: Any) -> dt.datetime | None:
    cell = getattr(cell, "start_time", cell)  # Of a pandas period.
    if isinstance(cell, dt.datetime):
        return cell
    if isinstance(cell, dt.date):
        return dt.datetime.combine(cell, dt.time())
    return dt.datetime.combine(_EPOCH, cell) if isinstance(cell, dt.time) else None


def as_text(cell: Any) -> str:
    """The same for a cell however it is stored: 17 and 17.0 are both `17`."""
    if isinstance(cell, dt.date | dt.time):
        return cell.isoformat().removesuffix("T00:00:00")
    return show(float(cell)) if isinstance(cell, float) else " ".join(str(cell).split())


def as_written(label: str, times: Floats, unit: str) -> Any:
    """The times as numbers, or as dates if the first one's label is not simply that number."""
    if not len(times) or readings(label).get(".") == times[0]:
        return times
    return np.rint(times * unit_in_seconds(unit) * 1e3).astype(np.int64).astype("M8[ms]")


def later(label: str, times: Floats, unit: str) -> list[str]:
    """Labels for all but the first of these times, in the manner of the first one's own."""
    return [
        as_text(float(f"{t:.15g}") if isinstance(t, float) else t) for t in as_written(label, times, unit).tolist()[1:]
    ]
