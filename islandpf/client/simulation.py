"""Rows drawn from a model."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from islandpf.arrays import Floats
from islandpf.errors import InputError, unknown
from islandpf.filters.clock import Clock
from islandpf.filters.settings import finite_or_none, seed_of_series, seed_or_fresh
from islandpf.keywords import whole
from islandpf.models import simulation
from islandpf.models.model import Model
from islandpf.models.signature import components
from islandpf.models.step import INPUTS, TIME
from islandpf.models.tracing import trace
from islandpf.tables.conversion import BATCH
from islandpf.tables.table import by_column

MAX_REPLICATES = 10**6


class Simulation:
    """Iterating gives, for each step, a row under `columns` for each replicate."""

    def __init__(
        self,
        model: Model,
        steps: int,
        seed: int | None,
        inputs: Mapping[str, Any] | None,
        time: Any = None,
        start_time: float | None = None,
        replicates: int | None = None,
    ) -> None:
        self.replicates = 1 if replicates is None else whole("replicates", replicates, 1, MAX_REPLICATES)
        self._start_time = finite_or_none("start-time", start_time)
        self._dynamics, self.steps = trace(model)[0], whole("steps", steps, 1, 10**12)
        self.seed, signature, inputs = seed_or_fresh("seed", seed), self._dynamics.signature, inputs or {}
        inputs = by_column(inputs, signature.inputs)
        for name in inputs:
            if name not in signature.inputs:
                raise unknown("control input", name, signature.inputs)
        if np.asarray(time).dtype.kind in "MO" and time is not None:
            raise InputError("simulate takes the times as numbers; give the days or seconds since the first")
        self._known = [self._column("the time", np.nan if time is None else time)]
        self._known += [self._column(f"the control input {name}", inputs.get(name, ())) for name in signature.inputs]
        states = [f"true_{name}" for name in components(signature.states)]
        self.columns = ["time", *signature.inputs, *components(signature.observed), *states]

    def _column(self, name: str, values: Any) -> Floats:
        try:
            return np.broadcast_to(np.asarray(values, dtype=float), self.steps)
        except (ValueError, TypeError):
            raise InputError(f"{name} needs one number, or one for each row; give it as --input NAME=VALUE") from None

    def step_table(self) -> Iterator[Floats]:
        """The data of each step, with nothing observed."""
        clock, signature = Clock.starting(self._start_time), self._dynamics.signature
        for first in range(0, self.steps, BATCH):
            rows = np.full((min(BATCH, self.steps - first), signature.row_width), np.nan)
            rows[:, : len(self._known)] = np.transpose([values[first : first + BATCH] for values in self._known])
            step_table, refusal = clock.stamp(signature, rows)
            yield from step_table
            if refusal is not None:
                raise refusal

    def _paths(self, seed: int, count: int) -> Iterator[Floats]:
        return simulation.simulate(self._dynamics, self.step_table(), seed, count, self._start_time)

    def __iter__(self) -> Iterator[Floats]:
        signature, count = self._dynamics.signature, self.replicates
        if signature.lagged:  # Each has its own previous observations, which all the paths of a call would share.
            groups = [self._paths(seed_of_series(self.seed, str(i)) if i else self.seed, 1) for i in range(count)]
        else:
            groups = [self._paths(self.seed, count)]
        for step_data, *drawn in zip(self.step_table(), *groups, strict=True):
            known = step_data[[TIME, *range(INPUTS, INPUTS + len(signature.inputs))]]
            paths = np.roll(np.hstack(drawn), -signature.state_width, axis=0)
            yield np.hstack([np.tile(known, (count, 1)), paths.T])
