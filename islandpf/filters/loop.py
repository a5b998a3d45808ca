"""The one time loop."""

import copy
from typing import Literal

import msgspec
import numpy as np

from islandpf.arrays import Floats
from islandpf.filters import probes
from islandpf.filters.centre import Memory, Tally
from islandpf.filters.methods import METHODS
from islandpf.filters.orders import NOTHING, Order, Rounds
from islandpf.filters.probes import Probe
from islandpf.filters.settings import Settings
from islandpf.kernels import weights
from islandpf.models.signature import Signature, components

Kind = Literal["settle", "forecast", "smoothed", "particles"]
"""Of an errand."""

_COLLAPSES_NAMED = 3


class Bookmark(msgspec.Struct, frozen=True):
    """A run between two steps. With the islands' clouds, it is enough to go on from."""

    tally: Tally
    memory: Memory


class Run:
    """Turns each step's numbers into a row of output, by way of orders that a carrier has obeyed."""

    def __init__(self, signature: Signature, settings: Settings, bookmark: Bookmark | None = None) -> None:
        self.centre = METHODS[settings.method].centre(signature, settings)
        if bookmark is not None:
            self.centre.tally, self.centre.memory = bookmark.tally, bookmark.memory
        self.tally = self.centre.tally
        moments = [f"{name}_{moment}" for name in components(signature.states) for moment in ("mean", "sd")]
        self.columns: tuple[str, ...] = (*moments, "ess", "loglik", "particles", *self.centre.columns)
        """Of the output, after the time."""
        self._estimate = slice(len(moments) + 3)
        self._figures = slice(self._estimate.stop, len(self.columns))
        self._before: list[tuple[Probe, slice]] = []
        self._after: list[tuple[Probe, slice]] = []
        for probe in probes.wanted(self.centre):
            start, self.columns = len(self.columns), self.columns + probe.columns
            (self._before if probe.before else self._after).append((probe, slice(start, len(self.columns))))
        self._collapsed = max(min(10, settings.particles / 20), settings.particles / 10_000) * (
            not self.centre.gaussian
        )

    def step(self, given: Floats, row: Floats) -> Rounds:
        """Fill in a row of output."""
        tally, estimate = self.tally, row[self._estimate]
        for probe, place in self._before:
            yield from probe.ask(tally.steps, given, estimate, row[place])
        yield from self.centre.step(tally.steps, given, estimate)
        for probe, place in self._after:
            yield from probe.ask(tally.steps, given, estimate, row[place])
        tally.loglik += estimate.item(weights.LOG_LIKELIHOOD)
        estimate[weights.LOG_LIKELIHOOD] = tally.loglik
        if self.centre.figures:
            row[self._figures] = self.centre.figures
        tally.steps += 1
        if estimate.item(weights.ESS) < self._collapsed:
            self._note_collapse(estimate)

    def errand(self, kind: Kind, givens: Floats) -> tuple[Rounds, Tally, Floats]:
        """Rounds to carry out between two steps, the tally that they count in, and the array that they fill.

        `settle` finishes the last step's exchange, so that the traffic of every step has been counted.
        `forecast` gives output for steps to come. `smoothed` gives the last rows' moments, given all the data.
        """
        if kind == "forecast":
            rows = np.empty((len(givens), len(self.columns)))
            return self._forecast(givens, rows), Tally(), rows
        if kind == "smoothed":
            rows = np.empty((min(self.centre.settings.lag, self.tally.steps), 2 * self.centre.signature.state_width))
            return self._smooth_last(rows), Tally(), rows
        return self.centre.settle(self.tally.steps), self.tally, NOTHING

    def _forecast(self, givens: Floats, rows: Floats) -> Rounds:
        """Filter steps that have no observation, on a copy of everything, which is then thrown away."""
        ahead = Run(self.centre.signature, self.centre.settings, copy.deepcopy(self.bookmark()))
        yield Order("stash", self.tally.steps, np.zeros(0))
        for given, row in zip(givens, rows, strict=True):
            yield from ahead.step(given, row)
            row[self._estimate][weights.LOG_LIKELIHOOD] = self.tally.loglik
        yield Order("unstash", self.tally.steps, np.zeros(0))

    def _smooth_last(self, rows: Floats) -> Rounds:
        for back, row in enumerate(rows[::-1]):
            yield from probes.Probe(self.centre).past(self.tally.steps, back, row)

    def bookmark(self) -> Bookmark:
        """Valid until the next step begins."""
        return Bookmark(self.tally, self.centre.memory)

    def _note_collapse(self, estimate: Floats) -> None:
        tally = self.tally
        tally.collapses += 1
        if tally.collapses == 1:
            tally.warnings.append(
                f"row {tally.steps}: the sample collapsed to an ESS of {estimate[weights.ESS]:.1f} out of "
                f"{estimate[weights.PARTICLES]:,.0f} particles, so the estimates there and the log-likelihood are "
                "rough; check that row for an outlier, or try more particles, "
                "heavier-tailed noise, or a guided --method such as optimal or bridging"
            )
        elif tally.collapses <= _COLLAPSES_NAMED:
            last = "; further collapses show only in the ess column" * (tally.collapses == _COLLAPSES_NAMED)
            tally.warnings.append(f"row {tally.steps}: the sample collapsed again{last}")
