"""Observations from wherever a program has them: a path, a frame, columns, an array or an iterator."""

import contextlib
import dataclasses
import io
import itertools
import logging
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np

from islandpf.errors import InputError
from islandpf.tables import file_formats, layouts
from islandpf.tables.binary import in_chunks
from islandpf.tables.conversion import BATCH, Converter
from islandpf.tables.long import Readings
from islandpf.tables.reading import Reading
from islandpf.tables.table import Batch, ModelColumns, Record, Table, by_column

log = logging.getLogger("islandpf")

_TIME = "(time)"


class Source(NamedTuple):
    batches: Iterable[Batch]
    names: list[str]
    """Of the observed columns."""
    live: bool = False
    """Whether rows are to be answered as they come."""
    named: bool = False
    """Whether the `names` are those of the table's own columns."""


@contextlib.contextmanager
def read(
    data: Any, wanted: ModelColumns, reading: Reading, times: Any = None, inputs: Mapping[str, Any] | None = None
) -> Iterator[Source]:
    """`times` and `inputs` are further columns, for data that does not hold them."""
    if wanted.timed and times is None and reading.time is None:
        raise InputError("the filter's earlier rows had times, so these need them too; name their column with --time")
    data = _in_memory(data)
    extra = {
        name: _in_memory(v) for name, v in (dict(inputs or {}) | ({} if times is None else {_TIME: times})).items()
    }
    extra = by_column(extra, wanted.inputs)
    if isinstance(data, str | os.PathLike | io.BytesIO):
        if extra:
            raise InputError("with a file, the time and the control inputs must be among its columns")
        with file_formats.opened(data, reading, wanted) as table:
            yield _source(table, reading, wanted, live=data == "-")
    elif not extra and reading == Reading() and (rows := plain_rows(data, wanted)) is not None:
        yield Source((Batch(rows[i : i + BATCH]) for i in range(0, len(rows), BATCH)), list(wanted.observed))
    else:
        reading = reading if times is None else dataclasses.replace(reading, time=_TIME)
        if reading.time == "index" and "index" not in getattr(data, "columns", ()) and hasattr(data, "iloc"):
            extra["index"] = data.index
        elif reading.time is not None and reading.time == getattr(getattr(data, "index", None), "name", None):
            extra[reading.time] = data.index
        elif reading.by is not None and reading.by == getattr(getattr(data, "index", None), "name", None):
            extra[reading.by] = data.index
        yield _source(_table_of(data, extra, wanted), reading, wanted, live=not isinstance(data, Sized))


def _source(table: Table, reading: Reading, wanted: ModelColumns, live: bool) -> Source:
    if reading.long is not None:
        long = Readings(table, reading, wanted)
        return Source(long.merged(Converter(table, long.reading, long.wanted, long), live), long.names, live)
    if notice := layouts.long_notice(table, wanted):
        log.warning("%s", notice)
    converter = Converter(table, reading, wanted)
    return Source(converter, converter.names, live, table.named)


def _in_memory(data: Any) -> Any:
    """A lazy frame's result, and Arrow's tables and arrays as Python's."""
    for name in ("collect", "compute", "to_table", "read_all"):  # polars, Dask, and Arrow's datasets and streams
        if callable(getattr(type(data), name, None)):
            data = getattr(data, name)()
    if hasattr(type(data), "to_pydict"):
        return data.to_pydict()
    if type(data) is dict:
        return {name: _in_memory(column) for name, column in data.items()}
    return data.to_pylist() if hasattr(type(data), "to_pylist") else data


def plain_rows(data: Any, wanted: ModelColumns) -> Any:
    """The rows of a batch, if the data is simply the observations as numbers; else None."""
    if wanted.inputs or type(data) not in (np.ndarray, list, tuple):
        return None
    if type(data) is not np.ndarray and any(map(_is_masked, data)):  # np.asarray would drop the masks.
        return None
    try:
        values = np.asarray(data)
    except ValueError:
        return None
    width = len(wanted.observed)
    if values.dtype.kind not in "biuf" or values.ndim not in (1, 2) or not 0 < values.size == len(values) * width:
        return None
    rows = np.full((len(values), 1 + width), np.nan)
    rows[:, 1:] = values.reshape(len(values), width)
    return rows


