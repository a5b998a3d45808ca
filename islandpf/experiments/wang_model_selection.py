"""Wang's Example 1.2, the families of sections 3.1 and 3.2, and Table 18.

The thesis shows one path for each family. One path says little, so these are averages over many.
"""

from typing import Any

import numpy as np

from islandpf.arrays import Floats
from islandpf.client import series
from islandpf.experiments import wang
from islandpf.experiments.runner import Chart, Findings, Line, Runner, Table, with_error

NUMBERS = (-2, -1, 0, 1, 2)
FAMILIES = {
    "Example 1.2": (wang.TEST, [{"decay": 0.7 + 0.1 * k} for k in NUMBERS]),
    "Test Model": (wang.TEST, [{"decay": 0.95 + 0.01 * k, "scale": 0.3 + 0.01 * k} for k in NUMBERS]),
    "Range Only": (wang.RANGE_ONLY, [{"alpha": 0.5 + 0.01 * k} for k in NUMBERS]),
}
METHODS = ("bootstrap", "combined", "branching-residual")
PUBLISHED_SECONDS = {"Test Model": (0.0973, 0.0812, 0.0465), "Range Only": (0.1291, 0.1223, 0.0831)}
_TRUE = NUMBERS.index(0)


def _trial(family: str, path: int, particles: int, **where: Any) -> tuple[Floats, Floats]:
    """Running log-likelihoods by method and model, and each method's seconds for one model."""
    problem, members = FAMILIES[family]
    y = series.simulate(problem.model(**members[_TRUE]), wang.STEPS, seed=path)["y"]
    results = [
        [
            series.run(problem.model(**member), y, seed=10 * path + k, **problem.settings(method, particles), **where)
            for k, member in enumerate(members, 10**6)
        ]
        for method in METHODS
    ]
    logliks = np.array([[result["loglik"] for result in row] for row in results])
    return logliks, np.median([[result.seconds for result in row] for row in results], axis=1)


def run(runner: Runner) -> Findings:
    """Wang's choice among five models by their Bayes factors."""
    paths, particles = (200, 10_000) if runner.full else (30, 2000)
    rows, panels, others = [], {}, [k for k in range(len(NUMBERS)) if k != _TRUE]
    for family in FAMILIES:
        trials = runner.map(family, _trial, ((family, path, particles) for path in range(paths)))
        logliks, seconds = np.array([trial[0] for trial in trials]), np.median([trial[1] for trial in trials], axis=0)
        factors = logliks[:, :, _TRUE, None] - logliks
        for i, method in enumerate(METHODS):
            chosen = 100 * (logliks[:, i, :, -1].argmax(axis=1) == _TRUE)
            published = f"{1e3 * PUBLISHED_SECONDS[family][i]:.1f}" if family in PUBLISHED_SECONDS else ""
            medians = (f"{np.median(factors[:, i, k, -1]):.2f}" for k in others)
            rows.append([family, method, *medians, with_error(chosen, 0), f"{1e3 * seconds[i]:.1f}", published])
        steps = np.arange(1, wang.STEPS + 1)
        panels[family] = [Line(f"model {NUMBERS[k]}", steps, np.median(factors[:, -1, k], axis=0)) for k in others]
    yield Table(
        "model-selection",
        f"Median log Bayes factor of the true model, over {paths} paths with {particles:,} particles",
        ["family", "method", *(f"against {NUMBERS[k]}" for k in others), "true chosen %", "ms", "published ms"],
        rows,
        "Chance alone would choose the true model on 20% of the paths. Times are for one model; "
        "the published ones are for 10,000 particles.",
    )
    yield Chart("model-selection", "Median log Bayes factor of the true model, by residual branching", "step", panels)
