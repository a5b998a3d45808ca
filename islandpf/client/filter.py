"""`Filter`: a model and a method, fed with observations as they come."""

import copy
import logging
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np

from islandpf import defaults
from islandpf.arrays import Floats
from islandpf.client.cluster import Cluster
from islandpf.client.local import Backend, Local
from islandpf.client.preparation import Preparation
from islandpf.client.remote import Remote, method_of
from islandpf.client.result import Block, Estimate, Particles, Result, summary_of
from islandpf.errors import Error, InputError, unknown
from islandpf.filters.registry import METHODS, spread
from islandpf.filters.settings import MAX_FORECAST, Settings
from islandpf.keywords import declared, takes, whole
from islandpf.models.loading import load_model
from islandpf.models.model import Model, Named
from islandpf.models.step import DT, TIME
from islandpf.protocol.job import Job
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
    name lets the filter outlive this object, to be continued or read later. `docs/python.md` describes the rest.
    """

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
        **settings: Any,
    ) -> None:
        self.time_unit, self._warn = time_unit, log.debug if quiet else log.warning
        self.model = _with_expectations(as_model(model), expectations) if expectations else as_model(model)
        own = method_of(cluster, stream, settings) if cluster is not None and stream is not None else {}
        prepared = Preparation(self.model, settings | own, time_unit)
        dynamics, chosen, self._own_warnings = prepared.dynamics, prepared.settings, prepared.warnings
        if prepared.notice:
            self._warn("%s", prepared.notice)
            if expectations and cluster is not None:
                raise InputError("on the NumPy path, workers need the expectations as a method of the model's class")
        left_open = [name for name in declared(Settings) if settings.get(name) is None]
        if "islands" in left_open and not dynamics.compiled:
            chosen = spread(chosen, dynamics.signature)
        job = Job.of(self.model, dynamics, chosen)
        if cluster is not None:
            least = whole("min-workers", min_workers, 1, 4096)
            self._backend: Backend = (remote := Remote(job, dynamics.tables, cluster, stream, left_open, least, resume))
            self._mention_idle_workers(remote)
        elif stream is not None:
            raise InputError("a stream with a name lives on a coordinator; pass a cluster too")
        else:
            self._backend = Local(job, dynamics, threads)
        self.job, self.columns = self._backend.job, self._backend.columns
        self.wanted, self._controls = prepared.reading(self.job.settings)
        for warning in self._own_warnings:
            self._warn("%s", warning)
        self._last: tuple[Floats, list[float], str] | None = None
        """The latest step's data, its row as it was read, and its label."""
        self._stopped: Error | None = None
        self._warned, self._closed = 0, False

    def _mention_idle_workers(self, remote: Remote) -> None:
        """For a compiled model that is no cause to warn: a filter so small would gain little from them."""
        settings = remote.job.settings
        if settings.islands < min(remote.workers, settings.particles):
            notice = (
                f"{remote.workers - settings.islands} of the {remote.workers} workers will be idle, as the filter has "
                f"{settings.islands} island(s); to use them all, give --islands {remote.workers}"
            )
            if not remote.job.compiled:
                self._own_warnings.append(notice)
            elif self._warn != log.debug:
                log.info("%s", notice)

    @property
    def seed(self) -> int:
        return self.job.settings.seed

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
        reading = Reading(time_unit=self.time_unit)
        with observations.read([y], self.wanted, reading, None if time is None else [time], columns) as source:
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

    def _latest(self) -> tuple[Floats, list[float], str]:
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
        if not METHODS[self.job.settings.method].particles:
            raise InputError(f"method {self.job.settings.method} holds no particles; choose another to get a sample")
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
            raise InputError(
                "a filter on a cluster cannot be copied or pickled; give it a stream name, and go on by that"
            )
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


def _with_expectations(model: Model, functions: Mapping[str, Callable[[Named], Any]]) -> Model:
    extended = copy.copy(model)
    vars(extended)["expectations"] = lambda x, step: {
        **model.expectations(x, step),
        **{name: function(x) for name, function in functions.items()},
    }
    return extended
