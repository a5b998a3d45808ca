"""The carrier within one process: an order is a function call."""

import contextlib

import numpy as np

from islandpf import machine
from islandpf.arrays import Floats
from islandpf.errors import Error, at_row
from islandpf.filters.centre import Tally
from islandpf.filters.crew import Crew
from islandpf.filters.loop import Run
from islandpf.filters.methods import make_islands
from islandpf.filters.orders import Rounds
from islandpf.filters.settings import Settings
from islandpf.models.dynamics import Dynamics


class Together:
    """Both halves of a filter."""

    def __init__(self, dynamics: Dynamics, settings: Settings, crew: Crew) -> None:
        self.run = Run(dynamics.signature, settings)
        self.islands = make_islands(dynamics, settings, range(settings.islands), crew)

    def carry(self, rounds: Rounds, tally: Tally) -> None:
        islands = self.islands
        try:
            order = next(rounds)
            while True:
                order = rounds.send(tally.count(islands.obey(order, islands.pack(order) if order.routes else {})))
        except StopIteration:
            pass

    def step(self, given: Floats, row: Floats) -> None:
        try:
            self.carry(self.run.step(given, row), self.run.tally)
        except Error as error:
            raise type(error)(at_row(self.run.tally.steps + 1, error)) from error.__cause__


def log_likelihood(dynamics: Dynamics, settings: Settings, givens: Floats, crew: Crew) -> float:
    """Of a whole series, with nothing else kept."""
    together = Together(dynamics, settings, crew)
    row = np.empty(len(together.run.columns))
    with contextlib.closing(together.islands), machine.filtering():
        for given in givens:
            together.step(given, row)
    return together.run.tally.loglik
