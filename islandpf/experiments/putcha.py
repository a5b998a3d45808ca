"""Putcha's Figures 2.2 and 3.1. The report gives no numbers for either."""

from typing import Any

import numpy as np

from islandpf.arrays import Floats
from islandpf.client import series
from islandpf.experiments.runner import Chart, Findings, Line, Runner, Table, twin, with_error
from islandpf.models.library.growth import Growth
from islandpf.models.library.sensor_grid import SensorGrid

PARTICLES, STEPS, SENSORS = 10_000, 100, (4, 9, 16)


def _growth(path: int, **where: Any) -> Floats:
    y, truth = twin(Growth(), STEPS, path)
    result = series.run(
        Growth(), y, method="bootstrap", particles=PARTICLES, seed=100 + path, quantiles=[0.025, 0.975], **where
    )
    return np.array([y[:, 0], truth[:, 0], result.mean["x"], result["x_q0.025"], result["x_q0.975"]])


def growth(runner: Runner) -> Findings:
    """Putcha's Figure 2.2: the bootstrap filter on the growth model."""
    paths = 100 if runner.full else 10
    y, truth, mean, low, high = np.array(runner.map("filtering", _growth, ([path] for path in range(paths)))).swapaxes(
        0, 1
    )
    error, covered = np.sqrt(((mean - truth) ** 2).mean(axis=1)), 100 * ((low <= truth) & (truth <= high)).mean(axis=1)
    rows = [[paths, with_error(error), with_error(covered, 1)]]
    yield Table("putcha-growth", f"Growth: {PARTICLES:,} particles", ["paths", "RMSE", "% in the 95% interval"], rows)
    steps = range(STEPS)
    panels = {
        "y": [Line("", steps, y[0])],
        "x": [Line("truth", steps, truth[0]), Line("posterior mean", steps, mean[0])],
    }
    yield Chart("putcha-growth", "The bootstrap filter on the growth model", "step", panels)


def _ess(size: int, path: int, **where: Any) -> Any:
    model = SensorGrid(size=size)
    y, _ = twin(model, STEPS, path)
    return series.run(model, y, method="bootstrap", particles=PARTICLES, resample_below=1, seed=100 + path, **where).ess


def sensors(runner: Runner) -> Findings:
    """Putcha's Figure 3.1: the weights collapse as a sensor network grows."""
    paths = 40 if runner.full else 6
    ess = np.reshape(
        runner.map("filtering", _ess, ((d, path) for d in SENSORS for path in range(paths))), (-1, paths, STEPS)
    )
    variance = (1 / ess - 1 / PARTICLES) / PARTICLES  # Of weights that sum to 1.
    yield Table(
        "putcha-sensors",
        f"Sensor grid: {PARTICLES:,} particles, {paths} paths",
        ["sensors", "mean ESS", "variance of the weights, in 1e-8"],
        [
            [d, with_error(ess[i].mean(axis=1), 0), with_error(1e8 * variance[i].mean(axis=1), 0)]
            for i, d in enumerate(SENSORS)
        ],
    )
    panels = {
        title: [Line(f"{d} sensors", range(STEPS), values[i].mean(axis=0)) for i, d in enumerate(SENSORS)]
        for title, values in (("variance of the weights", variance), ("ESS", ess))
    }
    yield Chart("putcha-sensors", "The bootstrap filter on a sensor grid", "step", panels, "y")
