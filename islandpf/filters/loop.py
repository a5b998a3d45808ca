"""The one time loop."""

import copy
from typing import Literal

import msgspec
import numpy as np

from islandpf.arrays import Floats
from islandpf.errors import ZeroLikelihood, exact
from islandpf.filters import collectors
from islandpf.filters.centre import CentreState, RunTotals
from islandpf.filters.collectors import Collector
from islandpf.filters.orders import NOTHING, Rounds
from islandpf.filters.registry import METHODS
from islandpf.filters.rounds import NO_STEP_DATA, STASH, UNSTASH
from islandpf.filters.settings import Settings
from islandpf.kernels import weights
from islandpf.models.signature import Signature, components

Kind = Literal["settle", "forecast", "smoothed", "particles"]
"""Of an errand."""

_COLLAPSES_NAMED = 3


class RunState(msgspec.Struct, frozen=True):
    """A run between two steps. With the islands' clouds, it is enough to go on from."""

    totals: RunTotals = msgspec.field(name="tally")
    centre: CentreState = msgspec.field(name="memory")


class Run:
    """Turns each step's data into a row of output, by way of orders that a transport has obeyed."""

    def __init__(self, signature: Signature, settings: Settings, state: RunState | None = None) -> None:
        self.centre = METHODS[settings.method].centre(signature, settings)
        if state is not None:
            self.centre.totals, self.centre.state = state.totals, state.centre
        self.totals, self._start_time = self.centre.totals, settings.start_time
        moments = [f"{name}_{moment}" for name in components(signature.states) for moment in ("mean", "sd")]
        self.columns: tuple[str, ...] = (*moments, "ess", "loglik", "particles", *self.centre.columns)
        """Of the output, after the time."""
        self._estimate = slice(len(moments) + 3)
        self._figures = slice(self._estimate.stop, len(self.columns))
        self._before: list[tuple[Collector, slice]] = []
        self._after: list[tuple[Collector, slice]] = []
        for collector in collectors.wanted(self.centre):
            start, self.columns = len(self.columns), self.columns + collector.columns
            (self._before if collector.before else self._after).append((collector, slice(start, len(self.columns))))

    @property
    def _index(self) -> int:
        """Of the method's next step. It takes one at a start time too, with nothing observed and no output."""
        return self.totals.steps + (self._start_time is not None and self.totals.steps > 0)

    def step(self, step_data: Floats, row: Floats) -> Rounds:
        """Fill in a row of output."""
        totals, estimate, index = self.totals, row[self._estimate], self._index
        if index == 0 and self._start_time is not None:
            yield from self.centre.step(0, self.centre.signature.at_start(self._start_time, step_data), estimate)
            index = 1
        for collector, place in self._before:
            yield from collector.ask(index, step_data, estimate, row[place])
        try:
            yield from self.centre.step(index, step_data, estimate)
        except ZeroLikelihood as error:
            values = step_data[self.centre.signature.observation_start :].tolist()
            raise ZeroLikelihood(
                f"{error} (it is {', '.join(map(exact, values[:6]))}{', ...' * (len(values) > 6)})"
            ) from None
        for collector, place in self._after:
            yield from collector.ask(index, step_data, estimate, row[place])
        totals.loglik += estimate.item(weights.LOG_LIKELIHOOD)
        estimate[weights.LOG_LIKELIHOOD] = totals.loglik
        if self.centre.figures:
            row[self._figures] = self.centre.figures
        totals.steps += 1
        if estimate.item(weights.ESS) < self.centre.collapsed:
            self._note_collapse(estimate)

    def errand(self, kind: Kind, step_table: Floats) -> tuple[Rounds, RunTotals, Floats]:
        """Rounds to carry out between two steps, the totals that they count in, and the array that they fill.

        `settle` finishes the last step's exchange, so that the traffic of every step has been counted.
        `forecast` gives output for steps to come. `smoothed` gives the last rows' moments, given all the data.
        """
        if kind == "forecast":
            rows = np.empty((len(step_table), len(self.columns)))
            return self._forecast(step_table, rows), RunTotals(), rows
        if kind == "smoothed":
            rows = np.empty((min(self.centre.settings.lag, self.totals.steps), 2 * self.centre.signature.state_width))
            return self._smooth_last(rows), RunTotals(), rows
        return self.centre.settle(self._index), self.totals, NOTHING

    def _forecast(self, step_table: Floats, rows: Floats) -> Rounds:
        """Filter steps that have no observation, on a copy of everything, which is then thrown away."""
        ahead = Run(self.centre.signature, self.centre.settings, copy.deepcopy(self.state()))
        yield from self.centre.ask(STASH, self._index, NO_STEP_DATA)
        for step_data, row in zip(step_table, rows, strict=True):
            yield from ahead.step(step_data, row)
            row[self._estimate][weights.LOG_LIKELIHOOD] = self.totals.loglik
        yield from self.centre.ask(UNSTASH, self._index, NO_STEP_DATA)

    def _smooth_last(self, rows: Floats) -> Rounds:
        for back, row in enumerate(rows[::-1]):
            yield from collectors.Collector(self.centre).past(self._index, back, row)

    def state(self) -> RunState:
        """Valid until the next step begins."""
        return RunState(self.totals, self.centre.state)

    def _note_collapse(self, estimate: Floats) -> None:
        totals = self.totals
        totals.collapses += 1
        if totals.collapses == 1:
            totals.warnings.append(
                f"row {totals.steps}: the sample collapsed to an ESS of {estimate[weights.ESS]:.1f} out of "
                f"{estimate[weights.PARTICLES]:,.0f} particles, so the estimates there and the log-likelihood are "
                "rough; check that row for an outlier, or try more particles, "
                "heavier-tailed noise, or a guided --method such as optimal or bridging"
            )
        elif totals.collapses <= _COLLAPSES_NAMED:
            last = "; further collapses show only in the ess column" * (totals.collapses == _COLLAPSES_NAMED)
            totals.warnings.append(f"row {totals.steps}: the sample collapsed again{last}")
