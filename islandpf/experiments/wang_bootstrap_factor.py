"""Wang's Tables 8, 9, 16, 17, 21 and 24: how much sooner than the double bootstrap a method reaches an error.

The thesis's errors are mostly those of the exact filter, so no target among them tells methods apart. The
target here is the double bootstrap's own distance from a reference filter, which is Monte Carlo error alone.
"""

from typing import Any

import numpy as np

from islandpf.arrays import Floats
from islandpf.experiments import wang
from islandpf.experiments.runner import Chart, Findings, Line, Runner, Table

METHODS = wang.DOUBLE + wang.BRANCHING
PUBLISHED = {
    wang.TEST: [1.0, 1.3701, 2.1439, 2.1599, 3.0965, 426.4286, 639.6429],
    wang.RANGE_ONLY: [1.0, 1.1774, 1.1977, 1.1397, 1.2270, 348.1143, 1317.1892],
}
_RESAMPLES = 1000


def _costs(figures: Floats, sizes: Floats) -> Floats:
    """For each method: the particles that reach the target, their seconds, and those with the link's too.

    The distance falls as a power of the size. One exponent is fitted for all methods, and a level for each.
    """
    logs, steps = np.log(figures[..., wang.DISTANCE].mean(axis=0)), np.log(sizes)
    slope = np.polyfit(steps, logs.mean(axis=0), 1)[0]
    needed = np.exp(steps.mean() + (logs[0].mean() - logs.mean(axis=1)) / slope)

    def at_needed(column: int) -> Any:
        lines = zip(np.median(figures[..., column], axis=0), needed, strict=True)
        return np.array([np.polyval(np.polyfit(sizes, line, 1, w=1 / line), size) for line, size in lines])

    seconds = at_needed(wang.SECONDS)
    return np.column_stack([needed, seconds, seconds + 8 * at_needed(wang.INTERACTIONS) / wang.LINK])


def run(runner: Runner) -> Findings:
    """Wang's Bootstrap Factors, at a target that tells the methods apart."""
    paths, sizes, reference = (
        (200, (2500, 10_000, 40_000), 500_000) if runner.full else (30, (500, 2000, 8000), 100_000)
    )
    for problem in wang.PROBLEMS:
        cases = ((problem, path, METHODS, sizes, reference) for path in range(paths))
        figures, grid = np.array(runner.map(problem.title, wang.trial, cases)), np.array(sizes, float)
        draws = np.random.default_rng(0).integers(paths, size=(_RESAMPLES, paths))
        costs, resampled = _costs(figures, grid), np.array([_costs(figures[draw], grid) for draw in draws])
        factors, (lows, highs) = costs[0] / costs, np.quantile(resampled[:, :1] / resampled, [0.025, 0.975], axis=0)
        rows = [
            [
                *(method, int(round(costs[i, 0], -1)), f"{1e3 * costs[i, 1]:.1f}"),
                *(f"{factors[i, k]:.2f} ({lows[i, k]:.2f} to {highs[i, k]:.2f})" for k in (1, 2)),
                f"{PUBLISHED[problem][i]:.2f}",
            ]
            for i, method in enumerate(METHODS)
        ]
        distances = figures[..., wang.DISTANCE].mean(axis=0)
        name = f"bootstrap-factor-{problem.title.lower().replace(' ', '-')}"
        yield Table(
            name,
            f"{problem.title}: reaching a distance of {np.exp(np.log(distances[0]).mean()):.2f} from the reference",
            ["method", "particles", "ms", "factor by measured time", "factor with a 16.6 MB/s link", "published"],
            rows,
            f"The intervals hold 95% of the factors from resampling the {paths} paths.",
        )
        lines = [Line(method, sizes, distance) for method, distance in zip(METHODS, distances, strict=True)]
        yield Chart(name, problem.title, "particles", {"distance from the reference": lines}, "xy")
