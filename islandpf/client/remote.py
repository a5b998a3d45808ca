"""The carrier for a filter on a cluster: offer rows until they are accepted, and collect their results."""

import contextlib
import itertools
import logging
import secrets
from collections.abc import Iterator
from typing import Any

from islandpf.arrays import Floats
from islandpf.client.cluster import Cluster
from islandpf.errors import Error, InputError
from islandpf.filters.centre import Tally
from islandpf.filters.loop import Kind
from islandpf.filters.orders import NOTHING
from islandpf.protocol import messages as m
from islandpf.protocol.job import Job
from islandpf.protocol.traffic import Totals, Wire
from islandpf.tables.table import Batch

log = logging.getLogger("islandpf")


class Remote:
    """Rows go by their numbers, so after a broken connection none is repeated and none is skipped."""

    def __init__(self, job: Job, cluster: Cluster, stream: str | None, any_seed: bool, min_workers: int) -> None:
        if stream is not None and not (0 < len(stream) <= 200 and stream.isprintable()):
            raise InputError("a stream's name must be 1 to 200 printable characters")
        self._cluster, self._link = cluster, cluster.link()
        self._stream, self._writer = stream or f"temporary-{secrets.token_hex(6)}", secrets.randbits(63)
        self._errands, self._notice = itertools.count(), ""
        request = m.Open(
            stream=self._stream,
            writer=self._writer,
            job=job,
            any_seed=any_seed,
            min_workers=min_workers,
            temporary=stream is None,
        )
        try:
            opened = self._link.ask(request, m.Opened)
        except BaseException:
            self._link.close()
            raise
        self.job, self.columns, self.clock = opened.job, opened.columns, opened.clock
        self.totals = Totals(Tally(), Wire())
        self._accepted = self._wanted = opened.clock.count
        if opened.notice:
            log.warning("%s", opened.notice)
        if self._accepted:
            log.info("stream %r goes on after its %s rows", stream, f"{self._accepted:,}")

    def _sync(self, **offer: Any) -> m.Progress:
        sync = m.Sync(stream=self._stream, writer=self._writer, first=self._accepted, wanted=self._wanted, **offer)
        progress = self._link.ask(sync, m.Progress)
        self.totals, self._accepted = progress.totals, progress.accepted
        self._wanted += len(progress.rows)
        if progress.notice:
            self._cluster.check()
            if progress.notice != self._notice:
                log.warning("%s", progress.notice)
        self._notice = progress.notice
        return progress

    def filter(self, batch: Batch, givens: Floats) -> Iterator[Floats]:
        first, end = self._wanted, self._wanted + len(givens)
        while self._wanted < end:
            offered = slice(self._accepted - first, min(len(givens), self._wanted - first + m.WINDOW))
            progress = self._sync(
                rows=batch.rows[offered], labels=tuple(label[:200] for label in batch.labels[offered])
            )
            if len(progress.rows):
                yield progress.rows
            if progress.failure is not None:
                raise progress.failure.error()

    def errand(self, kind: Kind, rows: Floats = NOTHING) -> Floats:
        errand = m.Errand(next(self._errands), kind, rows)
        while (progress := self._sync(errand=errand)).outcome is None:
            if progress.failure is not None:
                raise progress.failure.error()
        return progress.outcome

    def close(self) -> None:
        """If the coordinator cannot be told, it closes the stream itself after a while."""
        if not self._cluster.closed:
            self._link.patience = 1.0
            with contextlib.suppress(Error), contextlib.closing(self._link):
                self._link.ask(m.Close(stream=self._stream, writer=self._writer), m.Agreed)
