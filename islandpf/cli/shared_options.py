"""The options that several commands share, in groups."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from islandpf import defaults
from islandpf.cli.flags import Group, values
from islandpf.filters.settings import MAX_FORECAST, Settings
from islandpf.keywords import declared, offered
from islandpf.tables.reading import Reading

if TYPE_CHECKING:
    from islandpf.client.cluster import Cluster
    from islandpf.models.model import Model

Data = Annotated[str, Argument(help="A file of observations, or - for a live stream on standard input.")]
KeyFile = Annotated[Path | None, Option(metavar="FILE", envvar="ISLANDPF_KEY", help="The cluster's key.")]
Seed = Annotated[int | None, Option(metavar="S", help=declared(Settings)["seed"].help)]
StartTime = Annotated[float | None, Option(metavar="T", help=declared(Settings)["start_time"].help)]
Threads = Annotated[int | None, Option(metavar="N", help="Threads in each process. [default: the cores]")]
Workers = Annotated[int | None, Option(metavar="N", help="Use this many local worker processes.")]
Out = Annotated[Path | None, Option(metavar="FILE", help="Where rows go, in place of standard output.")]
Plot = Annotated[Path | None, Option(metavar="FILE", help="Draw the results as .png, .svg or .pdf.")]

FilterSettings = Annotated[dict[str, Any], Group.of(offered(Settings), dict)]
MethodSettings = Annotated[dict[str, Any], Group.of({n: s for n, s in offered(Settings).items() if not s.output}, dict)]
ReadingOptions = Annotated[Reading, Group.of(declared(Reading), Reading)]


@dataclass(frozen=True)
class ModelOptions:
    model: Annotated[str, Option("--model", metavar="NAME", help="A built-in model, or FILE.py:Class.")]
    param: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="A parameter; may be repeated.")] = None

    def load(self) -> "Model":
        from islandpf.models.loading import load_model

        return load_model(self.model, values(self.param, "--param"))


@dataclass(frozen=True)
class OutputOptions:
    forecast: Annotated[
        int, Option(metavar="H", min=0, max=MAX_FORECAST, help="Add this many rows beyond the data.")
    ] = 0
    out: Out = None
    format: Annotated[str | None, Option(metavar="csv|jsonl|table", help="By default, to suit where rows go.")] = None
    summary: Annotated[Path | None, Option(metavar="FILE", help="Write totals and settings as JSON.")] = None
    plot: Plot = None
    plot_track: Annotated[Path | None, Option(metavar="FILE", help="Draw one component against another.")] = None
    plot_cloud: Annotated[Path | None, Option(metavar="FILE", help="Draw the last weighted particles.")] = None
    plot_states: Annotated[str, Option(metavar="A,B", help="The components for those two pictures.")] = ""
    sample: Annotated[Path | None, Option(metavar="FILE", help="Write the last weighted particles.")] = None
    smooth: Annotated[bool, Option("--smooth", help="Add each row's estimates given the whole series.")] = False
    trajectories: Annotated[int, Option(metavar="M", min=0, help="Add this many paths drawn from the smoother.")] = 0
    smoothed: Annotated[
        Path | None, Option(metavar="FILE", help="Write those apart, or the estimates of --lag by their own rows.")
    ] = None
    checkpoint: Annotated[
        Path | None, Option(metavar="FILE", help="Go on from the filter in this file, if any, and save it at the end.")
    ] = None

    @property
    def files(self) -> list[Path | None]:
        return [self.out, self.summary, self.sample, self.smoothed, self.checkpoint]

    @property
    def plots(self) -> list[Path | None]:
        return [self.plot, self.plot_track, self.plot_cloud]

    @property
    def states(self) -> list[str]:
        return [name.strip() for name in self.plot_states.split(",") if name.strip()]


@dataclass(frozen=True)
class WhereOptions:
    """For the commands that run many filters."""

    threads: Threads = None
    workers: Workers = None
    to: Annotated[str | None, Option(metavar="ADDRESS", help="Use the workers of this coordinator.")] = None
    key: KeyFile = None

    @contextlib.contextmanager
    def settings(self) -> Iterator[dict[str, Any]]:
        from islandpf.client.cluster import connect

        with connect(self.to, self.key) if self.to else contextlib.nullcontext() as cluster:
            yield {"threads": self.threads, "workers": self.workers, "cluster": cluster}


@dataclass(frozen=True)
class ClusterOptions:
    to: Annotated[str, Option(metavar="ADDRESS", envvar="ISLANDPF_TO", help="The coordinator.")] = defaults.ADDRESS
    key: KeyFile = None

    def connect(self, patience: float = 10.0) -> "Cluster":
        from islandpf.client.cluster import Cluster

        return Cluster(self.to, self.key, patience)
