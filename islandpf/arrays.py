"""Names for the array types that every layer passes around."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Indices: TypeAlias = NDArray[np.uint32]
"""Unsigned, so that numba indexes with them without testing for a negative value."""


def aligned(rows: int, columns: int) -> Floats:
    """Zeros that start on a cache line. A vector that straddles two lines costs double."""
    memory = np.zeros(rows * columns + 8)
    skip = -memory.__array_interface__["data"][0] % 64 // 8
    return memory[skip : skip + rows * columns].reshape(rows, columns)
