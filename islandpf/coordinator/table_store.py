"""Models' tables on their way from clients to workers. Each travels to a worker once, for all the jobs that name it."""

import time
from collections.abc import Iterable

from islandpf.arrays import Floats
from islandpf.compiler import tables
from islandpf.coordinator.journal import Journal
from islandpf.coordinator.workers import RegisteredWorker, WorkerRegistry
from islandpf.errors import ModelError
from islandpf.protocol.job import Job
from islandpf.protocol.messages import PIECE, Forget, Hold

KEPT_FOR = 60.0
"""Seconds for which a table that no running job names stays in memory, here and on the workers."""


class TableStore:
    def __init__(self, journal: Journal, workers: WorkerRegistry) -> None:
        self._journal, self._workers = journal, workers
        self._held: dict[str, Floats] = {}
        self._wanted: dict[str, float] = {}

    def admit(self, job: Job, offered: tables.Tables) -> bool:
        """Take those of a job's tables that are offered, and say whether it now has them all."""
        for digest, size in job.table_sizes.items():
            table = offered[digest] if digest in offered else self._find(digest)
            if table is None:
                return False
            own, table = tables.hold(table, own=True) if table.shape == (size,) else ("", table)
            if own != digest:
                raise ModelError("a table is not the one that the model's graph names; trace the model again")
            self._held[digest], self._wanted[digest] = table, time.monotonic()
        return True

    def _find(self, digest: str) -> Floats | None:
        return self._held[digest] if digest in self._held else self._journal.table(digest)

    def of(self, job: Job) -> tables.Tables:
        """For a job that is journalled, or was admitted and has been running since."""
        if not self.admit(job, {}):
            raise ModelError("the journal has lost a table of the model; submit the stream again under another name")
        return {digest: self._held[digest] for digest in job.table_sizes}

    def supply(self, worker: RegisteredWorker, job: Job) -> int:
        """Send a worker those that it lacks, and return how many bytes that took."""
        sent = 0
        if not worker.tables.issuperset(job.table_sizes):
            for digest, table in self.of(job).items():
                for start in range(0, len(table) * (digest not in worker.tables), PIECE):
                    sent += self._workers.send(
                        worker, Hold(digest=digest, size=len(table), start=start, numbers=table[start : start + PIECE])
                    )
                worker.tables.add(digest)
        return sent

    def review(self, running: Iterable[Job]) -> None:
        now = time.monotonic()
        if self._held:
            self._wanted |= {digest: now for job in running for digest in job.table_sizes}
        for digest in [digest for digest, when in self._wanted.items() if now - when > KEPT_FOR]:
            del self._held[digest], self._wanted[digest]
            for worker in self._workers:
                if digest in worker.tables:
                    worker.tables.remove(digest)
                    self._workers.send(worker, Forget(digest=digest))
