"""The options that several commands share, in groups."""

import contextlib
import dataclasses
import functools
import inspect
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from islandpf.errors import InputError

if TYPE_CHECKING:
    from islandpf.client.cluster import Cluster
    from islandpf.models.model import Model
    from islandpf.tables.table import Reading

DEFAULT_ADDRESS = "tcp://127.0.0.1:5555"

Data = Annotated[str, Argument(help="A file of observations, or - for a live stream on standard input.")]
KeyFile = Annotated[Path | None, Option(metavar="FILE", envvar="ISLANDPF_KEY", help="The cluster's key.")]
Seed = Annotated[int | None, Option(metavar="S", help="Without one, a seed is drawn and reported.")]
Threads = Annotated[int | None, Option(metavar="N", help="Threads in each process. [default: the cores]")]
Workers = Annotated[int | None, Option(metavar="N", help="Use this many local worker processes.")]
Out = Annotated[Path | None, Option(metavar="FILE", help="Where rows go, in place of standard output.")]
Plot = Annotated[Path | None, Option(metavar="FILE", help="Draw the results as .png, .svg or .pdf.")]


def spread(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take groups of options: typer sees their fields, and the command gets them whole."""
    own = inspect.signature(command).parameters
    groups = {name: p.annotation for name, p in own.items() if dataclasses.is_dataclass(p.annotation)}

    @functools.wraps(command)
    def gather(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{field.name: values.pop(field.name) for field in dataclasses.fields(group)})  # type: ignore[operator]
        command(**values)

    flat = [
        parameter.replace(kind=parameter.KEYWORD_ONLY)
        for name, outer in own.items()
        for parameter in (inspect.signature(outer.annotation).parameters.values() if name in groups else [outer])
    ]
    gather.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    gather.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return gather


def value_of(text: str) -> Any:
    """A number, a list or a truth value if it reads as one, and otherwise text."""
    for read in (
        json.loads,
        float,
        lambda text: json.loads(f"[{text}]"),
        {"True": True, "False": False}.__getitem__,
    ):
        try:
            return read(text)
        except (ValueError, KeyError, RecursionError):
            continue
    return text


def pairs(texts: Sequence[str] | None, flag: str) -> dict[str, str]:
    for text in texts or ():
        if not all(part.strip() for part in text.partition("=")):
            raise InputError(f"{flag} takes NAME=VALUE, not {text!r}")
    return {text.partition("=")[0].strip(): text.partition("=")[2].strip() for text in texts or ()}


def values(texts: Sequence[str] | None, flag: str) -> dict[str, Any]:
    return {name: value_of(text) for name, text in pairs(texts, flag).items()}


def listed(text: str | None) -> list[str] | None:
    return None if text is None else [item.strip() for item in text.split(",")]


@dataclass(frozen=True)
class ModelOptions:
    model: Annotated[str, Option("--model", metavar="NAME", help="A built-in model, or FILE.py:Class.")]
    param: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="A parameter; may be repeated.")] = None

    def load(self) -> "Model":
        from islandpf.models.loading import load_model

        return load_model(self.model, values(self.param, "--param"))


@dataclass(frozen=True)
class MethodOptions:
    method: Annotated[str, Option(metavar="NAME", help="See `islandpf methods`.")] = "systematic"
    option: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="One of the method's own settings.")] = None
    particles: Annotated[str | None, Option(metavar="N", help="In all the islands together; 1e6 will do.")] = None
    islands: Annotated[int | None, Option(metavar="K", help="By default, enough for each to fit a cache.")] = None
    resample_below: Annotated[
        float, Option(metavar="F", help="Resample an island when its ESS is below this share; 1 is always.")
    ] = 0.5
    exchange: Annotated[str | None, Option(metavar="RULE", help="How islands interact; see `methods`.")] = None
    seed: Seed = None

    def settings(self) -> dict[str, Any]:
        """As `Filter` takes them."""
        settings = dataclasses.asdict(self)
        settings["options"] = values(settings.pop("option"), "--option")
        return settings | {"particles": None if self.particles is None else value_of(self.particles)}


@dataclass(frozen=True)
class ReadingOptions:
    columns: Annotated[str | None, Option(metavar="A,B", help="The observed columns, in the model's order.")] = None
    time: Annotated[str | None, Option(metavar="COLUMN", help="The time column: numbers or dates.")] = None
    time_unit: Annotated[str, Option(metavar="UNIT", help="Of dt between dates, from milliseconds to years.")] = "days"
    day_first: Annotated[bool | None, Option("--day-first/--month-first", help="How to read 01/02/2024.")] = None
    decimal: Annotated[str | None, Option(metavar="MARK", help="The decimal mark, . or ,")] = None
    delimiter: Annotated[str | None, Option(metavar="MARK", help="Between cells; also tab or space.")] = None
    header: Annotated[bool | None, Option("--header/--no-header", help="Whether a row names the columns.")] = None
    blank_lines: Annotated[str | None, Option(metavar="missing|skip", help="In a file of one column.")] = None
    encoding: Annotated[str | None, Option(metavar="NAME", help="The code page, such as cp1251.")] = None
    sheet: Annotated[str | None, Option(metavar="NAME", help="Of a workbook.")] = None

    def reading(self) -> "Reading":
        from islandpf.tables.table import Reading

        return dataclasses.replace(Reading(**dataclasses.asdict(self)), columns=listed(self.columns))


@dataclass(frozen=True)
class OutputOptions:
    quantiles: Annotated[str | None, Option(metavar="P,Q", help="Of each state, such as 0.05,0.5,0.95.")] = None
    predict: Annotated[bool, Option("--predict", help="Add the one-step prediction of each observation.")] = False
    forecast: Annotated[int, Option(metavar="H", min=0, max=10_000, help="Add this many rows beyond the data.")] = 0
    lag: Annotated[int, Option(metavar="L", help="Add the state L rows back, given the rows since.")] = 0
    out: Out = None
    format: Annotated[str | None, Option(metavar="csv|jsonl|table", help="By default, to suit where rows go.")] = None
    summary: Annotated[Path | None, Option(metavar="FILE", help="Write totals and settings as JSON.")] = None
    plot: Plot = None
    sample: Annotated[Path | None, Option(metavar="FILE", help="Write the last weighted particles.")] = None
    smoothed: Annotated[Path | None, Option(metavar="FILE", help="With --lag, write those by their own rows.")] = None

    @property
    def files(self) -> list[Path | None]:
        return [self.out, self.summary, self.sample, self.smoothed]

    def settings(self) -> dict[str, Any]:
        if self.smoothed and not self.lag:
            raise InputError("--smoothed needs a lag; give one with --lag")
        levels = [value_of(level) for level in listed(self.quantiles) or ()]
        return {"quantiles": levels, "predict": self.predict, "lag": self.lag}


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
    to: Annotated[str, Option(metavar="ADDRESS", envvar="ISLANDPF_TO", help="The coordinator.")] = DEFAULT_ADDRESS
    key: KeyFile = None

    def connect(self, patience: float = 10.0) -> "Cluster":
        from islandpf.client.cluster import Cluster

        return Cluster(self.to, self.key, patience)
