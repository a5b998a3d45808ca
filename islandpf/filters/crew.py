"""The threads of one process."""

import itertools
import threading
from collections.abc import Callable
from concurrent import futures

import numpy as np

from islandpf import machine
from islandpf.arrays import Ints
from islandpf.errors import InputError
from islandpf.kernels.resampling import Scratch

MAX_THREADS = 1024

_WORTH_A_THREAD = 20_000
"""Waking a thread takes about as long as moving this many particles."""


class _Own(threading.local):
    room = -1
    scratch: Scratch


class Crew:
    """Shares out islands among threads. No result depends on how."""

    def __init__(self, threads: int | None = None) -> None:
        self.threads = machine.cores() if threads is None else threads
        if not 1 <= self.threads <= MAX_THREADS:
            raise InputError(f"threads must be between 1 and {MAX_THREADS}, not {threads}")
        self._helpers = (
            futures.ThreadPoolExecutor(self.threads - 1, "islandpf", np.seterr, ("ignore",))
            if self.threads > 1
            else None
        )
        self._own = _Own()

    def scratch(self, particles: int) -> Scratch:
        """The calling thread's working space, for islands of up to this size."""
        own = self._own
        if own.room < particles:
            own.scratch, own.room = Scratch.holding(particles), particles
        return own.scratch

    def hands(self, islands: int, effort: int) -> int:
        """How many threads are worth waking for work that costs as much as moving `effort` particles."""
        return max(min(self.threads, islands, effort // _WORTH_A_THREAD), 1)

    def share(self, work: Callable[[int, int], None], sizes: Ints, hands: int) -> None:
        """Call `work(start, stop)` on stretches of islands of about equal total size.

        Of several failures, the first island's is raised.
        """
        if hands == 1 or self._helpers is None:
            work(0, len(sizes))
            return
        ends = np.cumsum(sizes)
        cuts = np.searchsorted(ends - sizes / 2, np.arange(1, hands) * (ends[-1] / hands)).tolist()
        mine, *others = itertools.pairwise([0, *cuts, len(sizes)])
        helping = [self._helpers.submit(work, *stretch) for stretch in others]
        try:
            work(*mine)
        finally:
            for helper in helping:
                helper.exception()  # Waits: nobody may be left writing to the islands.
        for helper in helping:
            helper.result()

    def close(self) -> None:
        if self._helpers is not None:
            self._helpers.shutdown()
