"""The transport within one process: an order is a function call."""

import contextlib

import numpy as np

from islandpf import machine
from islandpf.arrays import Floats
from islandpf.errors import Error, at_row
from islandpf.filters.centre import RunTotals
from islandpf.filters.loop import Run
from islandpf.filters.orders import Rounds
from islandpf.filters.registry import make_islands
from islandpf.filters.settings import Settings
from islandpf.filters.thread_pool import ThreadPool
from islandpf.models.dynamics import Dynamics


class LocalRun:
    """Both halves of a filter."""

    def __init__(self, dynamics: Dynamics, settings: Settings, thread_pool: ThreadPool) -> None:
        self.run = Run(dynamics.signature, settings)
        self.islands = make_islands(dynamics, settings, range(settings.islands), thread_pool)

    def carry(self, rounds: Rounds, totals: RunTotals) -> None:
        islands = self.islands
        try:
            order = next(rounds)
            while True:
                order = rounds.send(totals.count(islands.obey(order, islands.pack(order) if order.routes else {})))
        except StopIteration:
            pass

    def step(self, step_data: Floats, row: Floats) -> None:
        try:
            self.carry(self.run.step(step_data, row), self.run.totals)
        except Error as error:
            raise type(error)(at_row(self.run.totals.steps + 1, error)) from error.__cause__


def log_likelihood(dynamics: Dynamics, settings: Settings, step_table: Floats, thread_pool: ThreadPool) -> float:
    """Of a whole series, with nothing else kept."""
    local = LocalRun(dynamics, settings, thread_pool)
    row = np.empty(len(local.run.columns))
    with contextlib.closing(local.islands), machine.filtering():
        for step_data in step_table:
            local.step(step_data, row)
    return local.run.totals.loglik
