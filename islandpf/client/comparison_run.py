"""Independent replicates of a filter for each of several models, fed together."""

import contextlib
import itertools
import logging
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from islandpf import machine
from islandpf.arrays import Floats
from islandpf.client.filter import Filter, OneOfMany
from islandpf.client.result import Block
from islandpf.errors import Error, InputError, ModelError, ZeroLikelihood
from islandpf.filters.registry import caution_about_evidence
from islandpf.filters.settings import seed_or_fresh
from islandpf.inference.evidence import Evidence, spread
from islandpf.kernels import random
from islandpf.keywords import whole
from islandpf.models.model import Model
from islandpf.tables.table import Batch

log = logging.getLogger("islandpf")

MAX_FILTERS = 4096
FIGURES = ("loglik", "loglik_se", "log_bayes_factor", "probability")

_ROWS_AT_ONCE = 50
_MOST_SPREAD = 1.0  # Beyond this sd of the log-likelihood, a few replicates miss the rare ones that carry its mean.


class ComparisonRun:
    def __init__(self, models: Mapping[str, Model], replicates: int, quiet: bool = False, **settings: Any) -> None:
        self.names, self.seed = list(models), seed_or_fresh("seed", settings.pop("seed", None))
        self._replicates = whole("replicates", replicates, 2, max(MAX_FILTERS // len(models), 2))
        self.warnings: list[str] = []
        self._quiet, self._logliks = quiet, np.zeros((0, 0))
        self._out: dict[int, Error] = {}
        """The filters that have found a likelihood of zero, with the error that says where."""
        threads = (
            32 if settings.get("cluster") else whole("threads", settings.get("threads") or machine.cores(), 1, 1024)
        )
        with contextlib.ExitStack() as stack:
            self._filters: list[Filter] = []
            for (number, model), replicate in itertools.product(enumerate(models.values()), range(self._replicates)):
                settings.update(
                    seed=random.stream_key(self.seed, number, replicate, random.SIMULATE) % 2**63, threads=1
                )
                self._filters.append(stack.enter_context(OneOfMany(model, quiet=quiet or replicate > 0, **settings)))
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
            if batch.series:
                raise InputError("compare takes one series; leave out --by, and compare the models on each by itself")
            for first in range(0, len(batch.rows), _ROWS_AT_ONCE):
                these = slice(first, first + _ROWS_AT_ONCE)
                some = batch._replace(rows=batch.rows[these], labels=batch.labels[these])
                outcomes = list(self._threads.map(self._filter, range(len(self._filters)), itertools.repeat(some)))
                lengths = [len(block.rows) for block, _ in outcomes]
                failures = [(done, failure) for done, (_, failure) in zip(lengths, outcomes, strict=True) if failure]
                if max(lengths) < len(some.rows) and not failures:  # Every filter is out, and this is the last to go.
                    failures = [(max(lengths), self._out[max(self._out, key=lengths.__getitem__)])]
                done, failure = min(failures, key=lambda pair: pair[0], default=(len(some.rows), None))
                if done:
                    givens = outcomes[lengths.index(max(lengths))][0].givens[:done]
                    yield self._conclude(givens, some.labels[:done], [block.rows[:done] for block, _ in outcomes])
                if failure:
                    raise failure
        self._warn_of_noise()

    def _filter(self, number: int, batch: Batch) -> tuple[Block, Error | None]:
        """Its output, which stops short at a failure or once the filter is out."""
        stream, blocks, failure = self._filters[number], list[Block](), None
        try:
            blocks.extend(stream.feed([batch] * (number not in self._out)))
        except (ModelError, InputError) as error:
            failure = type(error)(f"{self.names[number // self._replicates]}: {error}")
        if isinstance(failure, ZeroLikelihood):
            self._out[number], failure = failure, None
        result = stream.result(blocks)
        return Block(result.givens, (), result.rows), failure

    def _conclude(
        self, givens: Floats, labels: Sequence[str], rows: list[Floats]
    ) -> tuple[Block, Evidence, list[Block]]:
        logliks = np.full((len(givens), len(rows)), -math.inf)
        for number, (own, stream) in enumerate(zip(rows, self._filters, strict=True)):
            logliks[: len(own), number] = own[:, stream.columns.index("loglik")]
        by_model = logliks.reshape(-1, len(self.names), self._replicates)
        evidence, self._logliks = Evidence.of(by_model), by_model[-1]
        for model in np.flatnonzero(evidence.loglik[-1] == -math.inf).tolist():
            self._warn(f"{self._out[model * self._replicates]}. That model gets probability 0")
        # A model's estimates are those of its first replicate that lasts.
        lasting = [
            max(rows[first : first + self._replicates], key=len) for first in range(0, len(rows), self._replicates)
        ]
        best = evidence.probability.argmax(axis=1)
        places = [[stream.columns.index(name) for name in self._shared] for stream in self.leaders]
        track = np.array([lasting[model][row, places[model]] for row, model in enumerate(best)])
        table = Block(givens, labels, np.column_stack([*evidence, best + 1, track]))
        return table, evidence, [table._replace(rows=own) for own in lasting]

    def _warn_of_noise(self) -> None:
        for model, (name, logliks) in enumerate(zip(self.names, self._logliks, strict=False)):
            if (sd := float(spread(logliks))) > _MOST_SPREAD or 0 < np.isinf(logliks).sum() < len(logliks):
                found = f"have an sd of {sd:.2g}" if sd > _MOST_SPREAD else "include a likelihood of zero"
                self._warn(
                    f"{name}: the replicates disagree (their log-likelihoods {found}), so its evidence is probably too "
                    "low, by more than its standard error; use more particles or another --method"
                )
            self.warnings += [f"{name}: {warning}" for warning in self.leaders[model].result([]).warnings]

    def _warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            log.log(logging.DEBUG if self._quiet else logging.WARNING, "%s", text)

    def survivor(self, model: int) -> Filter:
        numbers = range(model * self._replicates, (model + 1) * self._replicates)
        return self._filters[next(number for number in numbers if number not in self._out)]

    def close(self) -> None:
        self._cleanup.close()
