"""The carrier within one process: an order is a function call."""

import time
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from islandpf import machine
from islandpf.arrays import Floats
from islandpf.errors import Error, InputError, at_row
from islandpf.filters.centre import Tally
from islandpf.filters.clock import Clock
from islandpf.filters.crew import Crew
from islandpf.filters.loop import Run
from islandpf.filters.methods import bytes_held, make_islands
from islandpf.filters.orders import Rounds
from islandpf.models.dynamics import Dynamics
from islandpf.protocol.job import Job
from islandpf.protocol.traffic import Totals, Wire
from islandpf.tables.table import Batch

_GATHER = 0.05  # Seconds for which finished rows may wait for company.


class Carrier(Protocol):
    """Where a filter runs."""

    job: Job
    columns: tuple[str, ...]
    clock: Clock
    totals: Totals

    def filter(self, batch: Batch, givens: Floats) -> Iterator[Floats]:
        """The output for a batch, a few rows at a time. Those before a failure come before its error."""

    def settle(self) -> None: ...

    def forecast(self, rows: Floats) -> Floats: ...

    def cloud(self) -> Floats:
        """All the islands, side by side."""

    def close(self) -> None: ...


class Local:
    def __init__(self, job: Job, dynamics: Dynamics, threads: int | None) -> None:
        settings, need = job.settings, bytes_held(job.signature, job.settings)
        if need > 1 << 26 and need > (free := machine.memory()):
            raise InputError(
                f"{settings.particles:,} particles need {machine.in_units(need)} and {machine.in_units(free)} "
                "is free; use fewer particles, or workers on more machines"
            )
        self._run, self._crew = Run(job.signature, settings), Crew(threads)
        self._islands = make_islands(dynamics, settings, range(settings.islands), self._crew)
        self._islands.prepare()
        self.job, self.columns, self.clock = job, self._run.columns, Clock()
        self.totals = Totals(self._run.tally, Wire())

    def _carry(self, rounds: Rounds, tally: Tally) -> None:
        islands, count, order = self._islands, tally.count, next(rounds, None)
        try:
            while order is not None:
                order = rounds.send(count(islands.obey(order, islands.pack(order) if order.routes else {})))
        except StopIteration:
            pass

    def filter(self, batch: Batch, givens: Floats) -> Iterator[Floats]:
        rows, first, since = np.empty((len(givens), len(self.columns))), 0, time.perf_counter()
        for done, (given, row) in enumerate(zip(givens, rows, strict=True)):
            try:
                self._carry(self._run.step(given, row), self._run.tally)
            except Error as error:
                if done > first:
                    yield rows[first:done]
                raise type(error)(at_row(self._run.tally.steps + 1, error)) from error.__cause__
            if (seconds := time.perf_counter() - since) > _GATHER or done + 1 == len(rows):
                self.totals.seconds += seconds
                yield rows[first : done + 1]
                first, since = done + 1, time.perf_counter()

    def settle(self) -> None:
        self._carry(self._run.settle(), self._run.tally)

    def forecast(self, rows: Floats) -> Floats:
        output = np.empty((len(rows), len(self.columns)))
        self._carry(self._run.forecast(self.clock.ahead(self.job.signature, rows), output), Tally())
        return output

    def cloud(self) -> Floats:
        return np.concatenate(self._islands.save(), axis=1)

    def close(self) -> None:
        self._crew.close()
        self._islands.close()
