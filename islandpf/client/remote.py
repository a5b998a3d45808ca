"""The backend for a filter on a cluster: offer rows until they are accepted, and collect their results."""

import contextlib
import itertools
import logging
import secrets
import weakref
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import IO, Any, TypeVar

import numpy as np

from islandpf.arrays import Floats
from islandpf.client.cluster import Cluster
from islandpf.client.local import Tell
from islandpf.client.saved import LastRow, SavedFilter
from islandpf.compiler.tables import Tables
from islandpf.errors import ClusterError, Error, InputError, at_row
from islandpf.filters.centre import RunTotals
from islandpf.filters.clock import Clock
from islandpf.filters.errands import NO_PATHS, Kind
from islandpf.filters.orders import NOTHING
from islandpf.filters.smoother import Paths
from islandpf.keywords import whole
from islandpf.protocol import messages as m
from islandpf.protocol.checkpoint_file import Checkpoint, Damaged
from islandpf.protocol.job import Job
from islandpf.protocol.traffic import Totals, Wire
from islandpf.tables.table import Batch
from islandpf.version import __version__

log = logging.getLogger("islandpf")

_Expected = TypeVar("_Expected", bound=m.Answer)
_TOO_OLD = f"a coordinator of islandpf {m.FIRST_RELEASE} knows neither --keep nor saved filters; upgrade it"


@dataclass(frozen=True)
class Streaming:
    """Where on a cluster a filter is to live, and how."""

    cluster: Cluster
    name: str | None
    resume: bool
    min_workers: int
    keep: int | None
    conventions: m.Conventions = field(default_factory=m.Conventions)

    def request(self, job: Job, left_open: Collection[str], saved: SavedFilter | None) -> m.Open:
        """The settings that are `left_open` are the stream's own, if it exists."""
        if self.name is not None and not (0 < len(self.name) <= m.LONGEST_TEXT and self.name.isprintable()):
            raise InputError(f"a stream's name must be 1 to {m.LONGEST_TEXT} printable characters")
        return m.Open(
            stream=self.name or f"temporary-{secrets.token_hex(6)}",
            writer=secrets.randbits(63),
            job=job,
            any_seed="seed" in left_open,
            left_open=tuple(left_open),
            release=saved.standing.traced_by if saved else __version__,
            min_workers=whole("min-workers", self.min_workers, 1, 4096),
            temporary=self.name is None,
            anchor=self.cluster.anchor(),
            keep=0 if self.keep is None else whole("keep", self.keep, 1, 10**15),
            origin=saved.standing.origin if saved else None,
            conventions=self.conventions,
        )


