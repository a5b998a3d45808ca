"""What an experiment runs in, and what it finds."""

import contextlib
import functools
import logging
import math
import multiprocessing
import signal
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from islandpf import machine
from islandpf.arrays import Floats
from islandpf.client import series
from islandpf.client.cluster import Cluster
from islandpf.client.result import Result
from islandpf.models.model import Model

_Outcome = TypeVar("_Outcome")
Tell: TypeAlias = Callable[[int, int | None], None]


class Table(NamedTuple):
    name: str
    """The stem of its file."""
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    note: str = ""


class Line(NamedTuple):
    name: str
    x: Any
    y: Any


class Chart(NamedTuple):
    name: str
    title: str
    axis: str
    panels: dict[str, list[Line]]
    logarithmic: str = ""


def _quieten() -> None:
    """A collapsed sample is what many experiments are about."""
    logging.getLogger("islandpf").setLevel(logging.ERROR)
    if multiprocessing.parent_process():
        signal.signal(signal.SIGINT, signal.SIG_IGN)


@dataclass
class Runner:
    full: bool = False
    """Whether to work at the paper's size."""
    cluster: Cluster | None = None
    cores: int = field(default_factory=machine.cores)
    at_once: int = 8
    """Filters on a cluster."""
    progress: Callable[[str], contextlib.AbstractContextManager[Tell]] = lambda title: contextlib.nullcontext(
        lambda done, total: None
    )

    def map(self, title: str, task: Callable[..., _Outcome], cases: Iterable[Sequence[Any]]) -> list[_Outcome]:
        """`task(*case, **where)` for each case, side by side. `where` is for it to pass on to its filters."""
        pool: futures.Executor
        if self.cluster is None and self.cores > 1:
            # Small filters spend their time in Python, so threads would not do.
            pool = futures.ProcessPoolExecutor(self.cores, multiprocessing.get_context("spawn"), _quieten)
        else:
            pool = futures.ThreadPoolExecutor(1 if self.cluster is None else self.at_once)
        placed, log = functools.partial(task, cluster=self.cluster, threads=1), logging.getLogger("islandpf")
        with contextlib.ExitStack() as stack:
            tell = stack.enter_context(self.progress(title))
            stack.callback(log.setLevel, log.level)
            stack.callback(pool.shutdown, cancel_futures=True)
            _quieten()
            pending = [pool.submit(placed, *case) for case in cases]
            for done, future in enumerate(futures.as_completed(pending), 1):
                future.result()
                tell(done, len(pending))
            return [future.result() for future in pending]


Findings: TypeAlias = Iterator[Table | Chart]
Experiment: TypeAlias = Callable[[Runner], Findings]


def mean_and_error(samples: Any) -> tuple[float, float]:
    """Of independent samples."""
    return float(np.mean(samples)), float(np.std(samples, ddof=1)) / math.sqrt(len(samples))


def with_error(samples: Any, digits: int = 2, errors: float = 1.0) -> str:
    """The mean, plus or minus so many standard errors."""
    mean, error = mean_and_error(samples)
    return f"{mean:.{digits}f} ± {errors * error:.{digits}f}"


def twin(model: Model, steps: int, seed: int) -> tuple[Floats, Floats]:
    """Simulated observations and the true states, each with a row for each step."""
    drawn = series.simulate(model, steps, seed)
    states = [drawn.pop(name) for name in list(drawn) if name.startswith("true_")]
    return np.column_stack(list(drawn.values())[1:]), np.column_stack(states)


def moments(result: Result) -> tuple[Floats, Floats]:
    """The means and the sds of all the state's components."""
    width = result.job.signature.state_width
    return result.rows[:, 0 : 2 * width : 2], result.rows[:, 1 : 2 * width : 2]