def _is_masked(row: Any) -> bool:
    return any(map(_is_masked, row)) if type(row) in (list, tuple) else hasattr(row, "mask")


def _table_of(data: Any, extra: dict[str, Any], wanted: ModelColumns) -> Table:
    observed = len(wanted.observed)
    short_rows = wanted.observed[-1] in wanted.optional and len(extra) >= len(wanted.inputs)
    if hasattr(data, "columns") or getattr(getattr(data, "dtype", None), "names", None):
        data = {str(name): data[name] for name in (data.columns if hasattr(data, "columns") else data.dtype.names)}
    if not isinstance(data, Iterable):
        raise InputError(f"the data must be a sequence of observations or a table, not {type(data).__name__}")
    sized = isinstance(data, Sized)
    if isinstance(data, Mapping):
        keys = list(data)
        data = (dict(zip(keys, row, strict=True)) for row in _zipped(list(data.values())))
    beside = [itertools.repeat(value) if np.isscalar(value) or value is None else value for value in extra.values()]
    rows = _zipped([data, *beside]) if beside else ((row,) for row in data)
    numbered: Iterator[Record] = enumerate(rows, 1)
    chunks = in_chunks(numbered) if sized else ([one] for one in numbered)
    if not (head := next(chunks, [])):
        raise InputError("the data is empty; give at least one observation")
    first = head[0][1][0]
    if named := isinstance(first, Mapping):
        items = (item for _, row in head if isinstance(row[0], Mapping) for item in row[0].items())
        names = [*extra, *{name: None for item in items for name, _ in _named_cells(*item)}]
    else:
        names = [*extra, *(str(i + 1) for i in range(observed if first is None or short_rows else len(_cells(first))))]

    def record(number: int, row: Sequence[Any]) -> Record:
        if named:
            if not isinstance(row[0], Mapping | None):
                raise InputError(f"row {number} is not a mapping by name, as the first is; give every row alike")
            by_name = {name: cell for key, value in (row[0] or {}).items() for name, cell in _named_cells(key, value)}
            return number, [*_cells(row[1:]), *(by_name.get(name) for name in names[len(extra) :])]
        cells = [None] * (len(names) - len(extra)) if row[0] is None else _cells(row[0])
        if short_rows and len(cells) > observed:
            raise InputError(
                f"row {number} has {len(cells)} values and the model has room for {observed}; raise its size"
            )
        if short_rows and len(cells) >= observed - len(wanted.optional):
            cells += [None] * (observed - len(cells))
        if len(extra) + len(cells) != len(names):
            raise InputError(f"row {number} has {len(cells)} values but the first has {len(names) - len(extra)}")
        return number, [*_cells(row[1:]), *cells]

    records = ([record(*row) for row in chunk] for chunk in itertools.chain([head], chunks))
    return Table(names, next(records), records, named=named, open_ended=named, unit="row")


def _zipped(columns: list[Any]) -> Iterator[tuple[Any, ...]]:
    if not all(isinstance(column, Iterable) for column in columns):
        raise InputError("each column must be a sequence, with a value for each row")
    lengths = {len(column) for column in columns if isinstance(column, Sized)}
    if len(lengths) > 1:
        raise InputError(f"the columns have different lengths ({sorted(lengths)}); give each a value for every row")
    return zip(*columns, strict=False)


def _is_vector(value: Any) -> bool:
    return isinstance(value, list | tuple) or np.ndim(value) > 0


def _cells(value: Any) -> list[Any]:
    cells = list(value) if _is_vector(value) else [value]
    return [None if hasattr(cell, "mask") and np.ma.is_masked(cell) else cell for cell in cells]


def _named_cells(key: Any, value: Any) -> Iterable[tuple[str, Any]]:
    cells = _cells(value)
    return ((f"{key}_{i}", cell) for i, cell in enumerate(cells)) if _is_vector(value) else [(str(key), cells[0])]
