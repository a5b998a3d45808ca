"""Whole series at once: filter one, or simulate one."""

import collections
import contextlib
import inspect
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from islandpf import machine
from islandpf.arrays import Floats
from islandpf.client import saved
from islandpf.client.cluster import Cluster
from islandpf.client.feeding import Feeding, Wishes
from islandpf.client.filter import Filter, OneOfMany, as_model
from islandpf.client.launch import local_cluster
from islandpf.client.local import Tell
from islandpf.client.many_series import ManySeries
from islandpf.client.result import Result
from islandpf.client.saved import File
from islandpf.client.simulation import Simulation
from islandpf.errors import Error, InputError, unknown
from islandpf.keywords import takes
from islandpf.models.model import Model
from islandpf.models.tracing import compiles
from islandpf.tables import observations
from islandpf.tables.reading import Reading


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
    by: str | None = None,
    long: Sequence[str] | None = None,
    late: Any = None,
    forecast: int = 0,
    keep_sample: bool = False,
    smooth: bool = False,
    trajectories: int = 0,
    workers: int | None = None,
    checkpoint: File | None = None,
    progress: Tell | None = None,
    **settings: Any,
) -> Result:
    """Filter a list, an array, an iterator, a frame, a mapping of columns, or a file.

    `time` is a column's name or the times themselves. With `workers`, the filter runs on that many local
    processes. It goes on from the file `checkpoint` if that exists, and is saved there at the end. `progress` is told
    the share of the smoothing, or of the series, that is done. The other settings are those of `Filter`. If it fails,
    the error's `partial` holds the rows that were computed.
    """
    how, times = describe(columns, time, time_unit, reading, by=by, long=long, late=late)
    model, lasting = as_model(model), checkpoint is not None or settings.get("stream") is not None
    wishes = Wishes(forecast, keep_sample, smooth, trajectories, lasting=lasting, quiet=bool(settings.get("quiet")))
    settings |= going_on_from(checkpoint, how, settings) | {"time_unit": time_unit}
    with on_workers(workers, [model], settings), filter_for(how, model, settings) as stream:
        feeding: Feeding | ManySeries = Feeding(stream, wishes)
        try:
            with (
                observations.read(data, stream.wanted, how, times, inputs) as source,
                contextlib.closing(feeding := feeding_of(stream, how, wishes, source, settings)),
            ):
                collections.deque(feeding.feed(source.batches, progress), maxlen=0)
                result = feeding.finish(progress)
            if checkpoint is not None:
                stream.save(checkpoint)
        except Error as error:
            error.partial = feeding.so_far()
            raise
    for own in (result, *result.series.values()):
        own.observed_names = source.names
    return result


def filter_for(reading: Reading, model: Model, settings: Mapping[str, Any]) -> Filter:
    return (Filter if reading.by is None else OneOfMany)(model, **settings)


def feeding_of(
    stream: Filter, reading: Reading, wishes: Wishes, source: observations.Source, settings: Mapping[str, Any]
) -> Feeding | ManySeries:
    if reading.by is None:
        return Feeding(stream, wishes)
    return ManySeries(stream, settings, reading.by, wishes, source.live)


def going_on_from(checkpoint: File | None, reading: Reading, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The further settings for a filter that is kept in a file, which need not exist yet."""
    if reading.by is not None and (checkpoint or any(settings.get(name) for name in ("stream", "keep", "start_from"))):
        raise InputError("a stream or a saved filter holds one series; with --by, leave out --stream and --checkpoint")
    if checkpoint is None:
        return {}
    saved.check_writable(checkpoint)
    return {"start_from": checkpoint} if os.path.exists(checkpoint) else {}


def describe(
    columns: Sequence[str] | str | None, time: Any, time_unit: str, reading: Mapping[str, Any] | None, **layout: Any
) -> tuple[Reading, Any]:
    """How to read the data, and the times if they were given beside it. The `layout` is `by`, `long` and `late`."""
    for name in reading or {}:
        if name not in Reading.__dataclass_fields__.keys() - {"columns", "time", "time_unit"}:
            raise unknown("reading option", name, list(Reading.__dataclass_fields__)[3:])
    rest, named = {**(reading or {}), **{k: v for k, v in layout.items() if v is not None}}, isinstance(time, str)
    if not isinstance(rest.get("by"), str | None):
        raise InputError(f"by is the name of one column of the data, not {rest['by']!r:.60}")
    if isinstance(rest.get("long"), str):
        rest["long"] = rest["long"].split(",")
    listed = None if columns is None else [columns] if isinstance(columns, str) else [str(name) for name in columns]
    return Reading(columns=listed, time=time if named else None, time_unit=time_unit, **rest), None if named else time


@contextlib.contextmanager
def on_workers(
    workers: int | None, models: Sequence[Model], settings: dict[str, Any], by_class: bool = False
) -> Iterator[Cluster | None]:
    """If workers are asked for, start them, and put their cluster in the settings of a `Filter`.

    They get the files of the models that do not compile, or of all if those are to go `by_class`.
    """
    if workers is None:
        yield settings.get("cluster")
        return
    if settings.get("cluster") is not None:
        raise InputError("give either workers or a cluster, not both")
    files = {_file_of(model) for model in models if by_class or not compiles(model)}
    with local_cluster(workers, settings.get("threads"), sorted(filter(None, files))) as cluster:
        settings.update(cluster=cluster, min_workers=workers)
        yield cluster


def _file_of(model: Model) -> str | None:
    if type(model).__module__.startswith("islandpf."):
        return None
    with contextlib.suppress(TypeError, OSError):
        return inspect.getfile(type(model))
    raise InputError(f"{type(model).__name__} runs on the NumPy path, so workers need it in a file; save it in one")


@takes()
def simulate(
    model: Model | type[Model] | str,
    steps: int,
    seed: int | None = None,
    *,
    time: Any = None,
    inputs: Mapping[str, Any] | None = None,
    start_time: float | None = None,
    replicates: int | None = None,
) -> dict[str, Floats]:
    """Columns drawn from the model: `time`, the control inputs, the observations, and `true_<state>`.

    With `replicates`, each has a row for every one of them.
    """
    drawn = Simulation(as_model(model), steps, seed, inputs, time, start_time, replicates)
    if (need := 16 * drawn.steps * drawn.replicates * len(drawn.columns)) > machine.memory():
        raise InputError(f"the simulation needs {machine.in_units(need)}; draw less, or use `islandpf simulate --out`")
    columns = np.array(list(drawn)).T
    return dict(zip(drawn.columns, columns[:, 0] if replicates is None else columns, strict=True))
