"""`Filter`: a model and a method, fed with observations as they come."""

import copy
import logging
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Self

import msgspec
import numpy as np

from islandpf import defaults
from islandpf.arrays import Floats
from islandpf.client import saved
from islandpf.client.cluster import Cluster
from islandpf.client.local import Tell
from islandpf.client.opening import Opening
from islandpf.client.preparation import going_on
from islandpf.client.remote import Remote, Streaming
from islandpf.client.result import Block, Estimate, Particles, Result, summary_of
from islandpf.client.saved import File, LastRow, SavedFilter, Standing
from islandpf.errors import Error, InputError, unknown
from islandpf.filters.errands import NO_PATHS, Kind
from islandpf.filters.orders import NOTHING
from islandpf.filters.registry import check_holds_particles
from islandpf.filters.settings import MAX_FORECAST, Settings
from islandpf.filters.smoother import Paths
from islandpf.keywords import takes, whole
from islandpf.models.loading import load_model
from islandpf.models.model import Model, Named
from islandpf.models.step import DT, TIME
from islandpf.protocol.traffic import Totals, Traffic
from islandpf.tables import observations, times
from islandpf.tables.numbers import show
from islandpf.tables.reading import Reading
from islandpf.tables.single_row import plain_row
from islandpf.tables.table import Batch, by_column

log = logging.getLogger("islandpf")

_INTERRUPTED = Error("it was interrupted in the middle of a step")


def as_model(model: Model | type[Model] | str) -> Model:
    """From a model, its class, a built-in's name or `FILE.py:Class`."""
    if isinstance(model, str):
        return load_model(model)
    return model() if isinstance(model, type) else model


