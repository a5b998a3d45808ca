"""How many rows go in one order. It follows the clock, so no result may depend on it."""

import math

LONGEST_ORDER = 0.1
"""Seconds. Whatever else is to happen waits this long, and so long a round trip is hidden behind the next order."""
MOST_HELD = 128 << 20
"""Bytes of islands in one process. It keeps up to two copies to go back to, and so many keep it busy anyway."""

_GROWTH = 8


class Pace:
    """`held` is the most bytes of islands that one process has, and `overhead` the seconds that any order costs."""

    def __init__(self, held: int, overhead: float) -> None:
        self.overhead, self._allowed = overhead, held <= MOST_HELD
        self._longest, self._most, self._row_seconds = 0, 1.0, math.inf

    def took(self, rows: int, seconds: float) -> None:
        """The islands' time for some rows. The first has no transition, and so says nothing about the others."""
        if self._longest and self._allowed:
            self._row_seconds = max(seconds / max(rows, 1), 1e-9)
            self._most = min(LONGEST_ORDER / self._row_seconds, _GROWTH * max(self._longest, rows))
        self._longest = max(self._longest, rows)

    def rows(self, horizon: float) -> int:
        """When the islands will probably have to stop in so many rows.

        About an order's work is then lost, so the best length is a geometric mean, as with checkpoints (Young 1974).
        """
        return int(min(self._most, horizon, math.sqrt(horizon * (1 + self.overhead / self._row_seconds))))
