"""A log-likelihood over the line that each parameter's range maps onto, and what it takes to climb one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from islandpf.arrays import Floats
from islandpf.errors import InputError, ModelError
from islandpf.inference.evidence import Evidence
from islandpf.inference.priors import Parameter

Purpose = tuple[int, ...]
"""Numbers that tell one use of random draws from every other."""


class Climb(NamedTuple):
    path: Floats
    """A point for each iteration."""
    logliks: Floats
    end: Floats
    scales: Floats
    """The lengths that count as 1 there, along each parameter."""


class Estimate(NamedTuple):
    loglik: float
    error: float


class Surface(ABC):
    """`likelihood` takes the parameters' values, a seed, and whether a rough estimate will do.

    `tick` is told of work, in which a whole climb counts 1.
    """

    noisy: bool
    """Whether one estimate differs from the next."""

    def __init__(
        self,
        parameters: Sequence[Parameter],
        likelihood: Callable[[Sequence[float], int, bool], float],
        seed: int,
        tick: Callable[[float], None],
    ) -> None:
        self.parameters, self._likelihood, self._seed, self._tick = parameters, likelihood, seed, tick
        self.failure = ""
        """Why the filter last failed."""

    def values(self, point: Floats) -> list[float]:
        return [parameter.within(free) for parameter, free in zip(self.parameters, point.tolist(), strict=True)]

    def generator(self, purpose: Purpose) -> np.random.Generator:
        return np.random.default_rng([self._seed, len(purpose), *purpose])

    def at(self, point: Floats, purpose: Purpose, rough: bool = False) -> float:
        self._tick(0.0)
        try:
            return self._likelihood(self.values(point), int(self.generator(purpose).integers(2**63)), rough)
        except (ModelError, InputError) as error:
            self.failure = str(error)
            return -math.inf

    def estimate(self, point: Floats, replicates: int, purpose: Purpose, each: Callable[..., Any] = map) -> Estimate:
        """From fresh filters, which `each` may run side by side."""
        if not self.noisy:
            return Estimate(self.at(point, purpose), 0.0)
        logliks = np.array(list(each(lambda number: self.at(point, (*purpose, number)), range(replicates))))
        if logliks.max() == -math.inf:
            return Estimate(-math.inf, 0.0)
        evidence = Evidence.of(logliks[None, None])
        return Estimate(evidence.loglik.item(), evidence.loglik_se.item())

    @abstractmethod
    def climb(self, start: Floats, scales: Floats, purpose: Purpose, fixed: int | None = None) -> Climb:
        """With a parameter `fixed`, the start is taken to be near the top."""
