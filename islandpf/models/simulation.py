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
from islandpf.models.program import ModelProgram


def _begin(dynamics: Dynamics, algebra: Algebra) -> list[Any]:
    state = dynamics.sample("initial", algebra)
    return [state, dynamics.sample("observation", algebra, state)]


def _proceed(dynamics: Dynamics, algebra: Algebra) -> list[Any]:
    state = dynamics.sample("transition", algebra, dynamics.state(algebra))
    return [state, dynamics.sample("observation", algebra, state)]


def simulate(dynamics: Dynamics, steps: Iterable[Floats], seed: int, paths: int = 1) -> Iterator[Floats]:
    """For each step's data, the states' rows and then the observations', with a column for each path.

    The previous observations are filled into the data, from the first path.
    """
    width = dynamics.signature.state_width
    rows = np.zeros((width + dynamics.signature.observed_width, paths))
    begin, proceed = ModelProgram(dynamics, _begin, 0, len(rows)), ModelProgram(dynamics, _proceed, width, len(rows))
    signature = dynamics.signature
    may_be_missing = np.array([False] * width + [v.ragged for v in signature.observed for _ in range(v.width)])
    previous = slice(signature.observation_start - len(signature.lagged), signature.observation_start)
    for index, step_data in enumerate(steps):
        if index:
            step_data[previous] = rows[width:][signature.lagged, 0]
        program, before = proceed if index else begin, rows
        key = random.stream_key(seed, random.CENTRE, index, random.SIMULATE)
        rows = program(before, paths, step_data, key)
        if not (np.isfinite(rows) | (np.isnan(rows) & may_be_missing[:, None])).all():
            raise ModelError(at_row(index + 1, diagnose(program, before[: program.inputs], step_data, key)))
        yield rows
