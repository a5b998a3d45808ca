"""Whole series at once: filter one, or simulate one."""

import contextlib
import inspect
import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from islandpf.arrays import Floats
from islandpf.client import saved
from islandpf.client.cluster import Cluster
from islandpf.client.filter import Filter, as_model
from islandpf.client.launch import local_cluster
from islandpf.client.result import Block, Result
from islandpf.client.saved import File
from islandpf.errors import Error, InputError, unknown
from islandpf.filters.clock import Clock
from islandpf.filters.settings import finite_or_none, seed_or_fresh
from islandpf.keywords import takes, whole
from islandpf.models import simulation
from islandpf.models.model import Model
from islandpf.models.signature import components
from islandpf.models.step import INPUTS, TIME
from islandpf.models.tracing import compiles, trace
from islandpf.tables import observations
from islandpf.tables.conversion import BATCH
from islandpf.tables.reading import Reading
from islandpf.tables.table import by_column


@takes(Filter.__init__)
def run(
    model: Model | type[Model] | str,
    data: Any,
    *,
    columns: Sequence[str] | str | None = None,
    time: Any = None,
    time_unit: str = Reading.time_unit,
    inputs: Mapping[str, Any] | None = None,
    reading: Mapping[str, Any] | None = None,
    forecast: int = 0,
    keep_sample: bool = False,
    workers: int | None = None,
    checkpoint: File | None = None,
    **settings: Any,
) -> Result:
    """Filter a list, an array, an iterator, a frame, a mapping of columns, or a file.

    `time` is a column's name or the times themselves. With `workers`, the filter runs on that many local
    processes. It goes on from the file `checkpoint` if that exists, and is saved there at the end. The other
    settings are those of `Filter`. If it fails, the error's `partial` holds the rows that were computed.
    """
    model, blocks = as_model(model), list[Block]()
    how, times = describe(columns, time, time_unit, reading)
    settings |= going_on_from(checkpoint)
    with on_workers(workers, [model], settings), Filter(model, time_unit=time_unit, **settings) as stream:
        try:
            with observations.read(data, stream.wanted, how, times, inputs) as source:
                blocks.extend(stream.feed(source.batches))
            ahead, sample = (
                stream.forecast(forecast) if forecast else None,
                stream.sample() if keep_sample else None,
            )
            smoothed = stream.smoothed(stream.result(blocks)) if stream.job.settings.lag else None
            stream.settle()
            if checkpoint is not None:
                stream.save(checkpoint)
        except Error as error:
            error.partial = stream.result(blocks)
            raise
        result = stream.result(blocks)
    result.forecast, result.sample, result.smoothed, result.observed_names = ahead, sample, smoothed, source.names
    return result


def going_on_from(checkpoint: File | None) -> dict[str, Any]:
    """The settings for a filter that is kept in a file, which need not exist yet."""
    if checkpoint is None:
        return {}
    saved.check_writable(checkpoint)
    return {"start_from": checkpoint} if os.path.exists(checkpoint) else {}


def describe(
    columns: Sequence[str] | str | None, time: Any, time_unit: str, reading: Mapping[str, Any] | None
) -> tuple[Reading, Any]:
    """How to read the data, and the times if they were given beside it."""
    for name in reading or {}:
        if name not in Reading.__dataclass_fields__.keys() - {"columns", "time", "time_unit"}:
            raise unknown("reading option", name, list(Reading.__dataclass_fields__)[3:])
    named = isinstance(time, str)
    listed = None if columns is None else [columns] if isinstance(columns, str) else [str(name) for name in columns]
    how = Reading(columns=listed, time=time if named else None, time_unit=time_unit, **(reading or {}))
    return how, None if named else time


@contextlib.contextmanager
def on_workers(workers: int | None, models: Sequence[Model], settings: dict[str, Any]) -> Iterator[Cluster | None]:
    """If workers are asked for, start them, and put their cluster in the settings of a `Filter`."""
    if workers is None:
        yield settings.get("cluster")
        return
    if settings.get("cluster") is not None:
        raise InputError("give either workers or a cluster, not both")
    files = {_file_of(model) for model in models if not compiles(model)}
    with local_cluster(workers, settings.get("threads"), sorted(filter(None, files))) as cluster:
        settings.update(cluster=cluster, min_workers=workers)
        yield cluster


def _file_of(model: Model) -> str | None:
    if type(model).__module__.startswith("islandpf."):
        return None
    with contextlib.suppress(TypeError, OSError):
        return inspect.getfile(type(model))
    raise InputError(f"{type(model).__name__} runs on the NumPy path, so workers need it in a file; save it in one")


class Simulation:
    """Iterating gives rows under `columns`."""

    def __init__(
        self,
        model: Model,
        steps: int,
        seed: int | None,
        inputs: Mapping[str, Any] | None,
        time: Any = None,
        start_time: float | None = None,
    ) -> None:
        self._start_time = finite_or_none("start-time", start_time)
        self._dynamics, self._steps = trace(model)[0], whole("steps", steps, 1, 10**12)
        self.seed, signature, inputs = seed_or_fresh("seed", seed), self._dynamics.signature, inputs or {}
        inputs = by_column(inputs, signature.inputs)
        for name in inputs:
            if name not in signature.inputs:
                raise unknown("control input", name, signature.inputs)
        if np.asarray(time).dtype.kind in "MO" and time is not None:
            raise InputError("simulate takes the times as numbers; give the days or seconds since the first")
        self._known = [self._column("the time", np.nan if time is None else time)]
        self._known += [self._column(f"the control input {name}", inputs.get(name, ())) for name in signature.inputs]
        states = [f"true_{name}" for name in components(signature.states)]
        self.columns = ["time", *signature.inputs, *components(signature.observed), *states]

    def _column(self, name: str, values: Any) -> Floats:
        try:
            return np.broadcast_to(np.asarray(values, dtype=float), self._steps)
        except (ValueError, TypeError):
            raise InputError(f"{name} needs one number, or one for each row; give it as --input NAME=VALUE") from None

    def step_table(self) -> Iterator[Floats]:
        """The data of each step, with nothing observed."""
        clock, signature = Clock.starting(self._start_time), self._dynamics.signature
        for first in range(0, self._steps, BATCH):
            rows = np.full((min(BATCH, self._steps - first), signature.row_width), np.nan)
            rows[:, : len(self._known)] = np.transpose([values[first : first + BATCH] for values in self._known])
            step_table, refusal = clock.stamp(signature, rows)
            yield from step_table
            if refusal is not None:
                raise refusal

    def __iter__(self) -> Iterator[Floats]:
        signature, (step_table, again) = self._dynamics.signature, itertools.tee(self.step_table())
        width = signature.state_width
        paths = simulation.simulate(self._dynamics, step_table, self.seed, start_time=self._start_time)
        for step_data, drawn in zip(again, paths, strict=True):
            inputs = step_data[INPUTS : INPUTS + len(signature.inputs)]
            yield np.concatenate([[step_data[TIME]], inputs, drawn[width:, 0], drawn[:width, 0]])


@takes()
def simulate(
    model: Model | type[Model] | str,
    steps: int,
    seed: int | None = None,
    *,
    time: Any = None,
    inputs: Mapping[str, Any] | None = None,
    start_time: float | None = None,
) -> dict[str, Floats]:
    """Columns drawn from the model: `time`, the control inputs, the observations, and `true_<state>`."""
    drawn = Simulation(as_model(model), steps, seed, inputs, time, start_time)
    return dict(zip(drawn.columns, np.array(list(drawn)).T, strict=True))
