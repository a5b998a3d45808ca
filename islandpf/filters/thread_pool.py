"""The threads of one process."""

import itertools
import threading
from collections.abc import Callable
from concurrent import futures

import numpy as np

from islandpf import machine
from islandpf.arrays import Ints
from islandpf.kernels.resampling import Scratch
from islandpf.keywords import whole

MAX_THREADS = 1024

_WORTH_A_THREAD = 20_000
"""Waking a thread takes about as long as moving this many particles."""


def quiet_threads(count: int) -> futures.ThreadPoolExecutor:
    """In which NumPy gives no floating-point warnings, as under `machine.filtering`."""
    return futures.ThreadPoolExecutor(count, "islandpf", np.seterr, ("ignore",))


class _Own(threading.local):
    room = -1
    scratch: Scratch


class ThreadPool:
    """Shares out islands among threads. No result depends on how."""

    def __init__(self, threads: int | None = None) -> None:
        self.threads = whole("threads", machine.cores() if threads is None else threads, 1, MAX_THREADS)
        self._executor: futures.ThreadPoolExecutor | None = None
        self.renew()
        self._own = _Own()
        self.allowed = self.threads
        """Fewer, while other processes share the cores."""

    def renew(self) -> None:
        """Take new threads, as the present ones may be stuck. Those end by themselves once they are let go."""
        self._executor = quiet_threads(self.threads - 1) if self.threads > 1 else None

    def scratch(self, particles: int) -> Scratch:
        """The calling thread's working space, for islands of up to this size."""
        own = self._own
        if own.room < particles:
            own.scratch, own.room = Scratch.holding(particles), particles
        return own.scratch

    def threads_for(self, islands: int, effort: int) -> int:
        """How many threads are worth waking for work that costs as much as moving `effort` particles."""
        return max(min(self.threads, self.allowed, islands, effort // _WORTH_A_THREAD), 1)

    def share(self, work: Callable[[int, int], None], sizes: Ints, threads: int) -> None:
        """Call `work(start, stop)` on stretches of islands, each thread taking the next when it is free.

        The stretches shrink, so that the threads end together. Of several failures, the first island's is raised.
        """
        if threads == 1 or self._executor is None:
            work(0, len(sizes))
            return
        ends, shares = np.cumsum(sizes), 1 - (1 - 0.7 / threads) ** np.arange(1, 4 * threads)
        cuts = np.searchsorted(ends - sizes / 2, shares * ends[-1]).tolist()
        stretches, failures = iter(list(itertools.pairwise(sorted({0, *cuts, len(sizes)})))), dict[int, Exception]()

        def take_turns() -> None:
            for start, stop in stretches:
                try:
                    work(start, stop)
                except Exception as failure:
                    failures[start] = failure

        pending = [self._executor.submit(take_turns) for _ in range(threads - 1)]
        try:
            take_turns()
        finally:
            for future in pending:
                if not future.cancel():
                    future.result()  # Nobody may be left writing to the islands.
        if failures:
            raise failures[min(failures)]

    def close(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(wait=False)
