"""The computations of the bootstrap filter on one particle, which most other methods start from."""

import functools
from typing import Any

import numpy as np

from islandpf.compiler.algebra import Algebra
from islandpf.compiler.values import read
from islandpf.models.dynamics import Dynamics
from islandpf.models.program import ModelProgram, shared


def nan_if_not_finite(state: Any, log_weight: Any) -> Any:
    """The log-weight, or NaN if the state is not finite, so that one test finds both faults."""
    # A few scalars are added inside the fused loop; a long vector needs a loop of its own.
    return log_weight + 0.0 * (functools.reduce(np.add, state) if len(state) <= 8 else np.sum(state))


def _weighed(dynamics: Dynamics, state: Any) -> Any:
    return nan_if_not_finite(state, dynamics.log_density("observation", state, dynamics.observed(state.algebra)))


def start(depth: int, dynamics: Dynamics, algebra: Algebra) -> list[Any]:
    """Draw from the initial law, and weigh. The first state also stands in for the `depth` before it."""
    state = dynamics.sample("initial", algebra, dynamics.rank(algebra))
    return [state, *([np.tile(state, depth)] if depth else []), _weighed(dynamics, state)]


def advance(depth: int, dynamics: Dynamics, algebra: Algebra) -> list[Any]:
    """Draw from the transition, and weigh. The `depth` states before the new one are kept, the newest first."""
    state = dynamics.sample("transition", algebra, dynamics.state(algebra))
    return [state, *([read(algebra, "state", 0, (depth * len(state),))] if depth else []), _weighed(dynamics, state)]


def bootstrap(dynamics: Dynamics, depth: int) -> tuple[ModelProgram, ...]:
    """The programs for the first row and for the others."""
    rows = dynamics.signature.state_width * (1 + depth)
    return (
        shared(dynamics, start, dynamics.start_rows, rows + 1, depth),
        shared(dynamics, advance, rows, rows + 1, depth),
    )
