"""One observation that is plain numbers, which needs none of the reader's guessing."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from islandpf.tables.table import ModelColumns
from islandpf.tables.times import plain_label

_NUMBERS = frozenset({float, int, np.float64, np.int64})
_LARGEST = 1e300


def plain_row(
    y: Any, time: Any, inputs: Mapping[str, Any] | None, wanted: ModelColumns
) -> tuple[list[float], str] | None:
    """A row as a `Batch` has it, and its label. None leaves it to the reader, which also words any refusal."""
    if type(y) is np.ndarray and y.ndim == 1 and y.dtype == float:
        y = y.tolist()
    cells = y if type(y) in (list, tuple) else [None] * len(wanted.observed) if y is None else (y,)
    if len(cells) != len(wanted.observed):
        return None
    if wanted.inputs or inputs:
        if not inputs or inputs.keys() != set(wanted.inputs) or not inputs.keys().isdisjoint(wanted.observed):
            return None
        cells = *map(inputs.get, wanted.inputs), *cells
    row = []
    for cell in (time, *cells):
        if cell is not None and (type(cell) not in _NUMBERS or abs(cell) > _LARGEST):
            return None
        row.append(math.nan if cell is None else float(cell))
    if wanted.inputs and math.isnan(sum(row[1 : 1 + len(wanted.inputs)])):
        return None
    if time is None:
        return row, ""
    label = None if wanted.dated or math.isnan(time) else plain_label(time)
    return None if label is None else (row, label)
