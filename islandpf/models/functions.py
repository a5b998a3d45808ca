"""What a model may call besides NumPy's own functions."""

from typing import Any

import numpy as np

from islandpf.compiler import functions
from islandpf.compiler.values import algebra_of, lift
from islandpf.errors import exact


def lookup(table: Any, index: Any) -> Any:
    """`table[index]`, where the index is a state that holds a whole number from 0 up. The result is a copy."""
    algebra = algebra_of(table, index)
    if algebra is None or algebra.count is not None:
        indices = np.asarray(index if algebra is None else lift(algebra, index).numbers(), float)
        if (off := indices[~((indices >= 0) & (indices < len(table)))]).size:
            raise IndexError(off_the_table(off[0], len(table)))
    if algebra is not None:
        return functions.lookup(table, index).copy()
    rows = np.asarray(table)[indices.astype(int)]
    return np.moveaxis(rows, 0, -1) if indices.ndim else rows.copy()


def off_the_table(index: float, rows: int) -> str:
    return (
        f"the index {exact(index)} is off its table, which has {rows:,} rows; keep it in range, for instance with "
        f"np.clip(index, 0, {rows - 1})"
        if rows
        else "the table to look up in is empty"
    )


def wrap(angle: Any) -> Any:
    """The same direction, between -pi and pi."""
    return angle - 2 * np.pi * np.rint(angle * (0.5 / np.pi))
