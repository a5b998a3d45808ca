"""Write to a stream that exists, with no model in hand, a batch at a time and each of them as often as need be."""

import contextlib
import functools
import secrets
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from msgspec.structs import replace

from islandpf.arrays import Floats
from islandpf.client.cluster import Cluster
from islandpf.client.preparation import columns_of, going_on
from islandpf.client.result import Block
from islandpf.errors import ClusterError, Conflict, InputError, ModelError, at_row
from islandpf.filters.clock import Clock
from islandpf.models.controls import ControlUse
from islandpf.models.model import Model
from islandpf.protocol import messages as m
from islandpf.protocol.job import Job
from islandpf.protocol.link import Unreachable
from islandpf.tables.table import Batch, ModelColumns
from islandpf.version import __version__

_Expected = TypeVar("_Expected", bound=m.Answer)


class NoSuchStream(InputError):
    pass


def fetch(cluster: Cluster, stream: str, first: int = 2**62, stride: int = 0) -> tuple[m.Fetched, m.StreamFacts]:
    """A page of the results that it keeps, from a row on. By default, none."""
    page = None
    with cluster.borrowed_link(reached=False) as link, contextlib.suppress(InputError):
        if len(stream) <= m.LONGEST_TEXT:
            page = link.ask(m.Fetch(stream=stream, first=first, skip=True, stride=stride), m.Fetched)
    if page is None:
        raise NoSuchStream(f"there is no stream {stream!r:.200}; make it first")
    if page.facts is None:
        raise ClusterError(f"a coordinator of islandpf {m.FIRST_RELEASE} cannot serve this; upgrade it")
    return page, page.facts


