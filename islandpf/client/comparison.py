"""Several models on one stream of observations, weighed by their evidence."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import numpy as np

from islandpf import defaults, machine
from islandpf.arrays import Floats
from islandpf.client.filter import Filter, as_model
from islandpf.client.result import Block, Result, drawable
from islandpf.client.series import describe, on_workers
from islandpf.errors import InputError, ModelError
from islandpf.filters.registry import caution_about_evidence
from islandpf.filters.settings import seed_or_fresh
from islandpf.inference.evidence import Evidence
from islandpf.kernels import random
from islandpf.keywords import takes, whole
from islandpf.models.model import Model
from islandpf.tables import observations
from islandpf.tables.reading import Reading
from islandpf.tables.table import Batch

if TYPE_CHECKING:
    import matplotlib.figure

MAX_FILTERS = 4096
FIGURES = ("loglik", "loglik_se", "log_bayes_factor", "probability")

_ROWS_AT_ONCE = 50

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


class ComparisonRun:
    """Independent replicates of a filter for each model, fed together."""

    def __init__(self, models: Mapping[str, Model], replicates: int, quiet: bool = False, **settings: Any) -> None:
        self.names, self.seed = list(models), seed_or_fresh("seed", settings.pop("seed", None))
        self._replicates = whole("replicates", replicates, 2, max(MAX_FILTERS // len(models), 2))
        threads = (
            32 if settings.get("cluster") else whole("threads", settings.get("threads") or machine.cores(), 1, 1024)
        )
        with contextlib.ExitStack() as stack:
            self._filters: list[Filter] = []
            for (number, model), replicate in itertools.product(enumerate(models.values()), range(self._replicates)):
                settings.update(
                    seed=random.stream_key(self.seed, number, replicate, random.SIMULATE) % 2**63, threads=1
                )
                self._filters.append(stack.enter_context(Filter(model, quiet=quiet or replicate > 0, **settings)))
            self._threads = stack.enter_context(ThreadPoolExecutor(threads))
            self.wanted, self.leaders = self._filters[0].wanted, self._filters[:: self._replicates]
            for stream in self.leaders:
                if (stream.wanted.inputs, len(stream.wanted.observed)) != (
                    self.wanted.inputs,
                    len(self.wanted.observed),
                ):
                    raise InputError("the models must observe as many columns, and take the same control inputs")
                ours, theirs = list(self.wanted.observed), list(stream.wanted.observed)
                if any(name in ours and ours[place] != name for place, name in enumerate(theirs)):
                    raise InputError("the models list their observations in different orders; make them alike")
            caution_about_evidence(self.leaders[0].job.settings)
            self._cleanup = stack.pop_all()
        moments = [name for name in self.leaders[0].columns if name.endswith(("_mean", "_sd"))]
        self._shared = [name for name in moments if all(name in stream.columns for stream in self.leaders)]
        numbered = (f"{figure}_{number + 1}" for figure in FIGURES for number in range(len(models)))
        self.columns = (*numbered, "best", *self._shared)
        """`best` numbers the most probable model so far, from 1; its estimates of the shared states follow."""

    def feed(self, batches: Iterable[Batch]) -> Iterator[tuple[Block, Evidence, list[Block]]]:
        """For a few rows at a time: the output under `columns`, the evidence, and each model's own output."""
        for batch in batches:
            for first in range(0, len(batch.rows), _ROWS_AT_ONCE):
                these = slice(first, first + _ROWS_AT_ONCE)
                some = batch._replace(rows=batch.rows[these], labels=batch.labels[these])
                outcomes = list(self._threads.map(self._filter, range(len(self._filters)), itertools.repeat(some)))
                if done := min(len(rows) for _, rows, _ in outcomes):
                    step_table, labels = outcomes[0][0][:done], some.labels[:done]
                    yield self._conclude([Block(step_table, labels, rows[:done]) for _, rows, _ in outcomes])
                if failures := [(len(rows), failure) for _, rows, failure in outcomes if failure]:
                    raise min(failures, key=lambda pair: pair[0])[1]

    def _filter(self, number: int, batch: Batch) -> tuple[Floats, Floats, Exception | None]:
        stream, blocks, failure = self._filters[number], list[Block](), None
        try:
            blocks.extend(stream.feed([batch]))
        except (ModelError, InputError) as error:
            failure = type(error)(f"{self.names[number // self._replicates]}: {error}")
        result = stream.result(blocks)
        return result.givens, result.rows, failure

    def _conclude(self, blocks: list[Block]) -> tuple[Block, Evidence, list[Block]]:
        logliks = [block.rows[:, f.columns.index("loglik")] for block, f in zip(blocks, self._filters, strict=True)]
        evidence = Evidence.of(np.array(logliks).T.reshape(-1, len(self.names), self._replicates))
        own, best = blocks[:: self._replicates], evidence.probability.argmax(axis=1)
        places = [[stream.columns.index(name) for name in self._shared] for stream in self.leaders]
        track = np.array([own[model].rows[row, places[model]] for row, model in enumerate(best)])
        return own[0]._replace(rows=np.column_stack([*evidence, best + 1, track])), evidence, own

    def close(self) -> None:
        self._cleanup.close()


class Comparison:
    """The evidence for each model, by its name. `running` has the same figures after every row."""

    def __init__(self, contest: ComparisonRun, parts: Sequence[tuple[Block, Evidence, list[Block]]]) -> None:
        self.names, self.seed = contest.names, contest.seed
        self.running = Evidence(*(np.concatenate(figure) for figure in zip(*(part[1] for part in parts), strict=True)))
        self.loglik, self.loglik_se, self.log_bayes_factor, self.probability = (
            dict(zip(self.names, figure[-1].tolist(), strict=True)) for figure in self.running
        )
        winner = int(self.running.probability[-1].argmax())
        self.best = self.names[winner]
        self.track: Result = contest.leaders[winner].result([part[2][winner] for part in parts])
        """The output of one replicate of the best model."""

    def difference(self, one: str, other: str) -> tuple[float, float]:
        """The log Bayes factor of one model against another, and its standard error."""
        error = float(np.hypot(self.loglik_se[one], self.loglik_se[other])) * (one != other)
        return self.loglik[one] - self.loglik[other], error

    def summary(self) -> dict[str, Any]:
        """What `--summary` writes."""
        models = [{"name": name} | {figure: getattr(self, figure)[name] for figure in FIGURES} for name in self.names]
        return {"best": self.best, "steps": self.track.summary()["steps"], "seed": self.seed, "models": models}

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
    workers: int | None = None,
    **settings: Any,
) -> Comparison:
    """Filter the data with each model, at each point of the grid, several times. The rest is as in `run`."""
    named, (how, times) = candidates(models, grid), describe(columns, time, time_unit, reading)
    with (
        on_workers(workers, list(named.values()), settings),
        contextlib.closing(ComparisonRun(named, replicates, time_unit=time_unit, **settings)) as contest,
        observations.read(data, contest.wanted, how, times, inputs) as source,
    ):
        return Comparison(contest, list(contest.feed(source.batches)))
