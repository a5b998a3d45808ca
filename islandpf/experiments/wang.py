"""The setting that all the experiments of Wang's thesis share (chapter 3).

His Y_k observes X_(k-1), and his error scores the estimate of X_k. Here an observation sees the state of its
own row, so what is scored is the clipped one-step prediction.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from islandpf.arrays import Floats
from islandpf.client import series
from islandpf.models.library.cauchy import CauchyWalk
from islandpf.models.library.range_only import RangeOnly
from islandpf.models.model import Laws, Model, Named, Step

ISLANDS, STEPS = 20, 35
SIZES = (500, 2000, 10_000, 50_000)
LINK = 16.6 * 1024**2
"""The thesis's bytes a second."""

DOUBLE = ("bootstrap", "residual", "stratified", "systematic", "combined")
BRANCHING = ("branching-residual", "branching-combined")


class ScoredCauchy(CauchyWalk):
    def expectations(self, x: Named, step: Step) -> Laws:
        return {"next_x": np.clip(step.draw(self.transition(x, step)["x"]), -30, 30)}


class ScoredRangeOnly(RangeOnly):
    def expectations(self, x: Named, step: Step) -> Laws:
        ahead = self.transition(x, step)
        return {f"next_{name}": np.clip(step.draw(ahead[name]), -1000, 1000) for name in "xz"}


@dataclass(frozen=True)
class Problem:
    title: str
    model: type[Model]
    scored: type[Model]
    positions: str
    bound: float
    radius: float
    symmetric: bool
    """If turning the signal's sign changes no observation, the exact prediction is 0, which no filter betters."""

    def path(self, number: int) -> tuple[Floats, Floats]:
        """Observations, and the clipped positions one step after each."""
        drawn = series.simulate(self.model(), STEPS + 1, seed=number)
        truth = np.column_stack([drawn[f"true_{name}"][1:] for name in self.positions])
        return drawn["y"][:-1], np.clip(truth, -self.bound, self.bound)

    def settings(self, method: str, particles: int) -> dict[str, Any]:
        own: dict[str, Any] = {"exchange": "always", "resample_below": 1}
        if method in BRANCHING:
            own = {"options": {"r": self.radius}}
        return {"method": method, "particles": particles, "islands": ISLANDS} | own

    def predict(self, y: Floats, **settings: Any) -> Floats:
        result = series.run(self.scored(), y, **settings)
        return np.column_stack([result.mean[f"next_{name}"] for name in self.positions])

    def error(self, estimate: Floats, truth: Floats) -> float:
        """Equation 3.1, a root mean square, for one position; equation 3.2, a mean distance, for two."""
        squares = ((estimate - truth) ** 2).sum(axis=1)
        return float(np.sqrt(squares.mean()) if len(self.positions) == 1 else np.sqrt(squares).mean())


TEST = Problem("Test Model", CauchyWalk, ScoredCauchy, "x", 30, 2.25, symmetric=False)
RANGE_ONLY = Problem("Range Only", RangeOnly, ScoredRangeOnly, "xz", 1000, 5.0, symmetric=True)
PROBLEMS = (TEST, RANGE_ONLY)

ERROR, DISTANCE, SECONDS, INTERACTIONS = range(4)


def trial(
    problem: Problem, path: int, methods: tuple[str, ...], sizes: tuple[int, ...], reference: int, **where: Any
) -> Floats:
    """The figures above, by method and size, on one path. The distance is from a filter of `reference` particles."""
    y, truth = problem.path(path)
    accurate = 0 * truth if problem.symmetric else problem.predict(y, particles=reference, seed=10**6 + path, **where)
    figures = np.empty((len(methods), len(sizes), 4))
    for i, j in np.ndindex(figures.shape[:2]):
        settings = problem.settings(methods[i], sizes[j]) | where | {"seed": 1000 * (path + 1) + 20 * i + j}
        estimate = problem.predict(y, **settings)
        timed = series.run(problem.model(), y, **settings)  # Without the scoring, which is no part of the filter.
        scores = problem.error(estimate, truth), problem.error(estimate, accurate)
        figures[i, j] = *scores, timed.seconds, timed.traffic.interactions
    return figures
