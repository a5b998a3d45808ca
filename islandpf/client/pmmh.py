"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010).

A random walk on the parameters accepts or rejects by a filter's estimate of the likelihood. That estimate
is unbiased, so the chain's limit is the exact posterior however noisy it is.
"""

import contextlib
import math
import secrets
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from islandpf.arrays import Floats
from islandpf.client.cluster import Cluster
from islandpf.client.priors import Parameter
from islandpf.errors import InputError, ModelError
from islandpf.filters.carrier import log_likelihood
from islandpf.filters.clock import Clock
from islandpf.filters.crew import Crew
from islandpf.filters.settings import Settings
from islandpf.models.dynamics import PythonDynamics
from islandpf.models.model import Model
from islandpf.models.tracing import retraced, understand
from islandpf.protocol import messages as m
from islandpf.protocol.job import Job
from islandpf.protocol.link import Link

_ACCEPTANCE = 0.2


class Likelihood:
    """Runs one filter for each call, here or on a worker, with the same result. Threads may share it."""

    def __init__(
        self, model: Model, names: Sequence[str], rows: Floats, settings: Settings, cluster: Cluster | None
    ) -> None:
        self.settings, self._model, self._names, self._rows, self._cluster = settings, model, names, rows, cluster
        self._first = understand(model)[0]
        self._givens = Clock().ahead(self._first.signature, rows, limit=len(rows))
        self._crew, self._own, self._links = Crew(1), threading.local(), contextlib.ExitStack()

    def __call__(self, values: Sequence[float], seed: int) -> float:
        model = self._model.replace(**dict(zip(self._names, values, strict=True)))
        signature, settings = self._first.signature, msgspec.structs.replace(self.settings, seed=seed)
        dynamics = retraced(model) if self._first.compiled else PythonDynamics(model, signature)
        if dynamics.signature != signature:
            raise ModelError(
                "the model's states or observations change with a parameter; leave that one out of the fit"
            )
        if self._cluster is None:
            return log_likelihood(dynamics, settings, self._givens, self._crew)
        if not hasattr(self._own, "link"):
            self._own.link = self._links.enter_context(contextlib.closing(self._cluster.link()))
        link: Link = self._own.link
        request = m.Evaluate(ticket=secrets.randbits(63), job=Job.of(model, dynamics, settings), rows=self._rows)
        return link.ask(request, m.Evaluated).loglik

    def close(self) -> None:
        self._links.close()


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
        self._parameters, self._likelihood, self._dice = parameters, likelihood, np.random.default_rng(seed)
        self.failures: list[str] = []
        """Why the filter failed at a proposal, each time that it did."""
        self.state = State(start, [], 0.0, -math.inf)

    def _visit(self, free: Floats) -> State:
        values, log_priors = zip(
            *(p.value(x) for p, x in zip(self._parameters, free.tolist(), strict=True)), strict=True
        )
        loglik, seed = -math.inf, int(self._dice.integers(2**63))
        try:
            if sum(log_priors) > -math.inf:
                loglik = self._likelihood(values, seed)
        except (ModelError, InputError) as error:
            self.failures.append(str(error))
        return State(free, list(values), sum(log_priors), loglik)

    def refresh(self, scatter: Floats | None = None) -> None:
        """Estimate the likelihood anew, here or at a random place nearby."""
        jump = 0.0 if scatter is None else scatter @ self._dice.normal(size=len(scatter))
        self.state = self._visit(self.state.free + jump)

    def walk(self, steps: int, factor: Floats, adapt: bool, tick: Callable[[], None]) -> tuple[list[State], float]:
        """States after proposals of covariance `factor factor'`, and the scale on it that they ended with."""
        states, scale = [], 1.0
        for step in range(steps):
            here, there = (
                self.state,
                self._visit(self.state.free + scale * factor @ self._dice.normal(size=len(factor))),
            )
            gain = there.loglik + there.log_prior - here.loglik - here.log_prior
            accepted = there.loglik > -math.inf and math.log(1 - self._dice.random()) < gain
            self.state = there if accepted else here
            if adapt:
                # The floor is for a noisy likelihood, which rejects even the smallest of steps.
                scale = max(scale * math.exp((accepted - _ACCEPTANCE) * 1.5 / math.sqrt(step + 4)), 0.1)
            states.append(self.state)
            tick()
        return states, scale
