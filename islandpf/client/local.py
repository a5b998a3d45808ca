"""The carrier within one process: an order is a function call."""

import time
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from islandpf import machine
from islandpf.arrays import Floats
from islandpf.errors import Error, InputError
from islandpf.filters.carrier import Together
from islandpf.filters.clock import Clock
from islandpf.filters.crew import Crew
from islandpf.filters.loop import Kind
from islandpf.filters.methods import bytes_held
from islandpf.filters.orders import NOTHING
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

    def errand(self, kind: Kind, rows: Floats = NOTHING) -> Floats:
        """As `Run.errand`; or, for the particles, all the islands side by side."""

    def close(self) -> None: ...


class Local:
    def __init__(self, job: Job, dynamics: Dynamics, threads: int | None) -> None:
        settings, need = job.settings, bytes_held(job.signature, job.settings)
        if need > 1 << 26 and need > (free := machine.memory()):
            raise InputError(
                f"{settings.particles:,} particles need {machine.in_units(need)} and {machine.in_units(free)} "
                "is free; use fewer particles, or workers on more machines"
            )
        self._crew = Crew(threads)
        self._both = Together(dynamics, settings, self._crew)
        self._both.islands.prepare()
        self._run = self._both.run
        self.job, self.columns, self.clock = job, self._run.columns, Clock()
        self.totals = Totals(self._run.tally, Wire())

    def filter(self, batch: Batch, givens: Floats) -> Iterator[Floats]:
        rows, done = np.empty((len(givens), len(self.columns))), 0
        while done < len(rows):
            first, since, failure = done, time.perf_counter(), None
            step, until = self._both.step, since + _GATHER
            try:
                with machine.filtering():
                    for given, row in zip(givens[first:], rows[first:], strict=True):
                        step(given, row)
                        done += 1
                        if time.perf_counter() > until:
                            break
            except Error as error:
                failure = error
            self.totals.seconds += time.perf_counter() - since
            if done > first:
                yield rows[first:done]
            if failure is not None:
                raise failure

    def errand(self, kind: Kind, rows: Floats = NOTHING) -> Floats:
        if kind == "particles":
            return np.concatenate(self._both.islands.save(), axis=1)
        rounds, tally, outcome = self._run.errand(kind, self.clock.ahead(self.job.signature, rows))
        with machine.filtering():
            self._both.carry(rounds, tally)
        return outcome

    def close(self) -> None:
        self._crew.close()
        self._both.islands.close()
