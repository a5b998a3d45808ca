"""Write to a stream that exists, with no model in hand, a batch at a time and each of them as often as need be."""

import contextlib
import functools
import secrets
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from islandpf.arrays import Floats
from islandpf.client.cluster import Cluster
from islandpf.client.preparation import columns_of, going_on
from islandpf.client.result import Block
from islandpf.errors import ClusterError, InputError, ModelError, at_row
from islandpf.models.controls import ControlUse
from islandpf.models.model import Model
from islandpf.protocol import messages as m
from islandpf.protocol.link import Unreachable
from islandpf.tables.table import Batch, ModelColumns
from islandpf.version import __version__

_Expected = TypeVar("_Expected", bound=m.Answer)


class NoSuchStream(InputError):
    pass


class Conflict(InputError):
    """What was asked does not go with the stream as it is."""


def fetch(cluster: Cluster, stream: str, first: int = 2**62, stride: int = 0) -> m.Fetched:
    """A page of the results that it keeps, from a row on. By default, none."""
    with cluster.borrowed_link(reached=False) as link, contextlib.suppress(InputError):
        if len(stream) <= 200:
            return link.ask(m.Fetch(stream=stream, first=first, skip=True, stride=stride), m.Fetched)
    raise NoSuchStream(f"there is no stream {stream!r:.200}; make it first")


class Inlet:
    """For one thread at a time. It waits for workers as long as the cluster's patience does for the coordinator."""

    def __init__(self, cluster: Cluster, stream: str, known: Sequence[type[Model]]) -> None:
        self._cluster, self._stream, self._known = cluster, stream, known
        self._writer = -1
        self._opened: m.Opened | None = None
        self._controls: ControlUse | None = None
        self.accepted = self.steps = 0
        """How many rows the stream is known to have journalled, and to have filtered."""
        self.is_new = True
        """Whether the last `attach` made it the writer."""

    def _ask(self, request: m.Request, expected: type[_Expected], reached: bool = True) -> _Expected:
        with self._cluster.borrowed_link(reached) as link:
            return link.ask(request, expected)

    def _sync(self, wanted: int, reached: bool = True, **offer: Any) -> m.Progress:
        sync = m.Sync(stream=self._stream, writer=self._writer, first=self.accepted, wanted=wanted, **offer)
        progress = self._ask(sync, m.Progress, reached)
        self.accepted, self.steps = progress.accepted, progress.totals.run.steps
        return progress

    def attach(self) -> m.Opened:
        """Become the stream's writer, unless we still are. As any new writer does, that gets it past a failure."""
        self.is_new = False
        if self._opened is not None:
            try:
                progress = self._sync(self.accepted, reached=False)
                if progress.failure is None and progress.accepted == self._opened.clock.count:
                    return self._opened
            except Unreachable:
                raise
            except (ClusterError, InputError):  # It has been taken over or removed.
                pass
        self._opened, self._writer, job = None, secrets.randbits(63), fetch(self._cluster, self._stream).job
        request = m.Open(stream=self._stream, writer=self._writer, job=job, left_open=("model",), release=__version__)
        opened = self._opened = self._ask(request, m.Opened)
        self.accepted, self._last, self._controls, self.is_new = opened.clock.count, opened.last, None, True
        with contextlib.suppress(ModelError):  # Without its class, every control is taken to be needed at every row.
            unread = {digest: np.broadcast_to(0.0, size) for digest, size in job.table_sizes.items()}
            early = job.settings.start_time is not None
            self._controls = ControlUse(job.dynamics(self._known, unread), job.settings.predict, early)
        return opened

    def wanted(self, first: int) -> ModelColumns:
        """The columns of the rows from this one on."""
        assert self._opened is not None
        wanted = columns_of(self._opened.job.signature, self._controls)
        if first and (used := wanted.used):
            wanted = wanted._replace(used=lambda observation, _: used(observation, False))
        return going_on(wanted, *self._last) if self._last else wanted

    def write(self, batch: Batch, first: int) -> Iterator[Block]:
        """The results of rows that are numbered from `first`. Those that the stream has must be the same.

        If any row is refused, none is taken.
        """
        assert self._opened is not None
        signature, clock = self._opened.job.signature, self._opened.clock
        if first > clock.count:
            raise Conflict(f"the stream has {clock.count:,} rows, so the next is number {clock.count}, not {first}")
        rows = self._controls.filled(batch.rows, first) if self._controls else batch.rows
        old = min(clock.count - first, len(rows))
        step_table = clock.ahead(signature, rows[old:], len(rows))
        yield from self._recalled(rows[:old], first)
        if len(step_table):
            labels = [label[:200] for label in batch.labels[old:]]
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
        assert self._opened is not None
        while len(rows):
            try:
                page = self._ask(m.Fetch(stream=self._stream, first=first), m.Fetched)
            except InputError:
                raise Conflict(f"the stream no longer keeps row {first}; go on from row {self.accepted}") from None
            if not (count := min(len(page.rows), len(rows))):
                self._awaited(functools.partial(self._sync, first))
                continue
            stored = self._opened.job.signature.rows_of(page.givens[:count])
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
