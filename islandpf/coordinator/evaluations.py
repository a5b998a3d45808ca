"""Whole small filters, each run by one worker by itself. This is what `fit` and `mle` ask for.

A round trip for each step would cost many times the step itself. Nothing here is journalled: a client that
gets no answer asks again.
"""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from islandpf.coordinator.table_store import TableStore
from islandpf.coordinator.workers import DEATHS, KILLS_WORKERS, RegisteredWorker, WorkerRegistry
from islandpf.errors import ClusterError
from islandpf.filters.clock import step_table_of
from islandpf.filters.registry import bytes_held
from islandpf.protocol import messages as m
from islandpf.protocol.job import Job

MAX_PENDING = 1024


@dataclass
class _Pending:
    client: bytes
    request: int
    task: m.Solo
    worker: RegisteredWorker | None = None
    deaths: int = 0
    told: float = field(default_factory=time.monotonic)


class Evaluations:
    def __init__(self, workers: WorkerRegistry, tables: TableStore, reply: Callable[[bytes, m.Answer], bool]) -> None:
        self._workers, self._tables, self._reply = workers, tables, reply
        self._pending: dict[int, _Pending] = {}

    @property
    def jobs(self) -> list[Job]:
        return [pending.task.job for pending in self._pending.values()]

    def ask(self, client: bytes, request: m.Evaluate) -> None:
        if pending := self._pending.get(request.ticket):
            pending.client = client
            return
        if len(self._pending) >= MAX_PENDING:
            raise ClusterError(f"a coordinator runs {MAX_PENDING:,} likelihoods at once; use fewer chains")
        job = request.job.checked()
        if not self._tables.admit(job, request.tables):
            self._reply(client, m.Lacking(request=request.request))
            return
        step_table = step_table_of(job.signature, request.rows, request.lengths, job.settings.start_time)
        task = m.Solo(epoch=request.ticket, job=job, givens=step_table, search=request.search)
        self._pending[request.ticket] = pending = _Pending(client, request.request, task)
        self._assign(pending)

    def _assign(self, pending: _Pending) -> None:
        """With no workers at all, it waits."""
        need = bytes_held(pending.task.job.signature, pending.task.job.settings)
        need += 0 if pending.task.search is None else 4 * pending.task.search.swarm.nbytes
        queued = Counter(other.worker for other in self._pending.values())
        able = [worker for worker in self._workers if worker.used() + need <= worker.memory]
        pending.worker = min(able, key=lambda worker: (queued[worker], -worker.speed), default=None)
        if pending.worker is not None:
            self._tables.supply(pending.worker, pending.task.job)
            self._workers.send(pending.worker, pending.task)
        elif len(self._workers):
            self._refuse(pending, m.Failure("cluster", "no worker has the memory for these particles; use fewer"))

    def _refuse(self, pending: _Pending, failure: m.Failure) -> None:
        del self._pending[pending.task.epoch]
        self._reply(pending.client, m.Refused(request=pending.request, failure=failure))

    def receive(self, worker: RegisteredWorker, task: m.Done | m.Waiting | m.Failed) -> None:
        pending = self._pending.get(task.epoch)
        if pending is None or pending.worker is not worker:
            return
        if isinstance(task, m.Done) and task.report is not None:
            del self._pending[task.epoch]
            rows = task.report.rows
            self._reply(pending.client, m.Evaluated(request=pending.request, loglik=rows.item(-1), outcome=rows))
        elif isinstance(task, m.Failed):
            self._refuse(pending, task.failure)

    def workers_changed(self) -> None:
        for pending in list(self._pending.values()):
            if pending.worker is None or pending.worker not in self._workers:
                pending.deaths += pending.worker is not None and not pending.worker.reachable
                if pending.deaths < DEATHS:
                    self._assign(pending)
                else:
                    self._refuse(pending, KILLS_WORKERS)

    def review(self) -> None:
        """Reassure the clients that wait, and forget those that have gone."""
        for ticket, pending in list(self._pending.items()):
            if time.monotonic() - pending.told > 1:
                pending.told, notice = (
                    time.monotonic(),
                    "" if pending.worker else "waiting for workers: none has joined",
                )
                if not self._reply(pending.client, m.Working(request=pending.request, notice=notice)):
                    del self._pending[ticket]
                    if pending.worker is not None:
                        self._workers.send(pending.worker, m.Drop(epoch=ticket))
