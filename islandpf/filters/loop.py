"""The one time loop."""

import math

import msgspec
import numpy as np

from islandpf.arrays import Floats
from islandpf.errors import InputError
from islandpf.filters.centre import Memory, Tally
from islandpf.filters.methods import METHODS
from islandpf.filters.orders import Rounds
from islandpf.filters.settings import Settings
from islandpf.kernels import weights
from islandpf.models.model import DT, INDEX, INPUTS, TIME
from islandpf.models.signature import Signature, components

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
        self.columns = (*moments, "ess", "loglik", "particles", *self.centre.columns)
        """Of the output, after the time."""
        self._estimate = slice(len(moments) + 3)
        self._collapsed = max(min(10, settings.particles / 20), settings.particles / 10_000)

    def step(self, given: Floats, row: Floats) -> Rounds:
        """Fill in a row of output."""
        tally, estimate = self.tally, row[self._estimate]
        yield from self.centre.step(tally.steps, given, estimate)
        tally.loglik += estimate.item(weights.LOG_LIKELIHOOD)
        estimate[weights.LOG_LIKELIHOOD] = tally.loglik
        if self.centre.figures:
            row[self._estimate.stop :] = self.centre.figures
        tally.steps += 1
        if estimate.item(weights.ESS) < self._collapsed:
            self._note_collapse(estimate)

    def settle(self) -> Rounds:
        """Finish the last step's exchange, so that the traffic of every step has been counted."""
        return self.centre.settle(self.tally.steps)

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
                "rough; check that row for an outlier, or try more particles or heavier-tailed noise"
            )
        elif tally.collapses <= _COLLAPSES_NAMED:
            last = "; further collapses show only in the ess column" * (tally.collapses == _COLLAPSES_NAMED)
            tally.warnings.append(f"row {tally.steps}: the sample collapsed again{last}")


def at_row(number: int, message: object) -> str:
    """A failure's message, with the row at which it happened. Rows count from 1."""
    return f"row {number}: {message}"


class Clock(msgspec.Struct):
    """Numbers the observations as they arrive, and works out the gaps between them."""

    count: int = 0
    time: float = math.nan

    def stamp(self, signature: Signature, rows: Floats) -> tuple[Floats, InputError | None]:
        """Each step's numbers, from rows of a time (NaN for none), the control inputs and the observation.

        It stops short of the first row that cannot be used, and returns the error for that row too.
        """
        givens = np.empty((len(rows), signature.given_width))
        givens[:, INDEX] = np.arange(self.count, self.count + len(rows))
        givens[:, TIME] = np.where(np.isnan(rows[:, 0]), givens[:, INDEX], rows[:, 0])
        givens[:, INPUTS:] = rows[:, 1:]
        times, gaps, start = givens[:, TIME], givens[:, DT], signature.observation_start
        with np.errstate(invalid="ignore", over="ignore"):
            gaps[1:] = times[1:] - times[:-1]
            gaps[:1] = times[:1] - self.time if self.count else 1.0
        unusable = np.isinf(givens)
        unusable[:, :start] |= np.isnan(givens[:, :start])
        unusable[:, DT] |= gaps < 0
        good, error = len(rows), None
        if unusable.any():
            good, column = np.argwhere(unusable)[0].tolist()
            error = InputError(at_row(self.count + good + 1, _fault(signature, givens[good], column)))
        if good:
            self.count, self.time = self.count + good, float(times[good - 1])
        return givens[:good], error


def _fault(signature: Signature, given: Floats, column: int) -> str:
    if column == DT:
        return f"the time goes back by {-given[DT]:g}; put the rows in order of time"
    name = ("index", "the time", "dt", *signature.inputs, *components(signature.observed))[column]
    if math.isnan(given[column]):
        return f"the control input {name} is missing; give it at every row"
    return f"{name} is infinite; give a finite number" + ", or leave it blank" * (column >= signature.observation_start)
