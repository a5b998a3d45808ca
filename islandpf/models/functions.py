"""What a model may call besides NumPy's own functions."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from islandpf.compiler import functions
from islandpf.compiler.values import FLOAT, algebra_of, lift
from islandpf.errors import exact
from islandpf.models.law import CALLING, for_user

_MOST_INTERPOLATED = 3


def lookup(table: Any, index: Any, *further: Any, outside: Any = None) -> Any:
    """`table[i, j, ...]`, where the indices may be states, from 0 up. A fraction is rounded down. The result is a copy.

    Off the table it is `outside` or, without that, an error.
    """
    reading = _Reading(table, (index, *further))
    found = reading.guarded(reading.entries, np.greater_equal, reading.lengths, outside)
    # Outside a model too, an array as the only index is the particles', and they lie along the last axis.
    return np.moveaxis(found, 0, -1) if reading.algebra is None and np.ndim(index) and not further else found


def interpolate(grid: Any, index: Any, *further: Any, outside: Any = None) -> Any:
    """The same between the entries, linearly along up to three axes."""
    if len(further) >= _MOST_INTERPOLATED:
        raise ValueError(f"interpolate takes up to {_MOST_INTERPOLATED} indices, not {1 + len(further)}")
    reading = _Reading(grid, (index, *further))
    return reading.guarded(reading.between, np.greater, [length - 1 for length in reading.lengths], outside)


class _Reading:
    """A table and its indices: as values while a filter calls the model, and otherwise as plain NumPy."""

    def __init__(self, table: Any, indices: Sequence[Any]) -> None:
        self.algebra = algebra = algebra_of(table, *indices) or CALLING.get()
        self._table: Any
        if algebra is None:
            self._table = np.ma.filled(table.astype(float), math.nan) if np.ma.is_masked(table) else np.asarray(table)
            self._places: Sequence[Any] = np.broadcast_arrays(*(np.asarray(index, float) for index in indices))
        else:
            self._table = functions.as_table(algebra, table, len(indices))
            places = [lift(algebra, index).typed(FLOAT) for index in indices]
            self._places = [place.broadcast_to(np.broadcast_shapes(*(p.dims for p in places))) for place in places]
        shape = self._table.dims if algebra else self._table.shape
        self.lengths, self._further_axes = shape[: len(indices)], len(shape) - len(indices)
        if self._further_axes < 0:
            raise ValueError(f"a table of shape {shape} has too few axes for {len(indices)} indices")

    def guarded(self, read: Callable[..., Any], beyond: np.ufunc, ends: Sequence[int], outside: Any) -> Any:
        """In a graph, `compiler.bounds` sees to an index that is off the table."""
        strays = [(place < 0) | beyond(place, end) for place, end in zip(self._places, ends, strict=True)]
        if outside is not None:
            found = np.where(self._spread(functools.reduce(np.logical_or, strays)), outside, 1.0 * read(self._places))
            return found[()] if self.algebra is None else for_user(found)
        if self.algebra is None or self.algebra.count is not None:
            for axis, (place, stray) in enumerate(zip(self._places, strays, strict=True)):
                if (off := np.asarray(place)[np.asarray(stray | np.isnan(place))]).size:
                    raise IndexError(off_the_table(off[0], axis, self.lengths[axis]))
        return read(self._places)[()] if self.algebra is None else for_user(read(self._places).copy())

    def entries(self, places: Sequence[Any]) -> Any:
        """NaN off the table."""
        if self.algebra is not None:
            return functions.lookup(self._table, *places)
        inside = np.all([(place >= 0) & (place < n) for place, n in zip(places, self.lengths, strict=True)], axis=0)
        found = self._table[tuple(np.where(inside, place, 0).astype(int) for place in places)].copy()
        return found if inside.all() else np.where(self._spread(inside), found, math.nan)

    def between(self, places: Sequence[Any], corner: Sequence[Any] = ()) -> Any:
        """Along the axes that `corner` has not yet fixed. The last entry belongs to the cell before it."""
        if (axis := len(corner)) == len(places):
            return self.entries(corner).astype(float) if self.algebra is None else self.entries(corner).typed(FLOAT)
        place, last = places[axis], self.lengths[axis] - 1
        low = np.floor(place) - (place == last) if last else np.floor(place)
        below, above = (self.between(places, [*corner, end]) for end in (low, low + 1 if last else np.ceil(place)))
        share = self._spread(place - low)
        line = below + share * (above - below)
        # An entry keeps its own value beside one that is masked or infinite.
        return np.where(
            np.isfinite(line), line, np.where(share == 0, below, np.where(share == 1, above, below + above))
        )

    def _spread(self, thing: Any) -> Any:
        """From the indices' shape to one that broadcasts against the entries."""
        shape = thing.dims if self.algebra else np.shape(thing)
        return thing.reshape(shape + (1,) * self._further_axes) if shape else thing


def off_the_table(index: float, axis: int, length: int) -> str:
    lines = ("rows", "columns", "layers")[min(axis, 2)]
    return (
        f"the index {exact(index)} is off its table, which has {length:,} {lines}; keep it in range, for instance with "
        f"np.clip(index, 0, {length - 1}), or give outside="
        if length
        else "the table to look up in is empty"
    )


def wrap(angle: Any) -> Any:
    """The same direction, between -pi and pi."""
    return angle - 2 * np.pi * np.rint(angle * (0.5 / np.pi))
