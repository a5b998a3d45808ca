"""What a filter gives back."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import msgspec
import numpy as np

from islandpf.arrays import Floats
from islandpf.client import notebook
from islandpf.errors import InputError, unknown
from islandpf.filters import covariance
from islandpf.filters.settings import Settings
from islandpf.keywords import offered
from islandpf.models.signature import Variable, components, laid_out
from islandpf.models.step import INDEX, TIME
from islandpf.protocol.job import Job
from islandpf.protocol.messages import Fetched
from islandpf.protocol.traffic import Totals, Traffic
from islandpf.tables import times
from islandpf.tables.numbers import show
from islandpf.tables.reading import Reading
from islandpf.tables.writer import COUNTS

if TYPE_CHECKING:
    import matplotlib.figure

    from islandpf.plots.runs import Run

_PLANES = ("x", "y"), ("east", "north"), ("px", "py"), ("lon", "lat"), ("x", "z")


class Particles(NamedTuple):
    """The weighted particles of all the islands. A vector state has a row for each particle."""

    states: dict[str, Floats]
    weights: Floats
    """They sum to 1."""

    @classmethod
    def of(cls, states: Sequence[Variable], cloud: Floats) -> "Particles":
        weights = np.exp(cloud[-1] - cloud[-1].max())
        named = {v.name: cloud[place].T if v.dims else cloud[place.start] for v, place in laid_out(states)}
        return cls(named, weights / weights.sum())

    def plot(
        self, path: Any = None, states: Sequence[str] = (), title: str = "The particles"
    ) -> "matplotlib.figure.Figure":
        """Draw their density in one component or two, with the mean; and save it, given a path."""
        from islandpf.plots.plane import draw_cloud

        columns = {name: values for name, values in self.states.items() if values.ndim == 1}
        columns |= {f"{n}_{i}": own for n, v in self.states.items() if v.ndim > 1 for i, own in enumerate(v.T)}
        return draw_cloud(
            title, {n: columns[n] for n in pair_among(list(columns), states, least=1)}, self.weights, path
        )


class _Columns:
    """Output by name. A vector's components come together under its name, and also one by one."""

    def __init__(self, job: Job, columns: Sequence[str], rows: Floats) -> None:
        self.job, self.columns, self.rows = job, tuple(columns), rows

    @functools.cached_property
    def _places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.columns)}

    def _at(self, place: int) -> Any:
        return self.rows[:, place] if self.rows.ndim == 2 else self.rows.item(place)

    def __getitem__(self, column: str) -> Any:
        """Any column of the output, such as `level_mean`."""
        return self._at(self._places[column])

    def _named(self, variables: Sequence[Variable], suffix: str, needs: str = "") -> dict[str, Any]:
        if f"{variables[0].components[0]}{suffix}" not in self._places:
            raise InputError(f"that was not computed; run the filter with {needs}")
        variables = [variable for variable in variables if variable.components[0] + suffix in self._places]
        named = {name: self[name + suffix] for name in components(variables)}
        vectors = {v.name: np.stack([named[name] for name in v.components], axis=-1) for v in variables if v.dims}
        return named | vectors

    @functools.cached_property
    def mean(self) -> dict[str, Any]:
        """Of each state and each of the model's expectations."""
        return self._named(self.job.signature.states + self.job.signature.expectations, "_mean")

    @functools.cached_property
    def sd(self) -> dict[str, Any]:
        return self._named(self.job.signature.states + self.job.signature.expectations, "_sd")

    def quantile(self, level: float) -> dict[str, Any]:
        return self._named(self.job.signature.states, f"_q{float(level)!r}", f"quantiles=[{level}]")

    @property
    def mcse(self) -> dict[str, Any]:
        """The Monte Carlo standard error of each state's mean."""
        return self._named(self.job.signature.states, "_mcse", "mc_error=True")

    @property
    def cov(self) -> Floats:
        """The covariance of the state's components, in the order of their columns. The last two axes are its own."""
        width, pairs = self.job.signature.state_width, covariance.columns_of(self.job.signature)
        if not self.job.settings.covariance or "ess" not in self._places:
            raise InputError("that was not computed; run the filter with covariance=True")
        cov, (above, right) = np.empty((*self.rows.shape[:-1], width, width)), np.triu_indices(width, 1)
        cov[..., above, right] = cov[..., right, above] = self.rows[..., self.rows.shape[-1] - len(pairs) :]
        cov[..., range(width), range(width)] = self.rows[..., 1 : 2 * width : 2] ** 2
        return cov

    @property
    def predicted_mean(self) -> dict[str, Any]:
        """Of each observation, given those before it."""
        return self._named(self.job.signature.observed, "_predicted_mean", "predict=True")

    @property
    def predicted_sd(self) -> dict[str, Any]:
        return self._named(self.job.signature.observed, "_predicted_sd", "predict=True")

    @property
    def ess(self) -> Any:
        """The effective sample size, over all the islands."""
        return self["ess"]

    @property
    def particles(self) -> Any:
        """Their number."""
        return self["particles"]


