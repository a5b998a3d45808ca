"""Several models on one stream of observations, weighed by their evidence."""

import contextlib
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from islandpf import defaults
from islandpf.client.comparison_run import FIGURES, MAX_FILTERS, ComparisonRun
from islandpf.client.filter import Filter, as_model
from islandpf.client.result import Block, Result, drawable
from islandpf.client.series import describe, on_workers
from islandpf.errors import InputError
from islandpf.inference.evidence import Evidence
from islandpf.keywords import takes
from islandpf.models.model import Model
from islandpf.models.step import INDEX
from islandpf.tables import observations
from islandpf.tables.reading import Reading

if TYPE_CHECKING:
    import matplotlib.figure

Models = Mapping[str, Model | str] | Sequence[Model | str] | Model | str


def candidates(models: Models, grid: Mapping[str, Iterable[Any]] | None = None) -> dict[str, Model]:
    """Each model at each point of the grid, under a name that tells it from the others."""
    listed = (
        list(models.values())
        if isinstance(models, Mapping)
        else [models]
        if isinstance(models, Model | str)
        else models
    )
    made = [as_model(model) for model in listed]
    names = list(map(str, models)) if isinstance(models, Mapping) else [_name(model, made) for model in made]
    axes = {name: list(values) for name, values in (grid or {}).items()}
    if len(made) * np.prod([len(values) for values in axes.values()], dtype=float) > MAX_FILTERS:
        raise InputError(f"a comparison runs at most {MAX_FILTERS:,} filters; use a coarser grid")
    named: dict[str, Model] = {}
    for (name, model), point in itertools.product(zip(names, made, strict=True), itertools.product(*axes.values())):
        changes = dict(zip(axes, point, strict=True))
        words = [name] * (len(made) > 1 or not axes) + [f"{key}={value}" for key, value in changes.items()]
        if " ".join(words) in named:
            raise InputError(f"two of the models are both {' '.join(words)}; leave one out, or give them names")
        named[" ".join(words)] = model.replace(**changes) if changes else model
    if len(named) < 2:
        raise InputError("a comparison needs at least two models; give more, or a grid of parameter values")
    return named


def _name(model: Model, others: Sequence[Model]) -> str:
    kin = [other.parameters for other in others if type(other) is type(model)]
    own = [f"{k}={v}" for k, v in model.parameters.items() if any(not np.array_equal(v, other[k]) for other in kin)]
    return " ".join([type(model).__name__, *own])


class Comparison:
    """The evidence for each model, by its name. `running` has the same figures after every row."""

    warnings: Sequence[str] = ()

    def __init__(self, contest: ComparisonRun, parts: Sequence[tuple[Block, Evidence, list[Block]]]) -> None:
        self.names, self.seed, self.warnings = contest.names, contest.seed, contest.warnings
        self.running = Evidence(*(np.concatenate(figure) for figure in zip(*(part[1] for part in parts), strict=True)))
        self.loglik, self.loglik_se, self.log_bayes_factor, self.probability = (
            dict(zip(self.names, figure[-1].tolist(), strict=True)) for figure in self.running
        )
        winner = int(self.running.probability[-1].argmax())
        self.best = self.names[winner]
        self.track: Result = contest.survivor(winner).result([part[2][winner] for part in parts])
        """The output of one replicate of the best model."""

    def difference(self, one: str, other: str) -> tuple[float, float]:
        """The log Bayes factor of one model against another, and its standard error."""
        if one != other and self.loglik[one] == self.loglik[other] == -math.inf:
            raise InputError(f"{one} and {other} are both ruled out, so they have no Bayes factor; compare with `best`")
        error = float(np.hypot(self.loglik_se[one], self.loglik_se[other])) * (one != other)
        return (0.0 if self.loglik[one] == self.loglik[other] else self.loglik[one] - self.loglik[other]), error

    def summary(self) -> dict[str, Any]:
        """What `--summary` writes. JSON has no infinity, so what a ruled-out model makes infinite is None."""
        figures = {name: {figure: getattr(self, figure)[name] for figure in FIGURES} for name in self.names}
        models = [
            {"name": name} | {k: v if math.isfinite(v) else None for k, v in own.items()}
            for name, own in figures.items()
        ]
        facts = {"best": self.best, "steps": int(self.track.givens[-1, INDEX]) + 1, "seed": self.seed}
        return facts | {"models": models, "warnings": list(self.warnings)}

    def plot(self, path: Any = None) -> "matplotlib.figure.Figure":
        """Draw the running Bayes factors, the probabilities and the best model's track."""
        from islandpf.plots.runs import draw_comparison

        loglik, loglik_se, _, probability = self.running
        return draw_comparison(self.names, loglik, loglik_se, probability, drawable(self.track), path)

    def __repr__(self) -> str:
        return f"Comparison(best={self.best!r}, probability={self.probability})"


@takes(Filter.__init__)
def compare(
    models: Models,
    data: Any,
    *,
    grid: Mapping[str, Iterable[Any]] | None = None,
    replicates: int = defaults.REPLICATES,
    columns: Sequence[str] | str | None = None,
    time: Any = None,
    time_unit: str = Reading.time_unit,
    inputs: Mapping[str, Any] | None = None,
    reading: Mapping[str, Any] | None = None,
    long: Sequence[str] | None = None,
    late: Any = None,
    workers: int | None = None,
    **settings: Any,
) -> Comparison:
    """Filter the data with each model, at each point of the grid, several times. The rest is as in `run`."""
    named, (how, times) = candidates(models, grid), describe(columns, time, time_unit, reading, long=long, late=late)
    with (
        on_workers(workers, list(named.values()), settings),
        contextlib.closing(ComparisonRun(named, replicates, time_unit=time_unit, **settings)) as contest,
        observations.read(data, contest.wanted, how, times, inputs) as source,
    ):
        return Comparison(contest, list(contest.feed(source.batches)))
