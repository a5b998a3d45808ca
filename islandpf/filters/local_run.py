"""The transport within one process: an order is a function call."""

import math
import time
from collections.abc import Callable

from islandpf.arrays import Floats
from islandpf.errors import Error, at_row
from islandpf.filters.centre import RunTotals
from islandpf.filters.loop import Run, RunState
from islandpf.filters.orders import Rounds
from islandpf.filters.pace import Pace
from islandpf.filters.registry import bytes_held, make_islands
from islandpf.filters.settings import Settings
from islandpf.filters.thread_pool import ThreadPool
from islandpf.models.dynamics import Dynamics

_OVERHEAD = 1e-4
"""About the seconds that Python takes over an order to run ahead."""


class LocalRun:
    """Both halves of a filter."""

    def __init__(
        self, dynamics: Dynamics, settings: Settings, thread_pool: ThreadPool, state: RunState | None = None
    ) -> None:
        self.run = Run(dynamics.signature, settings, state)
        self.islands = make_islands(dynamics, settings, range(settings.islands), thread_pool)
        self._pace = Pace(bytes_held(dynamics.signature, settings), _OVERHEAD)

    def carry(self, rounds: Rounds, totals: RunTotals, after_each: Callable[[], None] | None = None) -> None:
        islands = self.islands
        try:
            order = next(rounds)
            while True:
                order = rounds.send(totals.count(islands.obey(order, islands.pack(order) if order.routes else {})))
                if after_each:
                    after_each()
        except StopIteration:
            pass

    def _filter(self, rounds: Rounds) -> None:
        try:
            self.carry(rounds, self.run.totals)
        except Error as error:
            raise type(error)(at_row(self.run.totals.steps + 1, error)) from error.__cause__

    def step(self, step_data: Floats, row: Floats) -> None:
        self._filter(self.run.step(step_data, row))

    def advance(self, step_table: Floats, rows: Floats, seconds: float = math.inf) -> None:
        """Fill in the output for these steps, or for as many as take so long. `run.totals.steps` tells how many."""
        run, first, now = self.run, self.run.totals.steps, time.perf_counter()
        until, done = now + seconds, 0
        while done < len(step_table) and now < until:
            before, started = done, now
            if run.runs_ahead:
                self._filter(run.advance(step_table[done:], rows[done:], self._pace))
            else:
                self._filter(run.step(step_table[done], rows[done]))
            done, now = run.totals.steps - first, time.perf_counter()
            if run.runs_ahead:
                self._pace.took(done - before, now - started)