class Estimate(_Columns):
    """The output for one observation."""

    def __init__(self, job: Job, columns: Sequence[str], given: Floats, row: Floats) -> None:
        super().__init__(job, columns, row)
        self.index, self.time = int(given.item(INDEX)), given.item(TIME)

    @property
    def loglik(self) -> float:
        """Of all the observations so far."""
        return float(self["loglik"])

    def __repr__(self) -> str:
        return f"Estimate(time={self.time:g}, mean={self.mean}, sd={self.sd}, loglik={self.loglik:.4f})"


class Block(NamedTuple):
    """Consecutive rows: their steps' data, their times as text, and their output."""

    givens: Floats
    labels: Sequence[str]
    """Empty, or of empty strings, where the data had no time column."""
    rows: Floats
    series: Sequence[str] = ()
    """The name of each row's own, if there are several."""

    @classmethod
    def of(cls, page: Fetched) -> "Block":
        return cls(page.givens, page.labels, page.rows)

    @property
    def times(self) -> list[str]:
        return list(self.labels) if any(self.labels) else [show(time) for time in self.givens[:, TIME].tolist()]


class Result(_Columns):
    """The output for a series, with a value for each row under each name."""

    def __init__(
        self,
        job: Job,
        columns: Sequence[str],
        blocks: Sequence[Block],
        totals: Totals,
        time_unit: str = Reading.time_unit,
    ) -> None:
        rows = np.concatenate([np.empty((0, len(columns))), *(block.rows for block in blocks)])
        super().__init__(job, columns, rows)
        self._blocks, self._totals, self._time_unit = blocks, totals, time_unit
        self.observed_names = components(job.signature.observed)
        """As the data called them."""
        self.givens = np.concatenate([np.empty((0, job.signature.step_width)), *(block.givens for block in blocks)])
        self.forecast: Result | None = None
        """The rows beyond the data, if they were asked for."""
        self.smoothed: Result | None = None
        """Each row's means and sds given the whole series or, with a lag alone, that many later rows."""
        self.sample: Particles | None = None
        """The weighted particles after the last row, if they were asked for."""

        self.trajectories: dict[str, Floats] = {}
        """Of each state, by path and row, if they were asked for."""
        self.by: str | None = None
        self.series: dict[str, Result] = {}
        """If the rows are those of several: the column that named them, and each one's own result."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.1.0 pickled fewer attributes."""
        vars(self).update({"trajectories": {}, "by": None, "series": {}} | state)

    def like(self, blocks: Sequence[Block], columns: Sequence[str] = (), totals: Totals | None = None) -> "Result":
        """Other rows of the same run."""
        other = Result(self.job, columns or self.columns, blocks, totals or self._totals, self._time_unit)
        other.by = self.by
        return other

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def names(self) -> list[str]:
        """Of each row's series, if there are several."""
        return [name for block in self._blocks for name in block.series]

    @property
    def totals(self) -> Totals:
        return self._totals

    @property
    def time(self) -> Floats:
        """As the model saw it."""
        return self.givens[:, TIME]

    @property
    def axis(self) -> Any:
        """The times as numbers, or as dates if that is what they were."""
        first = self._blocks[0].times[0] if self._blocks else ""
        return times.as_written(first, self.time, self._time_unit)

    @property
    def labels(self) -> list[str]:
        """The times as they were written."""
        return [time for block in self._blocks for time in block.times]

    @property
    def observations(self) -> Floats:
        return self.givens[:, self.job.signature.observation_start :]

    @property
    def loglik(self) -> float:
        """The logarithm of the estimated likelihood of all the observations."""
        return self._totals.run.loglik

    @property
    def loglik_se(self) -> float | None:
        """Its Monte Carlo standard error; None where one run cannot tell."""
        return self._totals.run.loglik_se

    @property
    def traffic(self) -> Traffic:
        return self._totals.traffic

    @property
    def seed(self) -> int:
        return self.job.settings.seed

    @property
    def seconds(self) -> float:
        """Spent filtering, without reading, writing or compiling the model."""
        return self._totals.seconds

    @property
    def peak_imbalance(self) -> float:
        """The largest island over the mean island, at the worst step."""
        return self._totals.run.peak_imbalance

    @property
    def warnings(self) -> list[str]:
        return self._totals.run.warnings

    def summary(self) -> dict[str, Any]:
        """What `--summary` writes."""
        facts = ("loglik", "loglik_se", "steps", "seed")
        series = {name: {fact: own[fact] for fact in facts} for name, own in self._summaries()}
        return summary_of(self.job, self._totals) | ({"series": series} if series else {})

    def _summaries(self) -> Iterator[tuple[str, dict[str, Any]]]:
        return ((name, own.summary()) for name, own in self.series.items())

    def to_pandas(self) -> Any:
        """A frame with the columns of the command line's output. It needs pandas."""
        import pandas

        frame = pandas.DataFrame(self.rows, columns=list(self.columns))
        frame = frame.astype({name: "int64" for name in COUNTS if name in self.columns})
        frame.insert(0, "time", self.axis)
        if self.by is not None:
            frame.insert(0, self.by, self.names)
        return frame

    def plot(self, path: Any = None) -> "matplotlib.figure.Figure":
        """Draw the data, the estimates with their bands, and the ESS; and save them, given a path."""
        from islandpf.plots.runs import draw_run, draw_several

        if self.series:
            return draw_several(self._title, {f"{self.by} {n}": drawable(own) for n, own in self.series.items()}, path)
        return draw_run(self._title, drawable(self), self.job.settings.particles > 1 and "ess" in self.columns, path)

    def plot_track(self, path: Any = None, states: Sequence[str] = ()) -> "matplotlib.figure.Figure":
        """Draw one component of the state against another: the two that are named, or else x and y or the first."""
        from islandpf.plots.plane import draw_tracks

        pair = pair_among(components(self.job.signature.states), states, least=2)
        return draw_tracks(
            self._title, {n: drawable(own) for n, own in (self.series or {"": self}).items()}, pair, path
        )

    def plot_cloud(self, path: Any = None, states: Sequence[str] = ()) -> "matplotlib.figure.Figure":
        """Draw the weighted particles after the last row, in one component or two."""
        if self.sample is None:
            mend = "take it from one of `series`" if self.series else "run the filter with keep_sample=True"
            raise InputError(f"the result has no sample; {mend}")
        return self.sample.plot(
            path,
            states,
            f"{self.job.title}: the particles at {self._blocks[-1].times[-1]}" if self._blocks else self.job.title,
        )

    @property
    def _title(self) -> str:
        settings = self.job.settings
        size = f", {settings.particles:,} particles" * (settings.particles > 1)
        return f"{self.job.title}: {settings.method}{size}, log-likelihood {self.loglik:,.2f}"

    def __repr__(self) -> str:
        settings = self.job.settings
        return f"Result({len(self)} rows, {settings.method}, {settings.particles} particles, loglik={self.loglik:.4f})"

    def _repr_html_(self) -> str:
        labels, names, by = self.labels, self.names, [] if self.by is None else [self.by]
        caption = f"{self._title}; {len(self):,} rows" + f" of {len(self.series):,} series" * bool(self.series)
        return notebook.table(
            caption,
            [*by, "time", *self.columns],
            len(self),
            lambda row: [*names[row : row + 1], labels[row], *self.rows[row].tolist()],
            self.warnings,
        )


