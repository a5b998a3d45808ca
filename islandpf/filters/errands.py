"""Work between two steps, which leaves the filter as it was."""

import copy
import functools
import time
from collections.abc import Callable
from typing import Literal

import msgspec
import numpy as np

from islandpf.arrays import Floats
from islandpf.errors import InputError
from islandpf.filters.centre import Centre, RunTotals
from islandpf.filters.clock import Clock
from islandpf.filters.collectors import Collector
from islandpf.filters.loop import Run, RunState
from islandpf.filters.orders import NOTHING, Rounds
from islandpf.filters.pace import Pace
from islandpf.filters.registry import METHODS, bytes_held
from islandpf.filters.rounds import NO_STEP_DATA, STASH, UNSTASH
from islandpf.filters.settings import MAX_FORECAST, Settings
from islandpf.filters.smoother import Paths
from islandpf.models.signature import Signature

Kind = Literal["settle", "forecast", "smoothed", "smooth", "particles", "checkpoint"]
"""`settle` finishes the last step's exchange, so that the traffic of every step has been counted. `forecast` gives
output for steps to come. `smoothed` gives the moments of the last `lag` rows, and `smooth` those of a whole series that
the filter has yet to see. The last two are the transport's own."""

NO_PATHS = Paths()
_OVERHEAD = 1e-3
_FIRST_PASS = 0.25
"""Of the time that smoothing takes, for its progress."""


def steps_of(kind: Kind, rows: Floats, paths: Paths, clock: Clock, signature: Signature, settings: Settings) -> Floats:
    """The data of an errand's steps, once it is seen that it can be run."""
    if kind != "smooth":
        return clock.ahead(signature, rows, MAX_FORECAST)
    if clock.count or not 0 < len(rows) == settings.history or not paths.kept <= paths.drawn > 0:
        raise InputError("smoothing needs a filter with no rows, as many as its history, and some paths")
    paths.check(signature, len(rows))
    return clock.ahead(signature, rows, len(rows))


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
        elif kind == "smooth":
            if (start := run.centre.settings.start_time) is not None:
                step_table = np.vstack([signature.at_start(start, step_table[0]), step_table])
            rows = np.empty((len(step_table), paths.row_width(signature)))
            self.rounds, self.outcome = self._smooth(step_table, paths, rows), rows[start is not None :]
        else:
            self.rounds, self.totals, self.outcome = run.centre.settle(run.index), run.totals, NOTHING

    def _forecast(self, step_table: Floats) -> Rounds:
        """Filter steps that have no observation, on a copy of everything, which is then thrown away."""
        run, centre = self._run, self._centre
        ahead = Run(centre.signature, centre.settings, copy.deepcopy(run.state()))
        yield from centre.ask(STASH, run.index, NO_STEP_DATA)
        for step_data, row in zip(step_table, self.outcome, strict=True):
            yield from ahead.step(step_data, row)
        self.outcome[:, run.columns.index("loglik", 2 * centre.signature.state_width)] = run.totals.loglik
        yield from centre.ask(UNSTASH, run.index, NO_STEP_DATA)

    def _smooth_last(self) -> Rounds:
        for back, row in enumerate(self.outcome[::-1]):
            yield from Collector(self._centre).past(self._run.index, back, row)

    def _smooth(self, step_table: Floats, paths: Paths, rows: Floats) -> Rounds:
        """Every draw can be made again. So keep the islands only where each stretch starts, and replay from there."""
        centre, count = self._centre, len(step_table)
        settings = msgspec.structs.replace(centre.settings, start_time=None)  # That step is now among the others.
        kind, stretches = METHODS[settings.method].smoother, range(0, count, settings.stretch)
        assert kind is not None
        pace = Pace(bytes_held(centre.signature, msgspec.structs.replace(settings, history=0)), _OVERHEAD)

        def filtered(state: RunState, stop: int, collectors: Callable[[Centre], list[Collector]]) -> Rounds:
            run = Run(centre.signature, settings, state, collectors)
            output = np.empty((stop - run.totals.steps, len(run.columns)))
            while (first := run.totals.steps) < stop:
                started = time.perf_counter()
                yield from run.advance(step_table[first:stop], output[first - stop :], pace)
                pace.took(run.totals.steps - first, time.perf_counter() - started)
            states.append(run.state())

        states = [copy.deepcopy(self._run.state())]
        yield from centre.ask(STASH, 0, NO_STEP_DATA)
        for stop in stretches[1:]:
            yield from centre.ask(STASH, 0, NO_STEP_DATA)
            yield from filtered(copy.deepcopy(states[-1]), stop, lambda centre: [])
            self.progress = _FIRST_PASS * stop / count
        smoother = kind(centre, paths, step_table)
        for first, state in zip(stretches[::-1], states[::-1], strict=True):
            stretch = range(first, min(first + settings.stretch, count))
            replay = functools.partial(filtered, state, stretch.stop)
            yield from smoother.go_back_over(stretch, replay, rows[first : stretch.stop])
            yield from centre.ask(UNSTASH, 0, NO_STEP_DATA)
            self.progress = 1 - (1 - _FIRST_PASS) * first / count
