"""The data of a step, from an observation as it arrives."""

import copy
import math
from collections.abc import Sequence

import msgspec
import numpy as np

from islandpf.arrays import Floats
from islandpf.errors import InputError, at_row
from islandpf.filters.settings import MAX_FORECAST
from islandpf.models.signature import Signature, components
from islandpf.models.step import DT, INDEX, INPUTS, TIME


class Clock(msgspec.Struct):
    """Numbers the observations as they arrive, and works out the gaps between them."""

    count: int = 0
    time: float = -1.0
    """Of the last row. A row without a time comes one unit later."""
    previous: tuple[float, ...] = ()
    """Those components of the last observation that the model reads again."""
    early: bool = False
    """Whether `time` is at first a start time, from which a transition leads to the first row."""

    @classmethod
    def starting(cls, time: float | None) -> "Clock":
        return cls() if time is None else cls(time=time, early=True)

    def stamp(self, signature: Signature, rows: Floats) -> tuple[Floats, InputError | None]:
        """Each step's data, from rows of a time (NaN for none), the control inputs and the observation.

        It stops short of the first row that cannot be used, and returns the error for that row too.
        """
        if not len(rows):
            return np.zeros((0, signature.step_width)), None
        if rows.shape[1:] != (signature.row_width,):
            width = signature.row_width
            raise InputError(f"each row needs {width} numbers: the time, the control inputs and the observation")
        step_table = np.empty((len(rows), signature.step_width))
        step_table[:, INDEX] = np.arange(self.count, self.count + len(rows))
        counted = np.cumsum(np.append(self.time, np.ones(len(rows))))[1:]  # Rounded as it is a row at a time.
        step_table[:, TIME] = np.where(np.isnan(rows[:, 0]), counted, rows[:, 0])
        start, inputs_end = signature.observation_start, INPUTS + len(signature.inputs)
        step_table[:, INPUTS:inputs_end], step_table[:, start:] = (
            rows[:, 1 : inputs_end - DT],
            rows[:, inputs_end - DT :],
        )
        if signature.lagged:
            step_table[0, inputs_end:start] = self.previous or math.nan
            step_table[1:, inputs_end:start] = step_table[:-1, start:][:, signature.lagged]
        times, gaps = step_table[:, TIME], step_table[:, DT]
        with np.errstate(invalid="ignore", over="ignore"):
            gaps[1:] = times[1:] - times[:-1]
            gaps[:1] = times[:1] - self.time if self.count or self.early else 1.0
        unusable = np.isinf(step_table)
        unusable[:, :inputs_end] |= np.isnan(step_table[:, :inputs_end])
        unusable[:, DT] |= gaps < 0
        good, error = len(rows), None
        if unusable.any():
            good, column = np.argwhere(unusable)[0].tolist()
            error = InputError(at_row(self.count + good + 1, _fault(signature, step_table[good], column)))
        if good:
            self.set_after(signature, step_table[good - 1])
        return step_table[:good], error

    def tick(self, signature: Signature, row: list[float]) -> Floats | None:
        """The same for one row with no infinity and no missing control, quickly. None if its time goes back."""
        time = self.time + 1 if math.isnan(row[0]) else row[0]
        gap = time - self.time if self.count or self.early else 1.0
        if gap < 0:
            return None
        numbers = [self.count, time, gap, *row[1:]]
        if lagged := signature.lagged:
            start = INPUTS + len(signature.inputs)
            previous, self.previous = self.previous, tuple(numbers[start + place] for place in lagged)
            numbers[start:start] = previous or [math.nan] * len(lagged)
        self.count, self.time = self.count + 1, time
        return np.array(numbers)

    def set_after(self, signature: Signature, step_data: Floats) -> None:
        self.count, self.time = int(step_data[INDEX]) + 1, float(step_data[TIME])
        self.previous = tuple(step_data[signature.observation_start + place].item() for place in signature.lagged)

    def ahead(self, signature: Signature, rows: Floats, limit: int = MAX_FORECAST) -> Floats:
        """The same for rows that must all be usable, and that leave the clock as it is."""
        if len(rows) > limit:
            raise InputError(f"a forecast goes at most {MAX_FORECAST:,} rows ahead; add blank rows to the data instead")
        step_table, error = copy.copy(self).stamp(signature, rows)
        if error is not None:
            raise error
        return step_table


def step_table_of(signature: Signature, rows: Floats, lengths: Sequence[int], start_time: float | None) -> Floats:
    """The data of all the steps of a series, or of several of these lengths that lie end to end."""
    parts = np.split(rows, np.cumsum(lengths[:-1], dtype=int))
    return np.concatenate([Clock.starting(start_time).ahead(signature, part, len(part)) for part in parts])


def _fault(signature: Signature, step_data: Floats, column: int) -> str:
    if column == DT:
        mend = "put the rows in order of time" if step_data[INDEX] else "give a start time before the first row's"
        return f"the time goes back by {-step_data[DT]:g}; {mend}"
    name = (
        "index",
        "the time",
        "dt",
        *signature.inputs,
        *[""] * len(signature.lagged),
        *components(signature.observed),
    )[column]
    if math.isnan(step_data[column]):
        return f"the control input {name} is missing; give it at every row that uses it"
    return f"{name} is infinite; give a finite number" + ", or leave it blank" * (column >= signature.observation_start)
