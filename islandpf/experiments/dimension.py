"""Error against the size of the state, for the methods of Putcha's report beside the bootstrap filter and the EnKF."""

from typing import Any

import numpy as np

from islandpf.client import series
from islandpf.experiments.runner import Chart, Findings, Line, Runner, Table, moments, twin
from islandpf.models.library.lattice import Lattice

PARTICLES, STEPS = 2000, 20

LARGEST = {"systematic": 1024, "enkf": 1024, "block": 1024, "space-time": 256, "resample-move": 256, "bridging": 256}
"""The size up to which each method is run; beyond it, a run takes minutes."""


def trial(method: str, size: int, path: int, **where: Any) -> tuple[float, float]:
    """The root mean square distance from the Kalman mean, and the seconds for a step."""
    model = Lattice(size=size)
    y, _ = twin(model, STEPS, path)
    exact = series.run(model, y, method="kalman", **where)
    result = series.run(model, y, method=method, particles=PARTICLES, seed=100 + path, **where)
    return float(np.sqrt(((moments(result)[0] - moments(exact)[0]) ** 2).mean())), result.seconds / STEPS


def run(runner: Runner) -> Findings:
    """Error against dimension on the lattice, for the high-dimensional filters."""
    sizes, paths = ((4, 16, 64, 256, 1024), 3) if runner.full else ((4, 16, 64), 1)
    cases = [(method, size) for method in LARGEST for size in sizes if size <= LARGEST[method]]
    trials = runner.map("filtering", trial, ((*case, path) for case in cases for path in range(paths)))
    found = dict(zip(cases, np.median(np.reshape(trials, (len(cases), paths, 2)), axis=1).tolist(), strict=True))
    yield Table(
        "dimension",
        f"Lattice: distance from the Kalman mean with {PARTICLES:,} particles (and ms for a step)",
        ["method", *(f"size {size}" for size in sizes)],
        [
            [
                method,
                *(
                    f"{got[0]:.3f} ({1e3 * got[1]:,.0f})" if (got := found.get((method, size))) else ""
                    for size in sizes
                ),
            ]
            for method in LARGEST
        ],
    )
    lines = [
        Line(
            method, *zip(*((size, error) for (name, size), (error, _) in found.items() if name == method), strict=True)
        )
        for method in LARGEST
    ]
    yield Chart("dimension", "Lattice", "components", {"distance from the Kalman mean": lines}, "xy")
