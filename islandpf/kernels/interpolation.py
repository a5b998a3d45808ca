"""`np.interp` and its derivative, on the `count` increasing numbers at one pointer and their values at another."""

from typing import Any

from islandpf.kernels.jit import helper


@helper
def _segment(xs: Any, count: int, x: float) -> int:
    """The last place whose number is at most x, by a binary search without branches."""
    low = 0
    while count > 1:
        half = count >> 1
        low, count = low + half * (xs[low + half] <= x), count - half
    return low


@helper
def interp(xs: Any, ys: Any, count: int, x: float) -> float:
    k = _segment(xs, count, x)
    if k == count - 1 or x <= xs[k]:
        return float(ys[k])
    return float((ys[k + 1] - ys[k]) / (xs[k + 1] - xs[k]) * (x - xs[k]) + ys[k])


@helper
def slope(xs: Any, ys: Any, count: int, x: float) -> float:
    k = _segment(xs, count, x)
    return 0.0 if k == count - 1 or not x >= xs[k] else float((ys[k + 1] - ys[k]) / (xs[k + 1] - xs[k]))
