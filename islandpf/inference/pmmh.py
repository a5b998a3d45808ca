"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010).

A random walk on the parameters accepts or rejects by a filter's estimate of the likelihood. That estimate
is unbiased, so the chain's limit is the exact posterior however noisy it is.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from islandpf.arrays import Floats
from islandpf.errors import InputError, ModelError
from islandpf.inference.priors import Parameter

_ACCEPTANCE = 0.2

Likelihood = Callable[[Sequence[float], int], float]
"""An estimate of the log-likelihood, from the parameters' values and a seed."""


class State(NamedTuple):
    free: Floats
    values: list[float]
    log_prior: float
    loglik: float


class Chain:
    """It has a generator of its own, so its draws do not depend on how the chains are run."""

    def __init__(
        self, parameters: Sequence[Parameter], likelihood: Likelihood, start: Floats, seed: Sequence[int]
    ) -> None:
        self._parameters, self._likelihood, self._rng = parameters, likelihood, np.random.default_rng(seed)
        self.failures: list[str] = []
        """Why the filter failed at a proposal, each time that it did."""
        self.state = State(start, [], 0.0, -math.inf)

    def _visit(self, free: Floats) -> State:
        values, log_priors = zip(
            *(p.value(x) for p, x in zip(self._parameters, free.tolist(), strict=True)), strict=True
        )
        loglik, seed = -math.inf, int(self._rng.integers(2**63))
        try:
            if sum(log_priors) > -math.inf:
                loglik = self._likelihood(values, seed)
        except (ModelError, InputError) as error:
            self.failures.append(str(error))
        return State(free, list(values), sum(log_priors), loglik)

    def refresh(self, scatter: Floats | None = None) -> None:
        """Estimate the likelihood anew, here or at a random place nearby."""
        jump = 0.0 if scatter is None else scatter @ self._rng.normal(size=len(scatter))
        self.state = self._visit(self.state.free + jump)

    def start_at_best(self, candidates: Floats) -> None:
        """Stay put if the filter fails at them all. A vague prior has many such places, so those go unreported."""
        best = max((self._visit(free) for free in candidates), key=lambda state: state.loglik + state.log_prior)
        self.failures.clear()
        self.state = best if best.loglik > -math.inf else self.state

    def walk(self, steps: int, factor: Floats, adapt: bool, tick: Callable[[], None]) -> tuple[list[State], float]:
        """States after proposals of covariance `factor factor'`, and the scale on it that they ended with."""
        states, scale = [], 1.0
        for step in range(steps):
            here, there = (
                self.state,
                self._visit(self.state.free + scale * factor @ self._rng.normal(size=len(factor))),
            )
            gain = there.loglik + there.log_prior - here.loglik - here.log_prior
            accepted = there.loglik > -math.inf and math.log(1 - self._rng.random()) < gain
            self.state = there if accepted else here
            if adapt:
                # The floor is for a noisy likelihood, which rejects even the smallest of steps.
                scale = max(scale * math.exp((accepted - _ACCEPTANCE) * 1.5 / math.sqrt(step + 4)), 0.1)
            states.append(self.state)
            tick()
        return states, scale
