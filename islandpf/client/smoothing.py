"""Smooth a whole series, with a filter that can go back over it."""

from collections.abc import Iterator

import msgspec
import numpy as np

from islandpf.client.filter import Filter
from islandpf.client.local import Tell
from islandpf.client.result import Block, Result
from islandpf.errors import InputError
from islandpf.filters.registry import configure
from islandpf.filters.settings import MAX_HISTORY, Settings
from islandpf.filters.smoother import Paths
from islandpf.models.signature import components, laid_out
from islandpf.tables.table import Batch

_FEWEST_PATHS, _MOST_PATHS, _PARTICLES_FOR_A_PATH, _MOST_NUMBERS = 1000, 10_000, 10, 1 << 20
_FEW = 30
"""Distinct particles, from which a mean is off by a fifth of the sd."""


def with_history(settings: Settings, rows: int) -> Settings:
    """If the method can smooth."""
    if rows > MAX_HISTORY:
        raise InputError(f"up to {MAX_HISTORY:,} rows can be smoothed whole; for more, use --lag")
    return configure(**msgspec.structs.asdict(settings) | {"history": rows})


class Smoothing:
    """Its `filter` is a sibling of the user's, with the same output. What will not fit is refused as that is made."""

    def __init__(self, stream: Filter, rows: int, moments: bool, trajectories: int, quiet: bool) -> None:
        if stream.steps:
            raise InputError(
                f"the filter goes on after {stream.steps:,} rows, and smoothing needs them all; smooth the whole "
                "series in a new one, or use --lag"
            )
        settings, signature = stream.job.settings, stream.job.signature
        usual = min(max(settings.particles // _PARTICLES_FOR_A_PATH, _FEWEST_PATHS), _MOST_PATHS)
        usual = min(usual // 10 if trajectories else usual, _MOST_NUMBERS // signature.state_width)
        self._paths, self._moments = Paths(max(trajectories, usual * moments), trajectories), moments
        self._paths.check(signature, rows)
        self.filter = stream.sibling(with_history(settings, rows), quiet)

    def feed(self, batch: Batch) -> Iterator[Block]:
        """All the rows."""
        stretch = self.filter.job.settings.stretch
        for some in (slice(first, first + stretch) for first in range(0, len(batch.rows), stretch)):
            self.filter.errand("stash")
            yield from self.filter.feed([batch._replace(rows=batch.rows[some], labels=batch.labels[some])])

    def fill_in(self, result: Result, tell: Tell | None) -> str:
        """Give a result its `smoothed` and its `trajectories`. Return a warning, if one is due."""
        signature, paths = result.job.signature, self._paths
        rows = self.filter.errand("smooth", signature.rows_of(result.givens), paths, tell)
        moments, distinct, states = np.hsplit(rows, [width := 2 * signature.state_width, width + 1])
        if self._moments:
            moments = np.vstack([moments[:-1], result.rows[-1, :width]])  # There the filter has it from more particles.
            result.smoothed = result.like([Block(result.givens, result.labels, moments)], result.columns[:width])
        if paths.kept:
            states = states.reshape(len(rows), paths.kept, -1).transpose(1, 0, 2).copy()
            result.trajectories = dict(zip(components(signature.states), np.moveaxis(states, -1, 0), strict=True))
            result.trajectories |= {v.name: states[..., at] for v, at in laid_out(signature.states) if v.dims}
        few = np.flatnonzero(distinct[:, 0] < min(_FEW, paths.drawn / 4, result.job.settings.particles / 4))
        return (
            f"up to about row {few[-1] + 1:,}, the smoother's paths come from few particles, as good as "
            f"{distinct.min():.0f} at the worst, so its means are rough there and its sds too small. That comes of a "
            "transition with little noise, or with no density, as after step.draw; use more particles, or --lag"
            if len(few)
            else ""
        )
