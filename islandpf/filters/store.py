"""The particles of the islands that one process holds."""

import threading
from collections.abc import Sequence

import numpy as np

from islandpf.arrays import Floats
from islandpf.kernels import sweep


class Store:
    """An island is a *cloud*: a column for each particle, whose last row is its log-weight.

    Islands are addressed by their place here, from 0. `table` describes them to the kernels.
    """

    def __init__(self, numbers: range, rows: int, sizes: Sequence[int]) -> None:
        self.buffers = [np.zeros((rows, size)) for size in sizes]
        described = [
            (number, buffer.ctypes.data, rows, size, size)
            for number, buffer, size in zip(numbers, self.buffers, sizes, strict=True)
        ]
        self.table = np.array(described, np.int64).reshape(-1, sweep.TABLE_COLUMNS)
        self.sizes = self.table[:, sweep.SIZE]
        self.widest = max(sizes, default=0)
        """No buffer has room for more particles than this."""
        self._growing = threading.Lock()

    def __len__(self) -> int:
        return len(self.buffers)

    def __getitem__(self, place: int) -> Floats:
        """A view of an island's cloud."""
        return self.buffers[place][:, : self.sizes[place]]

    def __setitem__(self, place: int, cloud: Floats) -> None:
        self.sizes[place] = 0
        self.extend(place, cloud)

    def extend(self, place: int, particles: Floats) -> None:
        """Add particles to an island."""
        size, more = int(self.sizes[place]), particles.shape[1]
        self.reserve(place, size + more)
        self.buffers[place][:, size : size + more] = particles
        self.sizes[place] = size + more

    def reserve(self, place: int, size: int) -> None:
        """Make room for this many particles, and some to spare."""
        if size > self.buffers[place].shape[1]:
            self._resize(place, size + size // 8 + 16)

    def trim(self) -> None:
        """Give back the memory of islands that have shrunk."""
        for place in np.flatnonzero(self.table[:, sweep.CAPACITY] > 2 * self.sizes + 1024).tolist():
            self._resize(place, int(self.sizes[place]) * 5 // 4 + 16)

    def _resize(self, place: int, capacity: int) -> None:
        cloud = self[place]
        buffer = self.buffers[place] = np.empty((len(cloud), capacity))
        buffer[:, : cloud.shape[1]] = cloud
        with self._growing:
            self.widest = max(self.widest, capacity)
        self.table[place, sweep.ADDRESS], self.table[place, sweep.CAPACITY] = buffer.ctypes.data, capacity
