"""Find the table in a sheet of cells: below its title, and under its header if it has one."""

import itertools
import logging
import re
from collections.abc import Sequence
from typing import Any

from islandpf.errors import InputError
from islandpf.tables.numbers import is_blank, is_missing, readings
from islandpf.tables.reading import Reading
from islandpf.tables.table import Chunks, ModelColumns, Record, Table, plain
from islandpf.tables.times import is_date

log = logging.getLogger("islandpf")

LOOK_AHEAD = 2000
"""The data must start within this many lines."""
_SPOILT = re.compile(r"\d[.,]\d|^\s*(#|[+-]?inf(inity)?\s*$)", re.IGNORECASE)


def is_value(cell: Any) -> bool:
    return bool(readings(cell)) or is_date(cell)


def has_values(cells: Sequence[Any]) -> bool:
    return any(map(is_value, cells))


def width_of(cells: Sequence[Any]) -> int:
    """Without the empty cells at the end."""
    width = len(cells)
    while width and is_blank(cells[width - 1]):
        width -= 1
    return width


def names_sought(reading: Reading, wanted: ModelColumns) -> set[str]:
    names = [*(reading.columns or wanted.observed), *wanted.inputs, *filter(None, [reading.time, reading.by])]
    return {plain(name) for name in [*map(str, reading.long or ()), *names * (not reading.long)] if not name.isdigit()}


def starts_data(cells: Sequence[Any]) -> bool:
    """Whether a row holds values, or says that they are missing. A lone spoilt number must not pass for a name."""
    if has_values(cells):
        return True
    filled = [cell for cell in cells if not is_blank(cell)]
    if len(cells) > 1 and all(str(cell).strip() == "-" for cell in filled):
        return False  # Under a header, that says that a column has no unit.
    spoilt = len(cells) == len(filled) == 1 and _SPOILT.search(str(filled[0])) is not None
    return spoilt or (bool(filled) and all(map(is_missing, filled)))


def _first_data(records: list[Record]) -> int:
    """Where the data starts. A title may hold numbers too, but then a header or wider rows follow it."""
    rows = [i for i, (_, cells) in enumerate(records) if starts_data(cells)]
    if not rows:
        return len(records)
    widths = [width_of(records[i][1]) for i in rows]
    usual = max(set(widths), key=lambda width: (widths.count(width), width))
    for i, (_, cells) in reversed(list(enumerate(records[:30]))):
        if starts_data(cells):
            continue
        above = [records[j][1] for j in rows[:30] if j < i]
        titles = all(not all(is_value(c) or is_missing(c) for c in row) for row in above)
        if above and titles and len(above) < len(rows) / 2 and width_of(cells) >= usual:
            return next(j for j in rows if j > i)
    return rows[0]


def find_table(records: list[Record], chunks: Chunks, reading: Reading, wanted: ModelColumns) -> Table:
    """The table that starts among these records."""
    sought, start = names_sought(reading, wanted), _first_data(records)
    filled = [i for i, (_, cells) in enumerate(records) if width_of(cells)]
    if not filled:
        raise InputError("the data is empty; give a table with a row for each observation")
    widest = max((width_of(cells) for _, cells in records[start : start + 50]), default=0)
    above = [i for i in filled if i < start]
    matches = [i for i in above if sought & {plain(cell) for cell in records[i][1]}]
    # R writes no name above its row names, so a header may be one cell short.
    fits = [i for i in above if width_of(records[i][1]) >= max(widest - 1, min(widest, 2))]
    header = max(matches, key=lambda i: (i in fits, width_of(records[i][1]), i), default=None)
    if header is None and fits:
        # Of two rows like a header, one straight below the other, the second holds units.
        stacked = len(fits) > 1 and fits[-2] == fits[-1] - 1 and widest > 1
        header = fits[-2] if stacked and _are_units(records[fits[-1]][1]) else fits[-1]
    if header is None and reading.header:
        header = above[-1] if above else filled[0]
    if header is None or reading.header is False:
        names = [str(i + 1) for i in range(widest)]
        return Table(names, records[start:], chunks, named=False, footers=True)

    cells, body = records[header][1], records[header + 1 :]
    names = ["" if cell is None else str(cell).strip() for cell in cells]
    if widest <= 1 and header - 1 in filled and not matches:
        log.warning("line %d: %r is taken for the column's name, and not for a value", records[header][0], names[0])
    between = [record for record in records[header + 1 : start] if width_of(record[1])]
    if between and (_are_units(between[0][1]) or widest > 1):
        log.info("line %d: taken for a second line of the header", between[0][0])
        body = [record for record in body if record is not between[0]]
    if widest == len(names) + 1 and all(len(cells) == widest for _, cells in records[start : start + 50]):
        labels = [plain(cells[0]) for _, cells in records[start : start + 50]]
        if labels == [str(i) for i in itertools.islice(itertools.count(1), len(labels))]:
            names.insert(0, "")
    return Table(names, body, chunks, footers=True)


def _are_units(cells: Sequence[Any]) -> bool:
    texts = [str(cell).strip() for cell in cells if not is_blank(cell)]
    return all(text[0] in "([" or not text.strip("-=+| ") for text in texts) or len(texts) < len(cells)
