"""JSON Lines and JSON arrays, of objects, of arrays or of numbers, in constant memory."""

import json
import re
from collections.abc import Collection, Iterator
from typing import Any

from islandpf.errors import InputError
from islandpf.tables.table import Chunks, Table, plain
from islandpf.tables.text import MAX_LINE

_BETWEEN = re.compile(r"(?:[\s,\x1e]|(?:#|//|```)[^\n]*\n)*")
_START = re.compile(_BETWEEN.pattern + r'(\{\s*(["}]|$)|\[\s*([-\d{\["\]]|null|NaN|$))')
_ROW_PER_LINE = re.compile(r"\[[^\[{\n]*\][ \t\r]*\n")
_decoder = json.JSONDecoder()

_Values = Iterator[list[tuple[int, Any]]]


def looks_like_json(text: str) -> bool:
    return _START.match(text) is not None


def _values(pieces: Iterator[str], row_width: int) -> _Values:
    """The rows that each piece completes, by their line: the top-level values, or one array's elements."""
    text, line, in_array, ended = "", 1, None, False
    while not ended:
        piece = next(pieces, None)
        text, ended, position = text + ("\n" if piece is None else piece), piece is None, 0
        found: list[tuple[int, Any]] = []
        while True:
            start = _BETWEEN.match(text, position).end()  # type: ignore[union-attr]
            line, position = line + text.count("\n", position, start), start
            if start == len(text):
                break
            if in_array is None:
                # A lone line such as [1, 2] is a row if the model could read it as one, or if more lines follow.
                row = _ROW_PER_LINE.match(text, start)
                is_row = row and (text[row.end() :].strip() or row[0].count(",") < row_width)
                in_array = text[start] == "[" and not is_row
                position += in_array
                continue
            if in_array and text[start] == "]":
                in_array, position = None, start + 1
                continue
            try:
                value, end = _decoder.raw_decode(text, start)
            except (ValueError, RecursionError) as fault:
                at = getattr(fault, "pos", start)
                if ended or "\n" in text[at:] or len(text) - start > MAX_LINE:
                    if found:
                        yield found
                    where, why = (
                        line + text.count("\n", start, at),
                        getattr(fault, "msg", "too deep or too long"),
                    )
                    raise InputError(f"line {where}: this is not JSON ({why}); correct it") from None
                break
            if isinstance(value, int | float) and not text[end:].lstrip("+-.eE"):
                break  # The number may go on in the next piece.
            found.append((line, value))
            line, position = line + text.count("\n", start, end), end
        text = text[position:]
        if found:
            yield found
    if in_array:
        raise InputError(f"line {line - 1}: the JSON array is never closed; the file may be cut short")


def _flat(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """A vector's parts are named y_0, y_1, ..., and an inner object's a.b."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _flat(inner, f"{name}.{key}" if name else key)
    elif isinstance(value, list):
        for i, inner in enumerate(value):
            yield from _flat(inner, f"{name}_{i}" if name else str(i + 1))
    else:
        yield name or "1", value


def _as_columns(value: Any) -> list[dict[str, Any]]:
    """The rows of an object that holds only lists, all of one length."""
    columns = list(value.values()) if isinstance(value, dict) else []
    even = all(isinstance(column, list) and len(column) == len(columns[0]) for column in columns)
    return [dict(zip(value, row, strict=True)) for row in zip(*columns, strict=True)] if even else []


def _unwrapped(line: int, value: Any, row_width: int) -> list[tuple[int, Any]]:
    """The rows of a document such as {"data": [{...}, ...]} or {"y": [...]}, or else the value as one row."""
    lists = [inner for inner in value.values() if isinstance(inner, list)] if isinstance(value, dict) else []
    tables = [rows for rows in lists if rows and all(isinstance(row, dict) for row in rows)]
    if len(tables) == 1:
        return [(line, row) for row in tables[0]]
    rows = _as_columns(value)
    return [(line, row) for row in rows] if len(rows) > row_width else [(line, value)]


def read_json(pieces: Iterator[str], row_width: int, scalars: Collection[str]) -> Table:
    """A list under the name of one of the `scalars`, which hold a cell for each row, can only be a column."""

    def spread(found: list[tuple[int, Any]]) -> list[tuple[int, Any]]:
        return [(line, row) for line, value in found for row in _as_columns(value) or [value]]

    values = _values(pieces, row_width)
    first = next(values, [])
    cells = next(iter(_as_columns(first[0][1])), {}) if first else {}
    if any(plain(name) in scalars and not isinstance(cell, dict) for name, cell in cells.items()):
        first, values = spread(first), map(spread, values)
    elif len(first) == 1:
        first = _unwrapped(*first[0], row_width)
    if not first:
        raise InputError("the data is empty; give a row for each observation")
    named = isinstance(first[0][1], dict)
    names = list({plain(name): name for _, value in first for name, _ in _flat(value)}.values())
    in_words = [isinstance(row, list) and all(isinstance(cell, str) for cell in row) for _, row in first[:2]]
    if in_words == [True, False]:  # An array of names, then arrays of values.
        names, first = first[0][1], first[1:]

    def records(found: list[tuple[int, Any]]) -> list[tuple[int, Any]]:
        keys, rows = [plain(name) for name in names], [dict(_flat(value)) for _, value in found]
        if not named:
            return [(line, list(row.values())) for (line, _), row in zip(found, rows, strict=True)]
        rows = [{plain(name): cell for name, cell in row.items()} for row in rows]
        return [(line, [row.get(key) for key in keys]) for (line, _), row in zip(found, rows, strict=True)]

    chunks: Chunks = map(records, values)
    return Table(names, records(first), chunks, named=named, open_ended=named)
