"""Datta Gupta's Table 7.1: the optimal-proposal particle filter beside the EnKF."""

from typing import Any

import numpy as np

from islandpf.arrays import Floats
from islandpf.client import series
from islandpf.experiments.runner import Findings, Runner, Table, moments, twin, with_error
from islandpf.models.library.trigonometric import Trigonometric

METHODS = ("optimal", "enkf")

# Signed mean errors, by size, method and component.
PUBLISHED = {
    5: [(-0.0281, -0.0336, -0.0543), (-0.0209, -0.0307, -0.0591)],
    20: [(0.0117, 0.0076, -0.0795), (0.0228, -0.0058, -0.0505)],
    50: [(0.0058, -0.0158, -0.0462), (0.0217, -0.0341, -0.0862)],
    100: [(0.0209, -0.0401, 0.0856), (0.0263, -0.0476, 0.1056)],
}


def _errors(path: int, size: int, method: str, **where: Any) -> Floats:
    y, truth = twin(Trigonometric(), 400, path)
    return moments(series.run(Trigonometric(), y, method=method, particles=size, seed=100 + path, **where))[0] - truth


def run(runner: Runner) -> Findings:
    """Datta Gupta's errors for the particle filter and the EnKF, with few members."""
    paths = 25 if runner.full else 6
    cases = [(path, size, method) for size in PUBLISHED for method in METHODS for path in range(paths)]
    errors = np.array(runner.map("filtering", _errors, cases)).reshape(len(PUBLISHED), len(METHODS), paths, -1, 3)
    rows = [
        [
            *(size, method, " ".join(f"{error:+.3f}" for error in errors[i, j].mean(axis=(0, 1)))),
            " ".join(f"{error:+.3f}" for error in published[j]),
            with_error(np.sqrt((errors[i, j] ** 2).mean(axis=(1, 2))), 3),
        ]
        for i, (size, published) in enumerate(PUBLISHED.items())
        for j, method in enumerate(METHODS)
    ]
    yield Table(
        "datta-gupta",
        f"Trigonometric: {paths} paths of 400 steps",
        ["size", "method", "signed mean errors", "published", "RMSE"],
        rows,
        "Signed errors are near zero for any unbiased filter, however poor; the RMSE is what tells filters apart.",
    )
