"""Several series in one table, each with a filter of its own."""

import contextlib
import dataclasses
import hashlib
import logging
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from islandpf import machine
from islandpf.client.feeding import Feeding, Wishes
from islandpf.client.filter import Filter
from islandpf.client.local import Tell
from islandpf.client.result import Block, Result
from islandpf.errors import ClusterError, Error, InputError
from islandpf.filters.registry import bytes_held
from islandpf.filters.settings import seed_of_series
from islandpf.protocol.traffic import summed
from islandpf.tables.table import Batch, joined, places_of
from islandpf.tables.times import as_text

log = logging.getLogger("islandpf")

_AT_ONCE_ON_A_CLUSTER, _OPEN_ON_A_CLUSTER = 8, 128
_MOST_LOGGED = 5


class _ByName(dict[str, Result]):
    """Names are text, but the number that a table had for one will do too."""

    def __missing__(self, name: Any) -> Result:
        if (text := as_text(name)) not in self:
            raise KeyError(name)
        return self[text]


class ManySeries:
    """As `Feeding`. `first` is a filter that the others are siblings of, and `where` the keywords that placed it.

    Recorded series are read whole, and go one after another. Those that are `live` each keep a filter open; when they
    are too many, the one that has waited longest is put by in a file.
    """

    def __init__(self, first: Filter, where: Mapping[str, Any], by: str, wishes: Wishes, live: bool) -> None:
        wishes.check(first.job.settings)
        if by in ("time", *first.columns):
            raise InputError(f"the output has a column {by} already; give the series' column another name")
        self._first, self._by, self._live = first, by, live and not wishes.whole_series
        self._log = log.debug if wishes.quiet else log.warning
        self._wishes, self._keeps_rows = dataclasses.replace(wishes, quiet=True), wishes.rows
        self._where: dict[str, Any] = {name: where.get(name) for name in ("cluster", "threads")}
        self._open: dict[str, Feeding] = {}
        """The one that had a row last comes last."""
        self._put_by: dict[str, Feeding] = {}
        self._results: dict[str, Result] = {}
        self._blocks: list[Block] = []
        self._names: dict[str, None] = {}
        self._warnings, self._warned, self._lock = first.result([]).warnings, dict[str, int](), threading.Lock()
        self._cleanup = contextlib.ExitStack()
        settings, remote = first.job.settings, self._where["cluster"] is not None
        alone = 1 if settings.islands > 1 else self._where["threads"] or machine.cores()
        self._at_once = _AT_ONCE_ON_A_CLUSTER if remote else alone
        room = machine.memory() // 2 // bytes_held(first.job.signature, settings)
        self._most_open = _OPEN_ON_A_CLUSTER if remote else max(room, 1)

    def feed(self, batches: Iterable[Batch], tell: Tell | None = None) -> Iterator[Block]:
        """If a series fails, the others' rows of the same batch come before its error."""
        for batch in batches if self._live else _whole(batches):
            if batch.warning and batch.warning not in self._warnings:
                self._warnings.append(batch.warning)
                self._log("%s", batch.warning)
            places = places_of(batch.series)
            self._names |= dict.fromkeys(places)
            parts = {name: batch.at(own) for name, own in places.items()}
            outcomes = list(map(self._go_on, parts, parts.values())) if self._live else self._run_all(parts, tell)
            block = _interleaved(batch, places, [self._first.result(blocks) for blocks, _ in outcomes])
            self._blocks += [block] * (self._keeps_rows or not self._live)
            yield block
            for name, (_, failure) in zip(places, outcomes, strict=True):
                if failure is not None:
                    raise type(failure)(f"{self._by} {name}: {failure}")

    def _begin(self, name: str) -> Feeding:
        settings = msgspec.structs.replace(self._first.job.settings, seed=seed_of_series(self._first.seed, name))
        return Feeding(self._first.sibling(settings, quiet=True), self._wishes)

    def _run_all(self, parts: Mapping[str, Batch], tell: Tell | None) -> list[tuple[list[Block], Error | None]]:
        ended, outcomes = threading.Event(), []

        def check(share: float = 0.0) -> None:
            if ended.is_set():
                raise ClusterError("the run has ended")

        def run(name: str) -> tuple[list[Block], Error | None]:
            feeding, blocks = self._begin(name), list[Block]()
            with feeding.stream, contextlib.closing(feeding), _keeping_failure() as failures:
                for block in feeding.feed([parts[name]]):
                    blocks.append(block)
                    check()
                self._conclude(name, feeding.finish(check))
            return blocks, next(iter(failures), None)

        threads = ThreadPoolExecutor(self._at_once)
        try:
            for outcome in threads.map(run, parts):
                outcomes.append(outcome)
                if tell:
                    tell(len(outcomes) / len(parts))
        finally:
            ended.set()
            threads.shutdown(cancel_futures=True)
        return outcomes

    def _go_on(self, name: str, batch: Batch) -> tuple[list[Block], Error | None]:
        feeding, blocks = self._opened(name), list[Block]()
        with _keeping_failure() as failures:
            blocks.extend(feeding.feed([batch]))
        self._pass_on(name, feeding.stream.result([]).warnings)
        return blocks, next(iter(failures), None)

    def _opened(self, name: str) -> Feeding:
        if name not in self._open and len(self._open) >= self._most_open:
            waited_longest = next(iter(self._open))
            with (feeding := self._open.pop(waited_longest)).stream:
                feeding.stream.save(self._file_of(waited_longest))
            self._put_by[waited_longest] = feeding
        if name in self._put_by:
            feeding = self._put_by.pop(name)
            feeding.stream = Filter.load(self._file_of(name), quiet=True, **self._where)
        else:
            feeding = self._open.pop(name) if name in self._open else self._begin(name)
        self._open[name] = feeding
        return feeding

    def _file_of(self, name: str) -> Path:
        if not hasattr(self, "_folder"):
            self._folder = Path(self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="islandpf-")))
        return self._folder / hashlib.sha256(name.encode(errors="replace")).hexdigest()

    def _conclude(self, name: str, result: Result) -> None:
        self._results[name] = result
        self._pass_on(name, result.warnings)

    def _pass_on(self, name: str, warnings: Sequence[str]) -> None:
        with self._lock:
            for warning in warnings[self._warned.get(name, 0) :]:
                self._warned[name] = len(warnings)
                if (count := len(self._warned)) <= _MOST_LOGGED:
                    self._log("%s %s: %s", self._by, name, warning)
                elif count == _MOST_LOGGED + 1 and warning is warnings[0]:
                    self._log("further series have warnings too; the summary has them all")

    def so_far(self) -> Result:
        series = _ByName({name: self._results[name] for name in self._names if name in self._results})
        totals = summed([result.totals for result in series.values()])
        totals.run.warnings = self._warnings + [
            f"{self._by} {name}: {warning}" for name, result in series.items() for warning in result.warnings
        ]
        result = self._first.result([]).like(self._blocks, totals=totals)
        result.by, result.series = self._by, series
        return result

    def finish(self, tell: Tell | None = None) -> Result:
        for name in [*self._open, *self._put_by]:
            with (feeding := self._opened(name)).stream:
                self._conclude(name, feeding.finish())
            del self._open[name]
        result = self.so_far()
        places, one = places_of(result.names), next(iter(result.series.values()))
        order = np.argsort([place for name in result.series for place in places.get(name, ())])

        def together(part: Callable[[Result], Any], axis: int = 0) -> Any:
            return np.concatenate([part(own) for own in result.series.values()], axis).take(order, axis)

        if one.forecast is not None:
            parts = ((name, own.forecast) for name, own in result.series.items() if own.forecast)
            result.forecast = result.like([Block(f.givens, f.labels, f.rows, [name] * len(f)) for name, f in parts])
        if one.smoothed is not None:
            rows = together(lambda own: own.smoothed and own.smoothed.rows)
            block = Block(result.givens, result.labels, rows, result.names)
            result.smoothed = result.like([block], one.smoothed.columns)
        for state in one.trajectories:
            result.trajectories[state] = together(lambda own: own.trajectories[state], axis=1)  # noqa: B023
        return result

    def close(self) -> None:
        for feeding in self._open.values():
            feeding.stream.close()
        self._cleanup.close()


def _whole(batches: Iterable[Batch]) -> Iterator[Batch]:
    """All as one; or those before a faulty line, and then its error."""
    read: list[Batch] = []
    try:
        read.extend(batches)
    except InputError:
        if read:
            yield joined(read)
        raise
    yield joined(read)


@contextlib.contextmanager
def _keeping_failure() -> Iterator[list[Error]]:
    """Unless it is the cluster's, which the other series would meet too."""
    failures: list[Error] = []
    try:
        yield failures
    except ClusterError:
        raise
    except Error as failure:
        failures.append(failure)


def _interleaved(batch: Batch, places: Mapping[str, list[int]], results: Sequence[Result]) -> Block:
    """The series' output in the order of the batch. One that failed has fewer rows."""
    done = np.concatenate([own[: len(result)] for own, result in zip(places.values(), results, strict=True)])
    order, kept = np.argsort(done), np.sort(done).astype(int).tolist()
    givens, rows = (np.concatenate([getattr(result, part) for result in results])[order] for part in ("givens", "rows"))
    return Block(givens, batch.at(kept).labels, rows, [batch.series[place] for place in kept])
