"""Draw a path of states and observations from a model."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from islandpf.arrays import Floats
from islandpf.compiler.algebra import Algebra
from islandpf.errors import ModelError, at_row
from islandpf.kernels import random
from islandpf.models.diagnosis import diagnose
from islandpf.models.dynamics import Dynamics
from islandpf.models.program import ModelProgram, shared
from islandpf.models.step import INDEX


def _begin(dynamics: Dynamics, algebra: Algebra) -> list[Any]:
    state = dynamics.sample("initial", algebra)
    return [state, dynamics.sample("observation", algebra, state)]


def _proceed(dynamics: Dynamics, algebra: Algebra) -> list[Any]:
    state = dynamics.sample("transition", algebra, dynamics.state(algebra))
    return [state, dynamics.sample("observation", algebra, state)]


def _start(dynamics: Dynamics, algebra: Algebra) -> list[Any]:
    return [dynamics.sample("initial", algebra)]


def simulate(
    dynamics: Dynamics, steps: Iterable[Floats], seed: int, paths: int = 1, start_time: float | None = None
) -> Iterator[Floats]:
    """For each step's data, the states' rows and then the observations', with a column for each path.

    The previous observations are filled into the data, from the first path.
    """
    signature, width = dynamics.signature, dynamics.signature.state_width
    rows = np.zeros((width + signature.observed_width, paths))
    may_be_missing = np.array([False] * width + [v.ragged for v in signature.observed for _ in range(v.width)])
    previous = slice(signature.observation_start - len(signature.lagged), signature.observation_start)

    def drawn(program: ModelProgram, step_data: Floats) -> Floats:
        key = random.stream_key(seed, random.CENTRE, index := int(step_data[INDEX]), random.SIMULATE)
        new = program(rows, paths, step_data, key)
        if not (np.isfinite(new) | (np.isnan(new) & may_be_missing[: len(new), None])).all():
            raise ModelError(at_row(max(index, 0) + 1, diagnose(program, rows[: program.inputs], step_data, key)))
        return new

    proceed = shared(dynamics, _proceed, width, len(rows))
    for index, step_data in enumerate(steps):
        if index:
            step_data[previous] = rows[width:][signature.lagged, 0]
        elif start_time is not None:
            rows[:width] = drawn(shared(dynamics, _start, 0, width), signature.at_start(start_time, step_data))
        first = index == 0 and start_time is None
        rows = drawn(shared(dynamics, _begin, 0, len(rows)) if first else proceed, step_data)
        yield rows