class Remote:
    """Rows go by their numbers, so after a broken connection none is repeated and none is skipped."""

    def __init__(
        self, job: Job, tables: Tables, streaming: Streaming, left_open: Collection[str], saved: SavedFilter | None
    ) -> None:
        request, checkpoint = streaming.request(job, left_open, saved), saved and saved.checkpoint
        if checkpoint:
            checkpoint.verify()
        cluster = self._cluster = streaming.cluster
        self._stream, self._writer, self._min_workers = request.stream, request.writer, request.min_workers
        self._tables = tables
        self._errands, self._notice = itertools.count(), ""
        with cluster.borrowed_link(reached=False) as link:
            with contextlib.suppress(IndexError, Error):
                while True:
                    link.ask(cluster.dropped.pop(), m.Agreed)
            opened = link.ask(request, m.Opened, tables)
        self._farewell = m.Close(stream=self._stream, writer=self._writer)
        self._if_dropped = weakref.finalize(self, cluster.dropped.append, self._farewell)
        self.job, self.columns = opened.job, opened.columns
        self.workers, self.traced_by, self._release = opened.workers, opened.traced_by, opened.release
        self.totals = opened.totals if opened.totals and not streaming.resume else Totals(RunTotals(), Wire())
        self._accepted = self._had = opened.clock.count
        self.last: LastRow | None = None
        if opened.last is not None and not streaming.resume:
            step_data, label = opened.last
            self.last = step_data, self.job.signature.rows_of(step_data).tolist(), label
        self.clock, self._wanted = (
            (Clock.starting(self.job.settings.start_time), 0) if streaming.resume else (opened.clock, self._had)
        )
        if opened.release == m.FIRST_RELEASE and (request.keep or saved):
            self.close()
            raise ClusterError(_TOO_OLD)
        if checkpoint:
            self._upload(checkpoint)
        if opened.notice:
            log.warning("%s", opened.notice)
        if self._wanted and not saved:
            log.warning(
                "these rows are added after the %s that stream %r has%s",
                *(
                    f"{self._had:,}",
                    self._stream,
                    "; to send its data from the start, add --resume" * (not request.keep),
                ),
            )

    def _ask(self, request: m.Request, expected: type[_Expected]) -> _Expected:
        with self._cluster.borrowed_link(reached=True) as link:
            return link.ask(request, expected)

    def _upload(self, checkpoint: Checkpoint) -> None:
        """A coordinator that restarts meanwhile has us begin again."""
        start, size = 0, checkpoint.size
        while start < size:
            data = checkpoint.excerpt(start, m.EXCERPT)
            upload = m.Upload(stream=self._stream, writer=self._writer, size=size, start=start, data=data)
            start = self._ask(upload, m.Uploaded).size

    def origin(self) -> m.Origin:
        if self.clock.count < self._had:
            raise InputError(f"the data ends before the {self._had:,} rows that the stream has; resume with them all")
        if self.totals.run.steps < self.clock.count:  # An earlier client left a backlog.
            self.errand("settle")
        return m.Origin(self.clock, self.totals)

    def write_checkpoint(self, file: IO[bytes]) -> None:
        if self._release == m.FIRST_RELEASE:
            raise ClusterError(_TOO_OLD)
        if not self.errand("checkpoint").any():
            raise ClusterError("the coordinator cannot write a checkpoint; free some space there")
        begins = file.tell()
        while data := self._ask(m.Download(stream=self._stream, start=file.tell() - begins), m.Downloaded).data:
            file.write(data)
        try:
            (checkpoint := Checkpoint(file, self.job, begins)).check(self.clock.count)
            checkpoint.verify()
        except Damaged as fault:
            raise ClusterError(
                f"the coordinator's checkpoint cannot be used ({fault}); save again after a row"
            ) from None

    def _sync(self, **offer: Any) -> m.Progress:
        sync = m.Sync(
            stream=self._stream,
            writer=self._writer,
            first=self._accepted,
            wanted=self._wanted,
            anchor=self._cluster.anchor(),
            **offer,
        )
        progress = self._ask(sync, m.Progress)
        self.totals, self._accepted = progress.totals, progress.accepted
        self._wanted += len(progress.rows)
        if progress.notice:
            self._cluster.check()
            if progress.notice != self._notice:
                log.warning("%s", progress.notice)
        self._notice = progress.notice
        return progress

    def _recalled(self, step_table: Floats) -> Floats:
        """The results of rows that the stream had already, once they are seen to be the same rows."""
        first = self._wanted
        while not len((page := self._ask(m.Fetch(stream=self._stream, first=first), m.Fetched)).rows):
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
                rows=batch.rows[offered], labels=tuple(label[: m.LONGEST_TEXT] for label in batch.labels[offered])
            )
            if len(progress.rows):
                yield progress.rows
            if progress.failure is not None:
                raise progress.failure.error()

    def step(self, row: list[float], label: str, step_data: Floats) -> Floats:
        (rows,) = self.filter(Batch(np.array([row]), [label] * bool(label)), step_data[None])
        output: Floats = rows[0]
        return output

    def errand(self, kind: Kind, rows: Floats = NOTHING, paths: Paths = NO_PATHS, tell: Tell | None = None) -> Floats:
        errand = m.Errand(next(self._errands), kind, rows, paths)
        while (progress := self._sync(errand=errand)).outcome is None:
            if progress.failure is not None:
                raise progress.failure.error()
            if tell:
                tell(progress.share_done)
        return progress.outcome

    def another(self, job: Job) -> "Remote":
        return Remote(job, self._tables, Streaming(self._cluster, None, False, self._min_workers, None), (), None)

    def close(self) -> None:
        """If the coordinator cannot be told, it closes the stream itself after a while."""
        self._if_dropped.detach()
        if not self._cluster.closed:
            with contextlib.suppress(Error), self._cluster.borrowed_link(reached=True) as link:
                link.patience = 1.0
                link.ask(self._farewell, m.Agreed)


def stored(cluster: Cluster, stream: str) -> m.Fetched | None:
    """All but its rows, if the stream exists."""
    try:
        with cluster.borrowed_link(reached=False) as link:
            return link.ask(m.Fetch(stream=stream[: m.LONGEST_TEXT], first=2**62), m.Fetched)
    except InputError:
        return None