class Inlet:
    """`look` at the stream, read the rows as are `wanted`, `attach`, and `write`; in one thread at a time.

    It waits for workers as long as the cluster's patience does for the coordinator.
    """

    job: Job
    columns: Sequence[str]
    conventions: m.Conventions

    def __init__(self, cluster: Cluster, stream: str, known: Sequence[type[Model]]) -> None:
        self._cluster, self._stream, self._known = cluster, stream, known
        self._writer = 0
        self._clock: Clock | None = None
        """While we are the writer."""
        self._controls: ControlUse | None = None
        self.accepted = self.steps = 0
        """How many rows the stream is known to have journalled, and to have filtered."""

    def _ask(self, request: m.Request, expected: type[_Expected], reached: bool = True) -> _Expected:
        with self._cluster.borrowed_link(reached) as link:
            return link.ask(request, expected)

    def _sync(self, wanted: int, reached: bool = True, **offer: Any) -> m.Progress:
        sync = m.Sync(stream=self._stream, writer=self._writer, first=self.accepted, wanted=wanted, **offer)
        try:
            progress = self._ask(sync, m.Progress, reached)
        except ClusterError as refusal:
            if not isinstance(refusal, Unreachable) and self._fetch().writer != self._writer:
                raise Conflict(f"another client has taken over stream {self._stream!r}") from None
            raise
        self.accepted, self.steps = progress.accepted, progress.totals.run.steps
        return progress

    def _fetch(self) -> m.StreamFacts:
        page, facts = fetch(self._cluster, self._stream)
        self.job, self.columns, self.conventions, self._last = page.job, page.columns, facts.conventions, facts.last
        self.accepted, self.steps = facts.accepted, page.totals.run.steps
        return facts

    def look(self) -> None:
        """Learn where the stream stands. Its writer, whoever that is, goes on."""
        if self._clock is not None:
            with contextlib.suppress(InputError):
                progress = self._sync(self.accepted, reached=False)
                if progress.failure is None and progress.accepted == self._clock.count:
                    return
        self._clock = self._controls = None
        self._fetch()
        with contextlib.suppress(ModelError):  # Without its class, every control is taken to be needed at every row.
            unread = {digest: np.broadcast_to(0.0, size) for digest, size in self.job.table_sizes.items()}
            predict, early = self.job.settings.predict, self.job.settings.start_time is not None
            self._controls = ControlUse(self.job.dynamics(self._known, unread), predict, early)

    def wanted(self, first: int) -> ModelColumns:
        """The columns of the rows from this one on."""
        wanted = columns_of(self.job.signature, self._controls)
        wanted = wanted._replace(earlier=self.conventions.columns, dated=self.conventions.dated)
        if first and (used := wanted.used):
            wanted = wanted._replace(used=lambda observation, _: used(observation, False))
        return going_on(wanted, *self._last) if self._last else wanted

    def attach(self, observed: Sequence[str]) -> str:
        """Become the writer, which gets the stream past a failure, and return what that should know.

        The first names that are given for the `observed` columns are the stream's from then on.
        """
        columns = self.conventions.columns or tuple(observed)
        if self._clock is not None and columns == self.conventions.columns:
            return ""
        self._writer, self.conventions = secrets.randbits(63), replace(self.conventions, columns=columns)
        request = m.Open(
            stream=self._stream,
            writer=self._writer,
            job=self.job,
            left_open=("model", "min_workers"),
            release=__version__,
            conventions=self.conventions,
        )
        opened = self._ask(request, m.Opened)
        self._clock, self.accepted = opened.clock, opened.clock.count
        return opened.notice

    def check_follows(self, first: int) -> None:
        if first > (count := self.accepted):
            raise Conflict(f"the stream has {count:,} rows, so the next is number {count}, not {first}")

    def write(self, batch: Batch, first: int) -> Iterator[Block]:
        """The results of rows that are numbered from `first`. Those that the stream has must be the same.

        If any row is refused, none is taken.
        """
        assert self._clock is not None
        self.check_follows(first)
        signature, clock = self.job.signature, self._clock
        rows = self._controls.filled(batch.rows, first) if self._controls else batch.rows
        old = min(clock.count - first, len(rows))
        step_table = clock.ahead(signature, rows[old:], len(rows))
        yield from self._recalled(rows[:old], first)
        if len(step_table):
            labels = [label[: m.LONGEST_TEXT] for label in batch.labels[old:]]
            self._last = step_table[-1], labels[-1] if labels else ""
            clock.set_after(signature, step_table[-1])
            yield from self._appended(rows[old:], labels, step_table)

    def _awaited(self, sync: Callable[[], m.Progress]) -> m.Progress:
        """The first that has rows."""
        deadline = time.monotonic() + self._cluster.patience
        while not len((progress := sync()).rows):
            if progress.failure is not None:
                raise progress.failure.error()
            if not progress.notice:
                deadline = time.monotonic() + self._cluster.patience
            elif time.monotonic() > deadline:
                raise ClusterError(progress.notice)
        return progress

    def _recalled(self, rows: Floats, first: int) -> Iterator[Block]:
        while len(rows):
            try:
                page = self._ask(m.Fetch(stream=self._stream, first=first), m.Fetched)
            except InputError:
                raise Conflict(f"the stream no longer keeps row {first}; go on from row {self.accepted}") from None
            if not (count := min(len(page.rows), len(rows))):
                self._awaited(functools.partial(self._sync, first))
                continue
            stored = self.job.signature.rows_of(page.givens[:count])
            stored[:, 0] = np.where(np.isnan(rows[:count, 0]), np.nan, stored[:, 0])
            if (differs := ~np.isclose(stored, rows[:count], 0, 0, equal_nan=True).all(axis=1)).any():
                raise Conflict(at_row(first + int(differs.argmax()) + 1, "the stream has another observation here"))
            yield Block(page.givens[:count], page.labels[:count], page.rows[:count])
            rows, first = rows[count:], first + count

    def _appended(self, rows: Floats, labels: Sequence[str], step_table: Floats) -> Iterator[Block]:
        first, done = self.accepted, 0

        def offer() -> m.Progress:
            some = slice(self.accepted - first, done + m.WINDOW)
            return self._sync(first + done, rows=rows[some], labels=tuple(labels[some]))

        while done < len(rows):
            results = self._awaited(offer).rows
            some, done = slice(done, done + len(results)), done + len(results)
            yield Block(step_table[some], labels[some], results)
