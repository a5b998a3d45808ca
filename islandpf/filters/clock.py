"""The data of a step, from an observation as it arrives."""

import math

import msgspec
import numpy as np

from islandpf.arrays import Floats
from islandpf.errors import InputError, at_row
from islandpf.filters.settings import MAX_FORECAST
from islandpf.models.model import DT, INDEX, INPUTS, TIME
from islandpf.models.signature import Signature, components


class Clock(msgspec.Struct):
    """Numbers the observations as they arrive, and works out the gaps between them."""

    count: int = 0
    time: float = -1.0
    """Of the last row. A row without a time comes one unit later."""

    def stamp(self, signature: Signature, rows: Floats) -> tuple[Floats, InputError | None]:
        """Each step's data, from rows of a time (NaN for none), the control inputs and the observation.

        It stops short of the first row that cannot be used, and returns the error for that row too.
        """
        if not len(rows):
            return np.zeros((0, signature.step_width)), None
        if rows.shape[1:] != (signature.step_width - 2,):
            width = signature.step_width - 2
            raise InputError(f"each row needs {width} numbers: the time, the control inputs and the observation")
        step_table = np.empty((len(rows), signature.step_width))
        step_table[:, INDEX] = np.arange(self.count, self.count + len(rows))
        step_table[:, TIME] = np.where(np.isnan(rows[:, 0]), self.time + np.arange(1, len(rows) + 1), rows[:, 0])
        step_table[:, INPUTS:] = rows[:, 1:]
        times, gaps, start = step_table[:, TIME], step_table[:, DT], signature.observation_start
        with np.errstate(invalid="ignore", over="ignore"):
            gaps[1:] = times[1:] - times[:-1]
            gaps[:1] = times[:1] - self.time if self.count else 1.0
        unusable = np.isinf(step_table)
        unusable[:, :start] |= np.isnan(step_table[:, :start])
        unusable[:, DT] |= gaps < 0
        good, error = len(rows), None
        if unusable.any():
            good, column = np.argwhere(unusable)[0].tolist()
            error = InputError(at_row(self.count + good + 1, _fault(signature, step_table[good], column)))
        if good:
            self.count, self.time = self.count + good, float(times[good - 1])
        return step_table[:good], error

    def ahead(self, signature: Signature, rows: Floats, limit: int = MAX_FORECAST) -> Floats:
        """The same for rows that must all be usable, and that leave the clock as it is."""
        if len(rows) > limit:
            raise InputError(f"a forecast goes at most {MAX_FORECAST:,} rows ahead; add blank rows to the data instead")
        step_table, error = Clock(self.count, self.time).stamp(signature, rows)
        if error is not None:
            raise error
        return step_table


def _fault(signature: Signature, step_data: Floats, column: int) -> str:
    if column == DT:
        return f"the time goes back by {-step_data[DT]:g}; put the rows in order of time"
    name = ("index", "the time", "dt", *signature.inputs, *components(signature.observed))[column]
    if math.isnan(step_data[column]):
        return f"the control input {name} is missing; give it at every row that uses it"
    return f"{name} is infinite; give a finite number" + ", or leave it blank" * (column >= signature.observation_start)
