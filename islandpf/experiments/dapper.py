"""Four of the benchmark figures that DAPPER (Raanes et al.) states for its own methods."""

from typing import Any, NamedTuple

import numpy as np

from islandpf.client import series
from islandpf.experiments.runner import Findings, Runner, Table, moments, twin
from islandpf.models.library.lorenz63 import Lorenz63
from islandpf.models.library.lorenz96 import Lorenz96
from islandpf.models.model import Model

_LORENZ_63 = Lorenz63(setting="dapper")


class Case(NamedTuple):
    model: Model
    burn_in: int
    """Rows in 20 units of time."""
    settings: dict[str, Any]
    published: float


CASES = (
    Case(Lorenz96(), 400, {"method": "enkf", "particles": 40, "options": {"inflation": 1.06}}, 0.22),
    Case(
        Lorenz96(), 400, {"method": "enkf-sqrt", "particles": 24, "options": {"inflation": 1.013, "rotate": True}}, 0.18
    ),
    Case(_LORENZ_63, 80, {"method": "enkf", "particles": 100, "options": {"inflation": 1.01}}, 0.56),
    Case(
        _LORENZ_63,
        80,
        {"method": "systematic", "particles": 800, "resample_below": 0.2, "options": {"jitter": 0.9}},
        0.28,
    ),
)


def score(case: Case, path: int, **where: Any) -> float:
    """The root mean square error of the analysis, averaged over the rows after the burn-in."""
    y, truth = twin(case.model, 1001, path)
    y[0] = np.nan  # DAPPER first observes after one step.
    mean = moments(series.run(case.model, y, seed=100 + path, **case.settings, **where))[0]
    return float(np.sqrt(((mean - truth) ** 2).mean(axis=1))[case.burn_in :].mean())


def run(runner: Runner) -> Findings:
    """DAPPER's errors for ensemble and particle filters on Lorenz 96 and Lorenz 63."""
    paths = 20 if runner.full else 5
    scores = np.reshape(
        runner.map("filtering", score, ((case, path) for case in CASES for path in range(paths))), (-1, paths)
    )
    rows = [
        [
            *(type(case.model).__name__, case.settings["method"], case.settings["particles"]),
            " ".join(f"{name}={value}" for name, value in case.settings["options"].items()),
            *(f"{np.median(own):.3f}", f"{case.published:.2f}", int((own > 2 * case.published).sum())),
        ]
        for case, own in zip(CASES, scores, strict=True)
    ]
    yield Table(
        "dapper",
        f"{paths} paths of 1,000 observations",
        ["model", "method", "size", "options", "median RMSE", "published", "lost"],
        rows,
        "These settings are tuned to the edge of stability. A path is lost if its error is over twice the published.",
    )
