"""What a model may call besides NumPy's own functions."""

from typing import Any

import numpy as np

from islandpf.compiler import functions
from islandpf.compiler.values import algebra_of


def lookup(table: Any, index: Any) -> Any:
    """`table[index]`, where the index is a state that holds a whole number."""
    if algebra_of(table, index) is None:
        rows = np.asarray(table)[np.asarray(index).astype(int)]
        return np.moveaxis(rows, 0, -1) if np.ndim(index) else rows
    return functions.lookup(table, index)


def wrap(angle: Any) -> Any:
    """The same direction, between -pi and pi."""
    return angle - 2 * np.pi * np.rint(angle * (0.5 / np.pi))
