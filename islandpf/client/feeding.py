"""Take one series through a filter, and add what is wanted at its end."""

import collections
import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from islandpf.client.filter import Filter
from islandpf.client.local import Tell
from islandpf.client.result import Block, Result
from islandpf.client.smoothing import Smoothing, with_history
from islandpf.filters.registry import check_holds_particles
from islandpf.filters.settings import Settings
from islandpf.filters.smoother import MAX_PATHS
from islandpf.keywords import whole
from islandpf.tables.table import Batch, joined

log = logging.getLogger("islandpf")


@dataclass
class Wishes:
    forecast: int = 0
    sample: bool = False
    smooth: bool = False
    trajectories: int = 0
    rows: bool = True
    """Whether the result is to hold the rows of output."""
    lasting: bool = False
    """Whether the filter is to be gone on with, as a named stream or from a file."""
    quiet: bool = False

    def __post_init__(self) -> None:
        self.trajectories = whole("trajectories", self.trajectories or 0, 0, MAX_PATHS)

    @property
    def whole_series(self) -> bool:
        return bool(self.smooth or self.trajectories)

    def check(self, settings: Settings) -> None:
        if self.sample:
            check_holds_particles(settings)
        if self.whole_series:
            with_history(settings, 1)


class Feeding:
    def __init__(self, stream: Filter, wishes: Wishes) -> None:
        wishes.check(stream.job.settings)
        self.stream, self._wishes = stream, wishes
        self.blocks: list[Block] = []
        self._smoothing: Smoothing | None = None

    def feed(self, batches: Iterable[Batch], tell: Tell | None = None) -> Iterator[Block]:
        """A series that is to be smoothed must come whole."""
        whole_series = self._wishes.whole_series
        for block in self._feed_whole(joined(list(batches))) if whole_series else self.stream.feed(batches):
            self.blocks += [block] * (self._wishes.rows or whole_series)
            yield block

    def _feed_whole(self, batch: Batch) -> Iterator[Block]:
        """The smoother's filter takes the place of the user's, unless that one has to see the rows too."""
        wishes = self._wishes
        self._smoothing = Smoothing(
            self.stream, len(batch.rows), bool(wishes.smooth), wishes.trajectories, wishes.lasting
        )
        if wishes.lasting:
            yield from self.stream.feed([batch])
            collections.deque(self._smoothing.feed(batch), maxlen=0)
        else:
            self.stream = self._smoothing.filter
            yield from self._smoothing.feed(batch)

    def so_far(self) -> Result:
        return self.stream.result(self.blocks)

    def finish(self, tell: Tell | None = None) -> Result:
        stream, wishes = self.stream, self._wishes
        ahead = stream.forecast(wishes.forecast) if wishes.forecast else None
        sample = stream.sample() if wishes.sample else None
        lagged = stream.smoothed(self.so_far()) if stream.job.settings.lag and self.blocks else None
        stream.settle()
        result = self.so_far()
        result.forecast, result.sample, result.smoothed = ahead, sample, lagged
        if self._smoothing is not None and (warning := self._smoothing.fill_in(result, tell)):
            result.warnings.append(warning)
            log.log(logging.DEBUG if wishes.quiet else logging.WARNING, "%s", warning)
        return result

    def close(self) -> None:
        if self._smoothing is not None:
            self._smoothing.filter.close()
