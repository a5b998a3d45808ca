"""All that it takes to climb a likelihood, which a profile needs again."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor
from dataclasses import dataclass
from typing import Any

from islandpf.client.cluster import Cluster
from islandpf.client.likelihood import evaluating
from islandpf.client.problem import Problem
from islandpf.filters.registry import METHODS
from islandpf.inference.iterated_filtering import NoisySurface
from islandpf.inference.quasi_newton import SmoothSurface
from islandpf.inference.surface import Surface
from islandpf.models.dynamics import Dynamics

Progress = Callable[[int, int], None]

_FRESH = 5
"""A fresh filter has so many times the particles of an iteration."""


@dataclass
class Climbing:
    problem: Problem
    varied: Dynamics | None
    starts: int
    iterations: int
    workers: int | None
    cluster: Cluster | None
    threads: int | None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"cluster": None}

    @contextlib.contextmanager
    def surface(self, climbs: int, progress: Progress | None) -> Iterator[tuple[Surface, Executor]]:
        problem, settings, method = self.problem, self.problem.settings, METHODS[self.problem.settings.method]
        done, ended, lock = [0.0], threading.Event(), threading.Lock()

        def tick(share: float) -> None:
            if ended.is_set():
                raise CancelledError
            with lock:
                done[0] += share
                if progress is not None and share:
                    progress(min(round(100 * done[0] / climbs), 100), 100)

        cluster = None if self.cluster is None or self.cluster.closed else self.cluster
        with evaluating(problem, self.varied, max(climbs, 16), self.workers, cluster, self.threads) as (
            likelihood,
            pool,
        ):
            fresh = settings.particles if method.continuous else min(_FRESH * settings.particles, method.most_particles)

            def estimate(values: Sequence[float], seed: int, rough: bool) -> float:
                return likelihood(values, settings.particles if rough else fresh, seed)

            shared = problem.parameters, estimate, settings.seed, tick
            if method.continuous:
                surface: Surface = SmoothSurface(*shared, noisy=method.particles > 0)
            else:
                sizes = {"particles": settings.particles, "rows": len(problem.rows), "iterations": self.iterations}
                surface = NoisySurface(*shared, iterate=likelihood.iterate, **sizes)
            try:
                yield surface, pool
            finally:
                ended.set()
