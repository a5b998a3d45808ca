"""What a worker does for one epoch: hold a stream's islands, or run a whole filter."""

import logging
import time
from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from islandpf.arrays import Floats
from islandpf.compiler.tables import Tables
from islandpf.filters.ahead import GO_BACK, RUN_AHEAD
from islandpf.filters.orders import Report
from islandpf.filters.thread_pool import ThreadPool
from islandpf.filters.whole_series import Search, iterate, log_likelihood
from islandpf.models.blueprint import Blueprint
from islandpf.models.dynamics import Dynamics, PythonDynamics
from islandpf.models.loading import Reference
from islandpf.models.model import Model
from islandpf.models.varying import Slot, Varying
from islandpf.protocol import messages as m
from islandpf.protocol.addresses import Address
from islandpf.protocol.job import Job
from islandpf.worker.hosted_islands import HostedIslands
from islandpf.worker.interruption import Interrupted, InterruptibleDynamics
from islandpf.worker.peers import Peers

log = logging.getLogger("islandpf")

_BRIEF = 0.005
"""Seconds, under which a round is not worth the two hand-overs to a thread and back."""
_GUESSED_ROUND, _GUESSED_START = 0.01, 0.1


def _durations(guess: float) -> deque[float]:
    """The last two. The longer is what the next is expected to take."""
    return deque([guess], maxlen=2)


@dataclass
class Premises:
    """What all the tenants of a worker share."""

    models: Sequence[type[Model]]
    thread_pool: ThreadPool
    peers: Peers
    coordinator: Address
    solos: deque[float] = field(default_factory=lambda: _durations(_GUESSED_START))


class Tenant:
    """One thread at a time uses it, except to add to its `tasks` or to `interrupt` it."""

    def __init__(self, job: Job, tables: Tables, premises: Premises) -> None:
        self.tasks: deque[m.Task] = deque()
        self.hosted: HostedIslands | None = None
        self.title = job.title
        self.users_code = job.model.name if isinstance(job.model, Reference) else ""
        """The name of the model's class, if it runs on the NumPy path."""
        self._uneven = not isinstance(job.model, Blueprint) or job.model.follows_the_gap
        """Whether a row may take far longer than the last."""
        self._tables = {digest: tables[digest] for digest in job.table_sizes if digest in tables}
        self._premises = premises
        self._dynamics: Dynamics | None = None
        self._took: defaultdict[str, deque[float]] = defaultdict(lambda: _durations(_GUESSED_ROUND))
        self._order, self._spent = "", 0.0
        """The name of the round that is under way, and its seconds so far."""

    def _round_of(self, task: m.Task) -> str:
        """Particles may complete the round that is waiting for them."""
        return task.order.name if isinstance(task, m.Work) else self._order

    def expected(self) -> float:
        """The seconds that the next task may take."""
        task = self.tasks[0]
        if isinstance(task, m.Load | m.Solo):
            return _GUESSED_START if isinstance(task, m.Load) else max(self._premises.solos)
        return max(self._took[name]) if (name := self._round_of(task)) else 0.0

    def is_brief(self) -> bool:
        """Whether the next task can be relied on to end at once. An order to run ahead may be longer than the last."""
        task = self.tasks[0]
        if isinstance(task, m.Load | m.Solo):
            return False
        name = self._round_of(task)
        return not name or not (self._uneven or name in (RUN_AHEAD.name, GO_BACK.name) or self.expected() > _BRIEF)

    def perform(self, task: m.Task) -> m.Done | m.Failed | None:
        """The answer, unless particles are still on their way."""
        self._order, started = self._round_of(task), time.perf_counter()
        try:
            done = self._perform(task)
        except (Exception, Interrupted) as fault:  # Whatever one stream does, the others go on.
            log.debug("a stream failed", exc_info=True)
            return m.Failed(epoch=task.epoch, round=task.round, failure=m.Failure.of(fault))
        self._spent += time.perf_counter() - started
        if done is not None:
            (self._premises.solos if isinstance(task, m.Solo) else self._took[self._order]).append(self._spent)
            self._order, self._spent = "", 0.0
        return done

    def _perform(self, task: m.Task) -> m.Done | None:
        hosted, premises = self.hosted, self._premises
        if isinstance(task, m.Solo):
            return m.Done(
                epoch=task.epoch, report=Report(self._run_whole(task.job.checked(), task.givens, task.search))
            )
        if isinstance(task, m.Load):
            dynamics = self._resolve(task.job.checked())
            self.hosted = HostedIslands(task, dynamics, premises.thread_pool, premises.peers, premises.coordinator)
            return m.Done(epoch=task.epoch, round=task.round)
        return None if hosted is None else hosted.perform(task)

    def _run_whole(self, job: Job, step_table: Floats, search: Search | None) -> Floats:
        dynamics, pool = self._resolve(job, search.slots if search else ()), self._premises.thread_pool
        if search is None:
            return np.array([[log_likelihood(dynamics, job.settings, step_table, pool)]])
        search.check(job.signature.inputs, job.settings)
        return iterate(dynamics, job.settings, step_table, search, pool)

    def _resolve(self, job: Job, slots: Sequence[Slot] = ()) -> Dynamics:
        found = job.dynamics(self._premises.models, self._tables)
        if isinstance(found, PythonDynamics):
            found = InterruptibleDynamics(Varying(found.model, slots) if slots else found.model, found.signature)
        self._dynamics = found
        return found

    def interrupt(self) -> None:
        if isinstance(self._dynamics, InterruptibleDynamics):
            self._dynamics.interrupt()

    def close(self) -> None:
        if self.hosted is not None:
            self.hosted.close()
