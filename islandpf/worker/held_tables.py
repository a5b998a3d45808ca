"""The tables that a worker has been sent."""

import numpy as np

from islandpf.arrays import Floats
from islandpf.compiler import tables
from islandpf.protocol.messages import Hold


class HeldTables:
    def __init__(self) -> None:
        self.whole: dict[str, Floats] = {}
        """By the digests that they prove to have."""
        self._arriving = np.zeros(0)

    def take(self, piece: Hold) -> None:
        if not piece.start:
            self._arriving = np.zeros(piece.size)
        place = self._arriving[piece.start :][: piece.numbers.size]
        if place.shape == piece.numbers.shape:
            place[:] = piece.numbers
            if piece.start + len(place) == len(self._arriving):
                self.whole.update([tables.hold(self._arriving, own=True)])
                self._arriving = np.zeros(0)