class Filter:
    """A filter in this process or, given a `cluster`, on its workers. The output is the same.

    The `settings` are the fields of `filters.settings.Settings`, such as `method`, `particles` and `seed`. A `stream`
    name lets the filter outlive this object, to be continued or read later. `start_from` is a file that `save`
    wrote, with this model and these settings. `docs/python.md` describes the rest.
    """

    _alone = True
    """Whether workers that it leaves idle are worth a notice, as no other filters of its run keep them busy."""

    @takes(Settings)
    def __init__(
        self,
        model: Model | type[Model] | str,
        *,
        expectations: Mapping[str, Callable[[Named], Any]] | None = None,
        time_unit: str = Reading.time_unit,
        quiet: bool = False,
        threads: int | None = None,
        cluster: Cluster | None = None,
        stream: str | None = None,
        resume: bool = False,
        min_workers: int = defaults.MIN_WORKERS,
        keep: int | None = None,
        start_from: File | SavedFilter | None = None,
        **settings: Any,
    ) -> None:
        self.time_unit, self._warn = time_unit, log.debug if quiet else log.warning
        self.model = _with_expectations(as_model(model), expectations) if expectations else as_model(model)
        if cluster is None and (stream is not None or keep is not None):
            trouble = "with a name lives" if keep is None else "keeps its rows"
            raise InputError(f"a stream {trouble} on a coordinator; pass a cluster too")
        streaming = None if cluster is None else Streaming(cluster, stream, resume, min_workers, keep)
        with saved.opened(start_from) as start:
            opening = Opening(self.model, settings, time_unit, quiet, threads, streaming, start, self._alone)
        self._backend, self._own_warnings = opening.backend, opening.warnings
        self._tables, self._traced_by = dict(opening.tables), opening.traced_by
        self.job, self.columns = self._backend.job, self._backend.columns
        self.wanted, self._controls = opening.prepared.reading(self.job.settings)
        self._last = opening.last
        if start and self._last:
            self.wanted = going_on(self.wanted, self._last[0], self._last[2])
        self._stopped: Error | None = None
        self._warned, self._closed = len(start.standing.origin.totals.run.warnings) if start else 0, False

    @classmethod
    @takes()
    def load(
        cls,
        path: File,
        cluster: Cluster | None = None,
        *,
        quiet: bool = False,
        threads: int | None = None,
        stream: str | None = None,
        min_workers: int = defaults.MIN_WORKERS,
        keep: int | None = None,
    ) -> Self:
        """The filter that `save` wrote, here or on a cluster. It goes on with the bits that it would have had.

        The file holds a compiled model. The class of one on the NumPy path must have been imported.
        """
        with saved.opened(saved.path_of(path)) as start:
            assert start is not None
            return cls(
                start.model(),
                start_from=start,
                time_unit=start.standing.time_unit,
                quiet=quiet,
                threads=threads,
                cluster=cluster,
                stream=stream,
                min_workers=min_workers,
                keep=keep,
            )

    def save(self, path: File) -> None:
        """Write the filter to a file, which is replaced only once the new one is whole. The filter can go on."""
        self._check_usable()
        backend = self._backend
        standing = Standing(
            job=self.job,
            tables=self._tables,
            traced_by=self._traced_by,
            origin=backend.origin(),
            time_unit=self.time_unit,
            dated=self.wanted.dated,
            warnings=self._own_warnings,
            last=self._last,
        )
        saved.write(path, standing, backend.write_checkpoint)

    def sibling(self, settings: Settings, quiet: bool = False) -> Self:
        """A new filter of the same model and in the same place, with other settings. Nothing is traced again."""
        other, backend = (
            object.__new__(type(self)),
            self._backend.another(msgspec.structs.replace(self.job, settings=settings)),
        )
        vars(other).update(vars(self), _backend=backend, job=backend.job, columns=backend.columns)
        other._last, other._stopped, other._warned, other._closed = None, None, 0, False
        other._warn, other._own_warnings = (log.debug, []) if quiet else (self._warn, list(self._own_warnings))
        return other

    def errand(self, kind: Kind, rows: Floats = NOTHING, paths: Paths = NO_PATHS, tell: Tell | None = None) -> Floats:
        """For the library's own use: see `filters.errands`."""
        self._check_usable()
        return self._backend.errand(kind, rows, paths, tell)

    @property
    def seed(self) -> int:
        return self.job.settings.seed

    @property
    def steps(self) -> int:
        """How many rows it has taken in, with those of the stream or the file that it goes on from."""
        return self._backend.clock.count

    def update(self, y: Any, time: Any = None, inputs: Mapping[str, float] | None = None) -> Estimate:
        """Take in one observation: a number, a sequence in the model's order, or a mapping by name.

        None and NaN are missing. One that is malformed is refused, and leaves the filter as it was; a
        `ModelError` ends the filter.
        """
        if not isinstance(y, float) and isinstance(y, Mapping):
            y = by_column(y, self.wanted.inputs)
            inputs = {name: y[name] for name in self.wanted.inputs if name in y} | dict(inputs or {})
            controls_only = set(self.wanted.inputs) - set(self.wanted.observed)
            y = self._in_order({name: value for name, value in y.items() if name not in controls_only})
        self._check_usable()
        plain, backend = plain_row(y, time, inputs, self.wanted), self._backend
        if plain is None or (step_data := backend.clock.tick(self.job.signature, plain[0])) is None:
            return self._read_and_update(y, time, inputs)
        self._stopped = _INTERRUPTED
        try:
            output = backend.step(*plain, step_data)
        except Error as error:
            self._stopped = error
            raise
        self._stopped, self._last = None, (step_data, *plain)
        self._pass_on_warnings()
        return Estimate(self.job, self.columns, step_data, output)

    def _read_and_update(self, y: Any, time: Any, inputs: Mapping[str, float] | None) -> Estimate:
        columns = {name: [value] for name, value in (inputs or {}).items()}
        reading, wanted = Reading(time_unit=self.time_unit), self.wanted._replace(timed=False)
        with observations.read([y], wanted, reading, None if time is None else [time], columns) as source:
            (block,) = self.feed(source.batches)
        return Estimate(self.job, self.columns, block.givens[0], block.rows[0])

    def _in_order(self, named: Mapping[str, Any]) -> list[Any]:
        cells = dict.fromkeys(self.wanted.observed)
        vectors = {variable.name: variable.components for variable in self.job.signature.observed if variable.dims}
        for name, value in named.items():
            if name in cells:
                cells[name] = value
            elif name not in vectors:
                raise unknown("observation", name, [*vectors, *cells])
            elif value is not None:
                if vectors[name][-1] in self.wanted.optional and np.ndim(value):
                    value = [*value, *[None] * (len(vectors[name]) - len(value))]
                if np.shape(value) != (len(vectors[name]),):
                    raise InputError(f"{name} has {len(vectors[name])} components; give a value or None for each")
                cells.update(zip(vectors[name], value, strict=True))
        return list(cells.values())

    def feed(self, batches: Iterable[Batch]) -> Iterator[Block]:
        """The output for batches of observations, as soon as it is known."""
        backend = self._backend
        for batch in batches:
            self._check_usable()
            if batch.warning and batch.warning not in self._own_warnings:
                self._own_warnings.append(batch.warning)
                self._warn("%s", batch.warning)
            as_read, batch = batch.rows, batch._replace(rows=self._controls.filled(batch.rows, backend.clock.count))
            step_table, refusal = backend.clock.stamp(self.job.signature, batch.rows)
            self._stopped = _INTERRUPTED
            try:
                first = 0
                for rows in backend.filter(batch, step_table):
                    some, first = slice(first, first + len(rows)), first + len(rows)
                    label = batch.labels[first - 1] if batch.labels else ""
                    self._last = step_table[first - 1], as_read[first - 1].tolist(), label
                    yield Block(step_table[some], batch.labels[some], rows)
                    self._pass_on_warnings()
            except Error as error:
                self._stopped = error
                raise
            self._stopped = None
            if refusal is not None:
                raise refusal

    def _check_usable(self) -> None:
        if self._closed:
            raise InputError("the filter is closed; make a new one")
        if self._stopped is not None:
            raise type(self._stopped)(f"the filter has stopped, so make a new one. The cause: {self._stopped}")

    def _pass_on_warnings(self) -> None:
        warnings = self._backend.totals.run.warnings
        for warning in warnings[self._warned :]:
            self._warn("%s", warning)
        self._warned = len(warnings)

    def _latest(self) -> LastRow:
        self._check_usable()
        if self._last is None:
            raise InputError("the filter has taken in no observation yet; give it one first")
        return self._last

    def forecast(self, steps: int, inputs: Mapping[str, Any] | None = None) -> Result:
        """The rows to come, with nothing observed. The filter itself stays where it is.

        The last gap in time is repeated, and so are the last control inputs unless others are given.
        """
        signature, (step_data, as_read, label) = self.job.signature, self._latest()
        rows = np.full((whole("forecast", steps, 1, MAX_FORECAST), signature.row_width), math.nan)
        rows[:, 0] = step_data[TIME] + step_data[DT] * np.arange(1, len(rows) + 1)
        inputs = by_column(inputs or {}, signature.inputs)
        for place, name in enumerate(signature.inputs):
            rows[:, 1 + place] = inputs.get(name, as_read[1 + place])
        rows = self._controls.filled(rows, self._backend.clock.count)
        step_table = self._backend.clock.ahead(signature, rows)
        labels = times.later(label or show(step_data.item(TIME)), np.r_[step_data[TIME], rows[:, 0]], self.time_unit)
        return self.result([Block(step_table, labels, self._backend.errand("forecast", rows))])

    def sample(self) -> Particles:
        """The weighted particles of all the islands."""
        self._latest()
        check_holds_particles(self.job.settings)
        return Particles.of(self.job.signature.states, self._backend.errand("particles"))

    def smoothed(self, result: Result) -> Result:
        """Each row's means and sds given the `lag` rows after it, from a result that ends at the latest row."""
        lag, states = self.job.settings.lag, self.job.signature.states
        if not lag:
            raise InputError("smoothing needs a lag; give one with --lag")
        self._latest()
        moments = self.columns[: 2 * self.job.signature.state_width]
        first = self.columns.index(f"{states[0].components[0]}_lag{lag}_mean")
        rows = np.vstack([result.rows[lag:, first : first + len(moments)], self._backend.errand("smoothed")])
        return self.result([Block(result.givens, result.labels, rows[-len(result) :])], moments)

    def settle(self) -> None:
        """Carry out the last step's exchange now, so that its traffic is counted. No output depends on it."""
        if self._stopped is None and not self._closed:
            self._backend.errand("settle")

    @property
    def loglik(self) -> float:
        return self._backend.totals.run.loglik

    @property
    def loglik_se(self) -> float | None:
        return self._backend.totals.run.loglik_se

    @property
    def traffic(self) -> Traffic:
        self.settle()
        return self._backend.totals.traffic

    def summary(self) -> dict[str, Any]:
        """What `--summary` writes."""
        self.settle()
        return summary_of(self.job, self._totals())

    def result(self, blocks: Sequence[Block], columns: Sequence[str] = ()) -> Result:
        """Some of this filter's output, with its totals as they stand."""
        return Result(self.job, columns or self.columns, blocks, self._totals(), self.time_unit)

    def _totals(self) -> Totals:
        totals = copy.deepcopy(self._backend.totals)
        totals.run.warnings[:0] = self._own_warnings
        return totals

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._backend.close()

    def __getstate__(self) -> dict[str, Any]:
        self._check_usable()
        if isinstance(self._backend, Remote):
            raise InputError("a filter on a cluster cannot be copied or pickled; `save` it, or give it a stream name")
        if "expectations" in vars(self.model) and not self.job.compiled:
            raise InputError("to be copied or pickled, a NumPy-path model needs its expectations as a method")
        model = copy.copy(self.model)
        vars(model).pop("expectations", None)  # They are functions, and a compiled model's graph has them.
        return vars(self) | {"model": model}

    def __copy__(self) -> Self:
        """Two filters cannot share their particles."""
        return copy.deepcopy(self)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self.close()


class OneOfMany(Filter):
    _alone = False


def _with_expectations(model: Model, functions: Mapping[str, Callable[[Named], Any]]) -> Model:
    extended = copy.copy(model)
    vars(extended)["expectations"] = lambda x, step: {
        **model.expectations(x, step),
        **{name: function(x) for name, function in functions.items()},
    }
    return extended
