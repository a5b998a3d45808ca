"""The computations of the bootstrap filter on one particle, which most other methods start from."""

import functools
from typing import Any

import numpy as np

from islandpf.models.algebra import Algebra
from islandpf.models.dynamics import Dynamics


def weighed(dynamics: Dynamics, state: Any, correction: Any = None) -> Any:
    """The state's log-likelihood. It is NaN if the state is not finite, so that one test finds both faults."""
    log_likelihood = dynamics.log_density("observation", state, dynamics.observed(state.algebra))
    return vouching_for(state, log_likelihood if correction is None else log_likelihood + correction)


def vouching_for(state: Any, log_weight: Any) -> Any:
    """The log-weight, or NaN if the state is not finite."""
    # A few scalars are added inside the fused loop; a long vector needs a loop of its own.
    return log_weight + 0.0 * (functools.reduce(np.add, state) if len(state) <= 8 else np.sum(state))


def start(dynamics: Dynamics, algebra: Algebra) -> list[Any]:
    """Draw from the initial law, and weigh."""
    state = dynamics.sample("initial", algebra)
    return [state, weighed(dynamics, state)]


def advance(dynamics: Dynamics, algebra: Algebra) -> list[Any]:
    """Draw from the transition, and weigh."""
    state = dynamics.sample("transition", algebra, dynamics.state(algebra))
    return [state, weighed(dynamics, state)]
