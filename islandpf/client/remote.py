"""The backend for a filter on a cluster: offer rows until they are accepted, and collect their results."""

import contextlib
import itertools
import logging
import secrets
import weakref
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from islandpf.arrays import Floats
from islandpf.client.cluster import Cluster
from islandpf.compiler.tables import Tables
from islandpf.errors import Error, InputError, at_row
from islandpf.filters.centre import RunTotals
from islandpf.filters.clock import Clock
from islandpf.filters.loop import Kind
from islandpf.filters.orders import NOTHING
from islandpf.protocol import messages as m
from islandpf.protocol.job import Job
from islandpf.protocol.traffic import Totals, Wire
from islandpf.tables.table import Batch
from islandpf.version import __version__

log = logging.getLogger("islandpf")


class Remote:
    """Rows go by their numbers, so after a broken connection none is repeated and none is skipped."""

    def __init__(
        self,
        job: Job,
        tables: Tables,
        cluster: Cluster,
        stream: str | None,
        left_open: Collection[str],
        min_workers: int,
        resume: bool,
    ) -> None:
        """The settings that are `left_open` are the stream's own, if it exists."""
        if stream is not None and not (0 < len(stream) <= 200 and stream.isprintable()):
            raise InputError("a stream's name must be 1 to 200 printable characters")
        self._cluster = cluster
        self._stream, self._writer = stream or f"temporary-{secrets.token_hex(6)}", secrets.randbits(63)
        self._errands, self._notice = itertools.count(), ""
        request = m.Open(
            stream=self._stream,
            writer=self._writer,
            job=job,
            any_seed="seed" in left_open,
            left_open=tuple(left_open),
            release=__version__,
            min_workers=min_workers,
            temporary=stream is None,
            anchor=cluster.anchor(),
        )
        with cluster.borrowed_link(reached=False) as link:
            with contextlib.suppress(IndexError, Error):
                while True:
                    link.ask(cluster.dropped.pop(), m.Agreed)
            opened = link.ask(request, m.Opened, tables)
        self._farewell = m.Close(stream=self._stream, writer=self._writer)
        self._if_dropped = weakref.finalize(self, cluster.dropped.append, self._farewell)
        self.job, self.columns, self.workers = opened.job, opened.columns, opened.workers
        self.totals = Totals(RunTotals(), Wire())
        self._accepted = self._had = opened.clock.count
        self.clock, self._wanted = (
            (Clock.starting(self.job.settings.start_time), 0) if resume else (opened.clock, self._had)
        )
        if opened.notice:
            log.warning("%s", opened.notice)
        if self._wanted:
            log.warning(
                "these rows are added after the %s that stream %r has; to send its data from the start, add --resume",
                *(f"{self._had:,}", stream),
            )

    def _sync(self, **offer: Any) -> m.Progress:
        sync = m.Sync(
            stream=self._stream,
            writer=self._writer,
            first=self._accepted,
            wanted=self._wanted,
            anchor=self._cluster.anchor(),
            **offer,
        )
        with self._cluster.borrowed_link(reached=True) as link:
            progress = link.ask(sync, m.Progress)
        self.totals, self._accepted = progress.totals, progress.accepted
        self._wanted += len(progress.rows)
        if progress.notice:
            self._cluster.check()
            if progress.notice != self._notice:
                log.warning("%s", progress.notice)
        self._notice = progress.notice
        return progress

    def _fetch(self, first: int) -> m.Fetched:
        with self._cluster.borrowed_link(reached=True) as link:
            return link.ask(m.Fetch(stream=self._stream, first=first), m.Fetched)

    def _recalled(self, step_table: Floats) -> Floats:
        """The results of rows that the stream had already, once they are seen to be the same rows."""
        first = self._wanted
        while not len((page := self._fetch(first)).rows):
            failure, self._wanted = self._sync().failure, first
            if failure is not None:
                raise failure.error()
        count = min(len(page.rows), len(step_table))
        same = np.asarray(np.isclose(page.givens[:count], step_table[:count], 0, 0, equal_nan=True).all(axis=1))
        if not same[0]:
            raise InputError(at_row(first + 1, "the stream had another observation here; resume with the same data"))
        count = count if same.all() else int(same.argmin())
        self.totals, self._wanted = page.totals, first + count
        return page.rows[:count]

    def filter(self, batch: Batch, step_table: Floats) -> Iterator[Floats]:
        first, end = self._wanted, self._wanted + len(step_table)
        while self._wanted < min(end, self._had):
            yield self._recalled(step_table[self._wanted - first :])
        while self._wanted < end:
            offered = slice(self._accepted - first, min(len(step_table), self._wanted - first + m.WINDOW))
            progress = self._sync(
                rows=batch.rows[offered], labels=tuple(label[:200] for label in batch.labels[offered])
            )
            if len(progress.rows):
                yield progress.rows
            if progress.failure is not None:
                raise progress.failure.error()

    def step(self, row: list[float], label: str, step_data: Floats) -> Floats:
        (rows,) = self.filter(Batch(np.array([row]), [label] * bool(label)), step_data[None])
        output: Floats = rows[0]
        return output

    def errand(self, kind: Kind, rows: Floats = NOTHING) -> Floats:
        errand = m.Errand(next(self._errands), kind, rows)
        while (progress := self._sync(errand=errand)).outcome is None:
            if progress.failure is not None:
                raise progress.failure.error()
        return progress.outcome

    def close(self) -> None:
        """If the coordinator cannot be told, it closes the stream itself after a while."""
        self._if_dropped.detach()
        if not self._cluster.closed:
            with contextlib.suppress(Error), self._cluster.borrowed_link(reached=True) as link:
                link.patience = 1.0
                link.ask(self._farewell, m.Agreed)


def method_of(cluster: Cluster, stream: str, asked: Mapping[str, Any]) -> dict[str, Any]:
    """The method and the options to go on with, where a stream exists and no other method is asked for.

    The other settings that were asked for are checked against those.
    """
    try:
        with cluster.borrowed_link(reached=False) as link:
            own = link.ask(m.Fetch(stream=stream[:200], first=2**62), m.Fetched).job.settings
    except InputError:
        return {}
    same = asked.get("method") in (None, own.method)
    return {"method": own.method, "options": own.options | dict(asked.get("options") or {})} if same else {}
