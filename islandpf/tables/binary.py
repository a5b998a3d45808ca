"""Workbooks and NumPy files."""

import itertools
import logging
import warnings
import zipfile
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from islandpf.errors import InputError, unknown
from islandpf.tables import grid
from islandpf.tables.reading import Reading
from islandpf.tables.table import Chunks, ModelColumns, Record, Table, plain

log = logging.getLogger("islandpf")

_ROWS = 1024


def in_chunks(records: Iterator[Record]) -> Chunks:
    return iter(lambda: list(itertools.islice(records, _ROWS)), [])


def read_npy(file: IO[bytes]) -> Table:
    """The file must be seekable."""
    try:
        version = np.lib.format.read_magic(file)
        read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
        shape, by_column, kind = read_header(file)
        if kind.hasobject or kind.kind == "c" or len(shape) not in (1, 2) or 0 in shape:
            raise ValueError(f"it holds {kind} in the shape {shape}")
    except ValueError as fault:
        raise InputError(
            f"this .npy file cannot be used ({fault}); save real numbers in one or two dimensions"
        ) from None
    start, count, width = file.tell(), shape[0], shape[1] if len(shape) == 2 else 1

    def stretch(first: int, length: int) -> Any:
        file.seek(start + first * kind.itemsize)
        data = file.read(length * kind.itemsize)
        if len(data) < length * kind.itemsize:
            raise InputError("this .npy file is cut short; save it again")
        return np.frombuffer(data, kind)

    def chunks() -> Chunks:
        for first in range(0, count, _ROWS):
            rows = min(_ROWS, count - first)
            if by_column:
                block = np.column_stack([stretch(column * count + first, rows) for column in range(width)])
            else:
                block = stretch(first * width, rows * width).reshape(rows, width)
            cells = [list(row[0]) for row in block] if kind.names else block.tolist()
            yield list(enumerate(cells, first + 1))

    names, rest = kind.names or [str(i + 1) for i in range(width)], chunks()
    return Table(list(names), next(rest), rest, named=bool(kind.names), unit="row")


def read_workbook(file: IO[bytes], reading: Reading, wanted: ModelColumns) -> Table:
    """The sheet that was asked for, or else the first that has the columns, or else the first with numbers."""
    try:
        import openpyxl
    except ImportError:
        raise InputError("reading a workbook needs openpyxl; install islandpf with the extra [excel]") from None
    try:
        with warnings.catch_warnings(action="ignore"):
            values, formulas = (openpyxl.load_workbook(file, read_only=True, data_only=only) for only in (True, False))
    except (zipfile.BadZipFile, KeyError, ValueError, OSError, SyntaxError):
        raise InputError("this is a damaged workbook or another kind of zip file; save it as .xlsx or CSV") from None
    sheets = {plain(sheet.title): sheet for sheet in values.worksheets}
    if reading.sheet is not None and plain(reading.sheet) not in sheets:
        raise unknown("sheet", reading.sheet, values.sheetnames)
    chosen = (
        [sheets[plain(reading.sheet)]] if reading.sheet else [s for s in sheets.values() if s.sheet_state == "visible"]
    )
    found = []
    for sheet in chosen:
        chunks = in_chunks(_records(sheet, formulas[sheet.title]))
        head = next(chunks, [])
        if any(grid.has_values(cells) for _, cells in head):
            table = grid.find_table(head, chunks, reading, wanted)
            table.unit = "row"
            found.append((sheet.title, table))
    if not found:
        raise InputError("the workbook holds no numbers; check the file, or name a sheet with --sheet")
    sought = grid.names_sought(reading, wanted)
    title, table = max(found, key=lambda item: (len(sought & set(map(plain, item[1].names))), len(item[1].sample) > 3))
    if len(found) > 1:
        log.warning("reading the sheet %r of several; choose another with --sheet", title)
    return table


def _records(values: Any, formulas: Any) -> Iterator[Record]:
    """A formula that was never calculated has no value; its text stands in, so that it is not taken for a gap."""
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # Some programs state them wrongly.
    for number, (cells, sources) in enumerate(zip(values.rows, formulas.values, strict=False), 1):
        pairs = zip(cells, sources, strict=False)
        row = [source if cell.value is None and cell.data_type == "n" else cell.value for cell, source in pairs]
        yield number, row[: grid.width_of(row)]
