"""What a filter gives back."""

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import msgspec
import numpy as np

from islandpf.arrays import Floats
from islandpf.errors import InputError
from islandpf.models.signature import Variable, components, laid_out
from islandpf.models.step import INDEX, TIME
from islandpf.protocol.job import Job
from islandpf.protocol.traffic import Totals, Traffic
from islandpf.tables import times
from islandpf.tables.numbers import show
from islandpf.tables.reading import Reading
from islandpf.tables.writer import COUNTS

if TYPE_CHECKING:
    import matplotlib.figure

    from islandpf.plots.runs import Run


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
        """With a lag: each row's means and sds, given that many later rows."""
        self.sample: Particles | None = None
        """The weighted particles after the last row, if they were asked for."""

    def __len__(self) -> int:
        return len(self.rows)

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
        return summary_of(self.job, self._totals)

    def to_pandas(self) -> Any:
        """A frame with the columns of the command line's output. It needs pandas."""
        import pandas

        frame = pandas.DataFrame(self.rows, columns=list(self.columns))
        frame = frame.astype({name: "int64" for name in COUNTS if name in self.columns})
        frame.insert(0, "time", self.axis)
        return frame

    def plot(self, path: Any = None) -> "matplotlib.figure.Figure":
        """Draw the data, the estimates with their bands, and the ESS; and save them, given a path."""
        from islandpf.plots.runs import draw_run

        settings = self.job.settings
        size = f", {settings.particles:,} particles" * (settings.particles > 1)
        title = f"{self.job.title}: {settings.method}{size}, log-likelihood {self.loglik:,.2f}"
        return draw_run(title, drawable(self), settings.particles > 1, path)

    def __repr__(self) -> str:
        settings = self.job.settings
        return f"Result({len(self)} rows, {settings.method}, {settings.particles} particles, loglik={self.loglik:.4f})"


def drawable(result: Result) -> "Run":
    from islandpf.plots.panels import Dots
    from islandpf.plots.runs import Run

    signature, settings, axis = result.job.signature, result.job.settings, result.axis
    return Run(
        axis=axis,
        column=result.__getitem__,
        states=components(signature.states),
        observed=components(signature.observed),
        observations=[
            Dots(axis, y, name) for y, name in zip(result.observations.T, result.observed_names, strict=True)
        ],
        quantiles=settings.quantiles,
        predicted=settings.predict,
        forecast=drawable(result.forecast) if result.forecast else None,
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
    return {**facts, **msgspec.to_builtins(msgspec.structs.asdict(job.settings)), **rest}
