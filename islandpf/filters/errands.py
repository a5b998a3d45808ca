"""Work between two steps, which leaves the filter as it was."""

import functools
import time
from collections.abc import Callable
from typing import Literal

import msgspec
import numpy as np

from islandpf.arrays import Floats
from islandpf.errors import InputError
from islandpf.filters.centre import Centre, RunTotals
from islandpf.filters.clock import Clock, step_table_of
from islandpf.filters.collectors import Collector
from islandpf.filters.loop import Run, RunState
from islandpf.filters.orders import NOTHING, Rounds
from islandpf.filters.pace import Pace
from islandpf.filters.registry import METHODS, bytes_held
from islandpf.filters.rounds import NO_STEP_DATA, STASH, UNSTASH
from islandpf.filters.settings import MAX_FORECAST, Settings
from islandpf.filters.smoother import Paths
from islandpf.models.signature import Signature

Kind = Literal["settle", "forecast", "smoothed", "stash", "smooth", "particles", "checkpoint"]
"""`settle` finishes the last step's exchange, so that the traffic of every step has been counted. `forecast` gives
output for steps to come. `smoothed` gives the moments of the last `lag` rows, and `smooth` those of the whole series,
sooner if there was a `stash` before each stretch. The last two are the transport's own."""

NO_PATHS = Paths()
_OVERHEAD = 1e-3
_NOW = -1
"""The step under which the islands are stashed while an errand uses them."""


def steps_of(kind: Kind, rows: Floats, paths: Paths, clock: Clock, signature: Signature, settings: Settings) -> Floats:
    """The data of an errand's steps, once it is seen that it can be run."""
    if kind == "stash" and (clock.count >= settings.history or clock.count % settings.stretch):
        raise InputError("the islands are stashed only where a stretch of the history starts")
    if kind != "smooth":
        return clock.ahead(signature, rows, MAX_FORECAST)
    if not (0 < len(rows) == clock.count == settings.history and paths.kept <= paths.drawn > 0):
        raise InputError("smoothing needs some paths, and all the rows that the filter had, as many as its history")
    paths.check(signature, len(rows))
    return step_table_of(signature, rows, (), settings.start_time)


class Errand:
    """Its `rounds` count in its `totals`, and fill in its `outcome`."""

    def __init__(self, run: Run, kind: Kind, step_table: Floats, paths: Paths) -> None:
        self._run, self._centre, signature = run, run.centre, run.centre.signature
        self.totals, self.progress = RunTotals(), 0.0
        """The share of it that is done, if it is a long one."""
        if kind == "forecast":
            self.outcome = np.empty((len(step_table), len(run.columns)))
            self.rounds = self._forecast(step_table)
        elif kind == "smoothed":
            self.outcome = np.empty((min(run.centre.settings.lag, run.totals.steps), 2 * signature.state_width))
            self.rounds = self._smooth_last()
        elif kind == "stash":
            self.rounds, self.outcome = self._stash(run.state()), NOTHING
        elif kind == "smooth":
            self.outcome = np.empty((len(step_table), paths.row_width(signature)))
            self.rounds = self._smooth(step_table, paths)
        else:
            self.rounds, self.totals, self.outcome = run.centre.settle(run.index), run.totals, NOTHING

    def _forecast(self, step_table: Floats) -> Rounds:
        """Filter steps that have no observation, on a copy of everything, which is then thrown away."""
        run, centre = self._run, self._centre
        ahead = Run(centre.signature, centre.settings, run.state().copy())
        yield from centre.ask(STASH, _NOW, NO_STEP_DATA)
        for step_data, row in zip(step_table, self.outcome, strict=True):
            yield from ahead.step(step_data, row)
        self.outcome[:, run.columns.index("loglik", 2 * centre.signature.state_width)] = run.totals.loglik
        yield from centre.ask(UNSTASH, _NOW, NO_STEP_DATA)

    def _smooth_last(self) -> Rounds:
        for back, row in enumerate(self.outcome[::-1]):
            yield from Collector(self._centre).past(self._run.index, back, row)

    def _stash(self, state: RunState) -> Rounds:
        yield from self._centre.ask(STASH, state.totals.steps, NO_STEP_DATA)
        self._run.stashed[state.totals.steps] = state.copy()

    def _smooth(self, step_table: Floats, paths: Paths) -> Rounds:
        """Every draw can be made again. So islands are kept only where each stretch starts, and replay from there."""
        centre, count, stashed = self._centre, len(step_table), self._run.stashed
        signature, settings, kind = centre.signature, centre.settings, METHODS[centre.settings.method].smoother
        assert kind is not None
        stretches = [range(first, min(first + settings.stretch, count)) for first in range(0, count, settings.stretch)]
        pace = Pace(bytes_held(signature, msgspec.structs.replace(settings, history=0)), _OVERHEAD)

        def replay(state: RunState, stop: int, collectors: Callable[[Centre], list[Collector]]) -> Rounds:
            run = Run(signature, settings, state, collectors)
            output = np.empty((stop - run.totals.steps, len(run.columns)))
            while (first := run.totals.steps) < stop:
                started = time.perf_counter()
                yield from run.advance(step_table[first:stop], output[first - stop :], pace)
                pace.took(run.totals.steps - first, time.perf_counter() - started)
            reached[:] = [run.state()]

        reached = [Run(signature, settings).state()]
        yield from centre.ask(STASH, _NOW, NO_STEP_DATA)
        if len(stashed) < len(stretches):  # A checkpoint does not hold them, so they go when islands change workers.
            yield from centre.ask(UNSTASH, 0, NO_STEP_DATA)
            for stretch in stretches:
                yield from self._stash(reached[0])
                yield from replay(reached[0], stretch.stop, lambda centre: [])
        smoother = kind(centre, paths, step_table)
        for stretch in reversed(stretches):
            yield from centre.ask(UNSTASH, stretch.start, NO_STEP_DATA)
            again = functools.partial(replay, stashed.pop(stretch.start), stretch.stop)
            yield from smoother.go_back_over(stretch, again, self.outcome[stretch.start : stretch.stop])
            self.progress = 1 - stretch.start / count
        yield from centre.ask(UNSTASH, _NOW, NO_STEP_DATA)
