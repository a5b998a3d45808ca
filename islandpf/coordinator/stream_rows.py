"""A stream's observations and results."""

import bisect
import copy
import time

import numpy as np

from islandpf.arrays import Floats
from islandpf.coordinator.journal import Entry, Journal
from islandpf.errors import ClusterError, InputError
from islandpf.filters.centre import RunTotals
from islandpf.filters.clock import Clock
from islandpf.filters.orders import NOTHING
from islandpf.protocol.messages import WINDOW, Origin, Sync

_BYTES_AT_ONCE = 8 << 20
_FEWEST_FORGOTTEN, _MOST_FORGOTTEN = 256, 50_000
"""Rows at a time. Each deletion costs a sync, and holds up every stream while it lasts."""
_READER_PATIENCE, _MOST_READERS = 30.0, 256
"""Seconds for which rows are not forgotten under a reader that is expected to ask for them."""


class StreamRows:
    """An observation is journalled before it is acknowledged. A result can wait: a replay gives it again."""

    def __init__(self, journal: Journal, entry: Entry, columns: int) -> None:
        self.totals = entry.totals
        """As of the latest result. They do not go back during a replay."""
        self._journal, self._id, self._signature = journal, entry.id, entry.job.signature
        self.keep = 0
        """How many of the latest results are wanted, or 0 for all."""
        self._origin, oldest = entry.origin, journal.oldest(entry.id)
        self.oldest = entry.origin.count if oldest is None else oldest
        """The first step that is stored."""
        self._unwritten: list[Floats] = []
        self._most = max(min(WINDOW, _BYTES_AT_ONCE // (8 * max(columns, self._signature.step_width))), 1)
        self._read = 0, NOTHING
        """The first of the steps that were last read from the journal, and their data."""
        self._readers: dict[int, float] = {}
        """The row at which each reader stands, and until when it is waited for."""
        self.clock = self._read_clock()

    def _read_clock(self) -> Clock:
        last = self._journal.last_step_data(self._id)
        clock = copy.copy(self._origin)
        if last is not None:
            clock.set_after(self._signature, last)
        return clock

    @property
    def accepted(self) -> int:
        return self.clock.count

    @property
    def done(self) -> int:
        return self.totals.run.steps

    def last(self) -> tuple[Floats, str] | None:
        """The data and the label of the latest step, if it is stored."""
        step_data = self._journal.last_step_data(self._id)
        if step_data is None:
            return None
        return step_data, self._journal.labels(self._id, range(self.accepted - 1, self.accepted))[0]

    def stands_at(self, origin: Origin) -> bool:
        return self.accepted == self.done == origin.clock.count and self.totals.run.loglik == origin.totals.run.loglik

    def accept(self, sync: Sync) -> None:
        """Journal the rows that are new, as far as there is room. The client offers the rest again."""
        if not len(sync.rows):
            return
        if len(sync.labels) not in (0, len(sync.rows)):
            raise InputError("give a label for every row, or for none")
        if sync.first > self.accepted:
            raise ClusterError(f"the stream has {self.accepted} rows, not {sync.first}; go on from there")
        new = slice(self.accepted - sync.first, max(self.done + WINDOW - sync.first, 0))
        clock = copy.copy(self.clock)
        step_table, error = clock.stamp(self._signature, sync.rows[new])
        if error is not None:
            raise error
        if len(step_table):
            self._journal.accept(self._id, self.accepted, sync.labels[new] or [""] * len(step_table), step_table)
            self.clock = clock

    def step_table(self, first: int) -> Floats:
        """Some of the accepted steps' data, which end no earlier than they did the last time."""
        wanted, (start, table) = range(first, min(self.accepted, first + self._most)), self._read
        kept = table[first - start :][: len(wanted)] if first >= start else table[:0]
        if len(kept) < len(wanted) and len(kept) <= 3 * self._most // 4:
            more = self._journal.step_table(self._id, wanted[len(kept) :])
            self._read = first, (kept := np.concatenate([kept, more]) if len(kept) else more)
        return kept

    def note(self, run: RunTotals, results: Floats = NOTHING) -> None:
        """Take the run's totals after some steps or a settling, unless that was a replay."""
        if run.steps == self.done + len(results):
            self.totals.run = run.copy()
            self._unwritten.extend(results)

    def flush(self, totals_too: bool = False) -> None:
        if self._unwritten or totals_too:
            self._journal.record(self._id, self._unwritten, self.totals)
            self._unwritten = []

    @property
    def first_kept(self) -> int:
        return max(self.oldest, self.done - self.keep if self.keep else 0)

    def forget(self, needed_from: int) -> None:
        """Delete some of the rows that are neither kept nor needed. A client may be a window behind."""
        self._readers = {row: until for row, until in self._readers.items() if until > time.monotonic()}
        count = min(self.first_kept, needed_from, self.done - WINDOW, *self._readers) - self.oldest
        if count >= _FEWEST_FORGOTTEN:
            before = self.oldest + min(count, _MOST_FORGOTTEN)
            self._journal.forget(self._id, before, shrink=count > _MOST_FORGOTTEN)
            self.oldest = before

    def expect_reader(self, first: int) -> None:
        if len(self._readers) < _MOST_READERS:
            self._readers[first] = time.monotonic() + _READER_PATIENCE

    def check_stored(self, first: int) -> None:
        if first < self.oldest:
            raise InputError(
                f"the stream no longer stores its first {self.oldest:,} rows; to go on with it, send what follows its "
                f"{self.accepted:,} rows, without --resume; to read the rest, use `islandpf results` of this release"
            )

    def results(self, first: int) -> Floats:
        """Some of the results, from this row on. There are none if it has gone."""
        if first < self.oldest:
            return np.zeros((0, 0))
        written = self.done - len(self._unwritten)
        if first < written:
            return self._journal.results(self._id, range(first, min(written, first + self._most)))
        recent = self._unwritten[first - written :][: self._most]
        return np.array(recent) if recent else np.zeros((0, 0))

    def page(self, first: int) -> tuple[Floats, tuple[str, ...], Floats]:
        """Some results, after their steps' data and labels."""
        self.check_stored(first)
        results = self.results(first)
        steps = range(first, first + len(results))
        reader = max((row for row in self._readers if 0 <= first - row <= self._most), default=-1)
        if (self._readers.pop(reader, None) or first in (0, self.first_kept)) and len(steps):
            self.expect_reader(first)
        return self._journal.step_table(self._id, steps), self._journal.labels(self._id, steps), results

    def thinned(self, first: int, stride: int) -> tuple[Floats, tuple[str, ...], Floats]:
        """The same for every so many rows, and for a reader who will not ask for the next."""
        self.check_stored(first)
        steps, journal = range(first, self.done, stride)[: self._most], self._journal
        written = self.done - len(self._unwritten)
        old = bisect.bisect_left(steps, written)
        results = [*journal.results(self._id, steps[:old]), *(self._unwritten[step - written] for step in steps[old:])]
        table = np.array(results) if results else np.zeros((0, 0))
        return journal.step_table(self._id, steps), journal.labels(self._id, steps), table

    def set_aside(self) -> tuple[Floats, tuple[str, ...], Floats]:
        """The same for the observations that were set aside, which have no results."""
        step_table, labels = self._journal.aside(self._id)
        return step_table.reshape(-1, self._signature.step_width), labels, np.zeros((0, 0))

    def set_aside_rest(self) -> int:
        """Drop the observations that have no result from the stream, and return how many they are."""
        count = self.accepted - self.done
        self._journal.set_aside(self._id, self.done)
        self.clock, self._read = self._read_clock(), (0, NOTHING)
        return count