def pair_among(names: Sequence[str], chosen: Sequence[str], least: int) -> list[str]:
    """The one or two components to draw."""
    chosen = [chosen] if isinstance(chosen, str) else list(chosen)
    for name in chosen:
        if name not in names:
            raise unknown("component of the state", name, names)
    usual = next((pair for pair in _PLANES if set(pair) <= set(names)), names[:2])
    if not least <= len(pair := chosen or list(usual)) <= 2:
        raise InputError(
            f"that picture takes {'two' if least > 1 else 'one or two'} components, from: {', '.join(names[:40])}"
        )
    return pair


def drawable(result: Result) -> "Run":
    from islandpf.plots.panels import Dots
    from islandpf.plots.runs import Run

    signature, settings, axis, whole = result.job.signature, result.job.settings, result.axis, "ess" in result.columns
    return Run(
        axis=axis,
        columns=result._places,
        rows=result.rows,
        states=components(signature.states),
        observed=components(signature.observed),
        observations=[
            Dots(axis, y, name) for y, name in zip(result.observations.T, result.observed_names, strict=True)
        ],
        quantiles=settings.quantiles * whole,
        predicted=settings.predict and whole,
        forecast=drawable(result.forecast) if result.forecast else None,
        smoothed=drawable(result.smoothed) if result.smoothed else None,
        trajectories=result.trajectories,
    )


def summary_of(job: Job, totals: Totals) -> dict[str, Any]:
    facts: Mapping[str, Any] = {
        "loglik": totals.run.loglik,
        "loglik_se": totals.run.loglik_se,
        "steps": totals.run.steps,
        "seconds": totals.seconds,
        "checkpoint_seconds": totals.upkeep_seconds,
        "peak_imbalance": totals.run.peak_imbalance,
        "model": job.title,
        "parameters": job.parameters,
        "compiled": job.compiled,
    }
    rest = {"traffic": msgspec.structs.asdict(totals.traffic), "warnings": totals.run.warnings}
    return {**facts, **msgspec.to_builtins({name: getattr(job.settings, name) for name in offered(Settings)}), **rest}
