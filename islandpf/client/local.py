"""Where a `Filter` runs: the interface of a backend, and the one for this process."""

import time
from collections.abc import Callable, Iterator
from typing import IO, Any, Protocol, Self

import msgspec
import numpy as np

from islandpf import machine
from islandpf.arrays import Floats
from islandpf.errors import Error, InputError
from islandpf.filters import soundness
from islandpf.filters.centre import RunTotals
from islandpf.filters.clock import Clock
from islandpf.filters.errands import NO_PATHS, Errand, Kind, steps_of
from islandpf.filters.local_run import LocalRun
from islandpf.filters.loop import RunState
from islandpf.filters.orders import NOTHING
from islandpf.filters.registry import bytes_held
from islandpf.filters.smoother import Paths
from islandpf.filters.thread_pool import ThreadPool
from islandpf.models.dynamics import Dynamics
from islandpf.protocol.checkpoint_file import Checkpoint, Draft
from islandpf.protocol.job import Job
from islandpf.protocol.messages import PIECE, Origin
from islandpf.protocol.traffic import Totals, Wire
from islandpf.tables.table import Batch
from islandpf.version import __version__

_GATHER = 0.05  # Seconds for which finished rows may wait for company.

Tell = Callable[[float], None]
"""Takes the share of some work that is done."""


class Backend(Protocol):
    """`Local`, or `remote.Remote`."""

    job: Job
    columns: tuple[str, ...]
    clock: Clock
    totals: Totals

    def filter(self, batch: Batch, step_table: Floats) -> Iterator[Floats]:
        """The output for a batch, a few rows at a time. Those before a failure come before its error."""

    def step(self, row: list[float], label: str, step_data: Floats) -> Floats:
        """The same for one row."""

    def errand(self, kind: Kind, rows: Floats = NOTHING, paths: Paths = NO_PATHS, tell: Tell | None = None) -> Floats:
        """An `Errand`'s outcome; or, for the particles, all the islands side by side."""

    def another(self, job: Job) -> "Backend":
        """For a new filter of the same model, in the same place."""

    def origin(self) -> Origin:
        """Where it stands once every row that it has taken is filtered."""

    def write_checkpoint(self, file: IO[bytes]) -> None:
        """From where the file stands, after at least one row."""

    def close(self) -> None: ...


class Local:
    def __init__(
        self,
        job: Job,
        dynamics: Dynamics,
        threads: int | None,
        state: RunState | None = None,
        thread_pool: ThreadPool | None = None,
    ) -> None:
        """A pool that it is lent stays open after it."""
        settings, need = job.settings, bytes_held(job.signature, job.settings)
        if need > 1 << 26 and need > (free := machine.memory()):
            purpose = f" to smooth {settings.history:,} rows" * bool(settings.history)
            raise InputError(
                f"{settings.particles:,} particles need {machine.in_units(need)}{purpose} and {machine.in_units(free)} "
                "is free; use fewer particles, or workers on more machines"
            )
        self._threads, self._thread_pool, self._lent = threads, thread_pool or ThreadPool(threads), bool(thread_pool)
        self._local = LocalRun(dynamics, settings, self._thread_pool, state)
        self._local.islands.prepare()
        self._run = self._local.run
        self._without_numpy = self._local.islands.has_compiled_rows and not self._run.collects
        self.job, self.columns, self.clock = job, self._run.columns, Clock.starting(settings.start_time)
        self.totals = Totals(self._run.totals, Wire())

    @classmethod
    def saved(cls, job: Job, dynamics: Dynamics, threads: int | None, origin: Origin, checkpoint: Checkpoint) -> Self:
        local = cls(job, dynamics, threads, checkpoint.contents.run)
        store = local._local.islands.store
        store.allot(checkpoint.contents.sizes)
        for piece in checkpoint.contents.pieces:
            store.write(piece.start, checkpoint.numbers(piece))
        local._local.carry(soundness.check(local._run.centre), RunTotals())
        local._run.totals.continue_from(origin.totals.run)
        local.clock, local.totals = origin.clock, msgspec.structs.replace(origin.totals, run=local._run.totals)
        return local

    def origin(self) -> Origin:
        return Origin(self.clock, self.totals)

    def write_checkpoint(self, file: IO[bytes]) -> None:
        draft, islands = Draft(file), self._local.islands
        rows, sizes = islands.rows, islands.store.sizes.tolist()
        for start in range(0, count := rows * sum(sizes), PIECE):
            draft.put(start, islands.store.read(start, min(PIECE, count - start)))
        draft.finish(self._run.state(), rows, sizes)

    def filter(self, batch: Batch, step_table: Floats) -> Iterator[Floats]:
        rows, totals = np.empty((len(step_table), len(self.columns))), self._run.totals
        before, done = totals.steps, 0
        while done < len(rows):
            first, since, failure = done, time.perf_counter(), None
            try:
                with machine.filtering():
                    self._local.advance(step_table[first:], rows[first:], _GATHER)
            except Error as error:
                failure = error
            done = totals.steps - before
            self.totals.seconds += time.perf_counter() - since
            if done > first:
                yield rows[first:done]
            if failure is not None:
                raise failure

    def step(self, row: list[float], label: str, step_data: Floats) -> Floats:
        output, since = np.empty(len(self.columns)), time.perf_counter()
        if self._without_numpy:
            self._local.step(step_data, output)
        else:
            with machine.filtering():
                self._local.step(step_data, output)
        self.totals.seconds += time.perf_counter() - since
        return output

    def errand(self, kind: Kind, rows: Floats = NOTHING, paths: Paths = NO_PATHS, tell: Tell | None = None) -> Floats:
        if kind == "particles":
            return self._run.centre.joined(self._local.islands.save())
        step_table = steps_of(kind, rows, paths, self.clock, self.job.signature, self.job.settings)
        errand = Errand(self._run, kind, step_table, paths)
        with machine.filtering():
            self._local.carry(errand.rounds, errand.totals, tell and (lambda: tell(errand.progress)))
        return errand.outcome

    def another(self, job: Job) -> "Local":
        return Local(job, self._local.islands.dynamics, self._threads, thread_pool=self._thread_pool)

    def close(self) -> None:
        if not self._lent:
            self._thread_pool.close()
        self._local.islands.close()

    def __reduce__(self) -> tuple[Any, ...]:
        """Programs hold addresses, so they are made anew."""
        islands = self._local.islands
        stood = self._run.state(), islands.save(), self.clock, self.totals.seconds
        return _restored, (__version__, self.job, islands.dynamics, self._threads, *stood)


def _restored(
    release: str,
    job: Job,
    dynamics: Dynamics,
    threads: int | None,
    state: RunState,
    clouds: list[Floats],
    clock: Clock,
    seconds: float,
) -> Local:
    if release != __version__:
        raise InputError(
            f"the filter was pickled by islandpf {release}, and this is {__version__}; `save` it with that"
        )
    local = Local(job, dynamics, threads, state)
    local._local.islands.load(clouds)
    local.clock, local.totals.seconds = clock, seconds
    return local
