"""The particles of the islands that one process holds."""

import threading
from collections.abc import Iterator, Sequence

import numpy as np

from islandpf.arrays import Floats, aligned
from islandpf.errors import ClusterError
from islandpf.kernels import sweep, weights


def _buffer(rows: int, capacity: int) -> Floats:
    return aligned(rows, -(-capacity // 8) * 8)


class Store:
    """An island is a *cloud*: a column for each particle, whose last row is its log-weight.

    Islands are addressed by their place here, from 0. `table` describes them to the kernels.
    """

    def __init__(self, numbers: range, rows: int, sizes: Sequence[int], grows: bool) -> None:
        # One allocation gets huge pages, but cannot be given back island by island.
        slab = None if grows else _buffer((1 + rows) * len(sizes), max(sizes))
        self._buffers = [_buffer(1 + rows, size) for size in sizes] if slab is None else np.split(slab, len(sizes))
        described = [
            (number, buffer.ctypes.data, *buffer.shape, size, False)
            for number, buffer, size in zip(numbers, self._buffers, sizes, strict=True)
        ]
        self.table = np.array(described, np.int64).reshape(-1, sweep.TABLE_COLUMNS)
        self.sizes = self.table[:, sweep.SIZE]
        self.widest = max(buffer.shape[1] for buffer in self._buffers)
        """No buffer has room for more particles than this."""
        self._growing = threading.Lock()

    def __len__(self) -> int:
        return len(self._buffers)

    def __getitem__(self, place: int) -> Floats:
        """A view of an island's cloud. Whoever changes its log-weights must sweep before selecting by them."""
        return self._buffers[place][1:, : self.sizes[place]]

    def padded(self, place: int) -> Floats:
        """The same with its spare columns, which makes it contiguous, as programs need."""
        return self._buffers[place][1:]

    def weights(self, place: int) -> Floats:
        """An island's weights, of which the largest is 1."""
        linear = self._buffers[place][0, : self.sizes[place]]
        if not self.table[place, sweep.WEIGHED]:
            weights.report(self.padded(place)[:0], self[place][-1], linear)
        return linear

    def cut(self, place: int, count: int) -> Floats:
        """Take up to so many particles off an island. They are a view, valid until it grows again."""
        cloud = self[place]
        self.sizes[place], self.table[place, sweep.WEIGHED] = max(cloud.shape[1] - count, 0), False
        return cloud[:, self.sizes[place] :]

    def __setitem__(self, place: int, cloud: Floats) -> None:
        if cloud.ndim != 2 or len(cloud) != len(self[place]):
            raise ClusterError("an island arrived in the wrong shape; run the same release on every machine")
        self.sizes[place] = 0
        self.extend(place, cloud)

    def allot(self, sizes: Sequence[int]) -> None:
        """Give the islands these sizes, for `write` to fill."""
        for place, size in zip(range(len(self)), sizes, strict=True):
            self.sizes[place] = 0
            self.reserve(place, size)
            self.sizes[place], self.table[place, sweep.WEIGHED] = size, False

    def read(self, start: int, count: int) -> Floats:
        """A stretch of all the clouds' numbers, taken island after island and row after row."""
        return np.concatenate([np.zeros(0), *self._stretch(start, count)], axis=None)

    def write(self, start: int, numbers: Floats) -> None:
        for view in self._stretch(start, len(numbers)):
            view[...], numbers = numbers[: view.size].reshape(view.shape), numbers[view.size :]

    def _stretch(self, start: int, count: int) -> Iterator[Floats]:
        ends = np.cumsum(self.sizes) * len(self[0])
        if start + count > ends[-1]:
            raise ClusterError("a piece lies beyond its islands; run the same release on every machine")
        while count:
            cloud = self[place := int(np.searchsorted(ends, start, "right"))]
            row, column = divmod(start - int(ends[place]) + cloud.size, cloud.shape[1])
            whole_rows = 0 if column else count // cloud.shape[1]
            view = cloud[row : row + whole_rows] if whole_rows else cloud[row, column : column + count]
            start, count = start + view.size, count - view.size
            yield view

    def extend(self, place: int, particles: Floats) -> None:
        """Add particles to an island."""
        size, more = int(self.sizes[place]), particles.shape[1]
        self.reserve(place, size + more)
        self._buffers[place][1:, size : size + more] = particles
        self.sizes[place], self.table[place, sweep.WEIGHED] = size + more, False

    def reserve(self, place: int, size: int) -> None:
        """Make room for this many particles, and some to spare."""
        if size > self._buffers[place].shape[1]:
            self._resize(place, size + size // 8 + 16)

    def trim(self) -> None:
        """Give back the memory of islands that have shrunk."""
        for place in np.flatnonzero(self.table[:, sweep.CAPACITY] > 2 * self.sizes + 1024).tolist():
            self._resize(place, int(self.sizes[place]) * 5 // 4 + 16)

    def _resize(self, place: int, capacity: int) -> None:
        held = self._buffers[place][:, : self.sizes[place]]
        buffer = self._buffers[place] = _buffer(len(held), capacity)
        buffer[:, : held.shape[1]] = held
        with self._growing:
            self.widest = max(self.widest, buffer.shape[1])
        self.table[place, sweep.ADDRESS], self.table[place, sweep.CAPACITY] = buffer.ctypes.data, buffer.shape[1]
