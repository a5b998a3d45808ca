"""`fit`: the posterior of a model's parameters."""

import contextlib
import importlib
import inspect
import itertools
import json
import logging
import math
import os
import re
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

import numpy as np

from islandpf import defaults, output_files
from islandpf.arrays import Floats
from islandpf.client import notebook
from islandpf.client.cluster import Cluster
from islandpf.client.filter import as_model
from islandpf.client.likelihood import evaluating
from islandpf.client.problem import Problem
from islandpf.client.series import describe
from islandpf.errors import InputError
from islandpf.filters.registry import METHODS
from islandpf.filters.settings import Settings
from islandpf.inference import diagnostics
from islandpf.inference.pmmh import State
from islandpf.inference.priors import parameters
from islandpf.inference.sampler import FEWEST_PARTICLES, Sampler
from islandpf.keywords import takes, whole
from islandpf.models.model import Model
from islandpf.tables import writer
from islandpf.tables.reading import Reading

log = logging.getLogger("islandpf")

_APART = 3.0  # Between chains in one mode, the mean log-likelihood differs by less than this plus the dimension.


class ByComponent(dict[str, Any]):
    """It lists a vector's components one by one. The vector's own name gives them together, along the last axis."""

    def __missing__(self, vector: str) -> Any:
        own = [value for name, value in self.items() if re.fullmatch(rf"{re.escape(vector)}(_\d+)+", name)]
        if not own:
            raise KeyError(vector)
        return np.stack(own, axis=-1)


class Fit:
    """`draws` holds an array for each parameter with a row for each chain, as ArviZ takes them."""

    def __init__(self, names: Sequence[str], walks: Sequence[Sequence[State]], particles: int, seed: int) -> None:
        values = np.array([[state.values for state in walk] for walk in walks])
        self.draws = ByComponent({name: values[..., place] for place, name in enumerate(names)})
        self.loglik = np.array([[state.loglik for state in walk] for walk in walks])
        self.acceptance = float((np.diff(values, axis=1) != 0).any(axis=-1).mean())
        self.particles, self.seed = particles, seed
        self.mean = ByComponent({name: float(draws.mean()) for name, draws in self.draws.items()})
        self.sd = ByComponent({name: float(draws.std(ddof=1)) for name, draws in self.draws.items()})
        self.r_hat = ByComponent({name: diagnostics.r_hat(draws) for name, draws in self.draws.items()})
        self.ess = ByComponent({name: diagnostics.effective_draws(draws) for name, draws in self.draws.items()})

    def interval(self, name: str, mass: float = 0.95) -> tuple[float, float]:
        """The central interval of the posterior."""
        low, high = np.quantile(self.draws[name], [(1 - mass) / 2, (1 + mass) / 2], axis=(0, 1)).tolist()
        return low, high

    def summary(self) -> dict[str, Any]:
        """What `--summary` writes. R-hat is None where no chain has moved."""
        figures = {
            name: {"mean": self.mean[name], "sd": self.sd[name]}
            | dict(zip(("low", "high"), self.interval(name), strict=True))
            | {"r_hat": self.r_hat[name] if math.isfinite(self.r_hat[name]) else None, "ess": self.ess[name]}
            for name in self.draws
        }
        chains, draws = self.loglik.shape
        facts = {"chains": chains, "draws": draws, "acceptance": self.acceptance, "particles": self.particles}
        return {"parameters": figures, **facts, "seed": self.seed}

    def to_arviz(self) -> Any:
        """The draws as the installed ArviZ holds them: an `InferenceData`, or from its version 1 a `DataTree`."""
        try:
            arviz = importlib.import_module("arviz")
        except ImportError:
            raise InputError("to_arviz needs ArviZ; install the package arviz") from None
        by_keyword = "posterior" in inspect.signature(arviz.from_dict).parameters
        return arviz.from_dict(**self._groups()) if by_keyword else arviz.from_dict(self._groups())

    def _groups(self) -> dict[str, dict[str, Floats]]:
        return {"posterior": dict(self.draws), "sample_stats": {"loglik": self.loglik}}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the draws as `.json` or `.npz`, by parameter, chain and draw; or else as a CSV table."""
        with output_files.replacing(Path(path)) as draft:
            if draft.suffix == ".npz":
                np.savez(draft, **self.draws)
            elif draft.suffix == ".json":
                draft.write_text(json.dumps(self._groups(), default=np.ndarray.tolist))
            else:
                with draft.open("w", encoding="utf-8", newline="") as file:
                    table = writer.Csv(file, ["chain", "draw", *self.draws, "loglik"])
                    for chain, logliks in enumerate(self.loglik):
                        columns = [np.arange(len(logliks)), *(draws[chain] for draws in self.draws.values()), logliks]
                        table.write([str(chain)] * len(logliks), np.column_stack(columns))

    def __repr__(self) -> str:
        return f"Fit({', '.join(f'{name}={self.mean[name]:.4g} ± {self.sd[name]:.2g}' for name in self.draws)})"

    def _repr_html_(self) -> str:
        (chains, draws), figures = self.loglik.shape, list(self.summary()["parameters"].items())
        return notebook.table(
            f"{chains} chains of {draws:,} draws, {self.particles:,} particles, {self.acceptance:.0%} accepted",
            ["parameter", "mean", "sd", "2.5%", "97.5%", "R-hat", "ESS"],
            len(figures),
            lambda row: [figures[row][0], *figures[row][1].values()],
        )


@takes(Settings)
def fit(
    model: Model | type[Model] | str,
    data: Any,
    *,
    priors: Mapping[str, Any] | None = None,
    bounds: Mapping[str, Sequence[Any]] | None = None,
    draws: int = defaults.DRAWS,
    burn_in: int = defaults.BURN_IN,
    chains: int = defaults.CHAINS,
    columns: Sequence[str] | str | None = None,
    time: Any = None,
    time_unit: str = Reading.time_unit,
    inputs: Mapping[str, Any] | None = None,
    reading: Mapping[str, Any] | None = None,
    by: str | None = None,
    long: Sequence[str] | None = None,
    late: Any = None,
    workers: int | None = None,
    cluster: Cluster | None = None,
    threads: int | None = None,
    progress: Callable[[int, int], None] | None = None,
    **settings: Any,
) -> Fit:
    """Draw from the posterior of the parameters that have a prior or bounds.

    One chain starts at the model's values, and the others across the priors. Unless `particles` is given, their
    number is picked. The series that `by` names share the parameters. The rest is as in `run`.
    """
    model, (how, times) = as_model(model), describe(columns, time, time_unit, reading, by=by, long=long, late=late)
    chosen = parameters(model, priors or {}, bounds or {})
    draws, burn_in, chains = (
        whole("draws", draws, 8, 10**7),
        whole("burn-in", burn_in, 0, 10**7),
        whole("chains", chains, 1, 256),
    )
    tuned = settings.get("particles") is None
    if tuned:
        settings["particles"] = max(FEWEST_PARTICLES, settings.get("islands") or 1)
    problem = Problem.read(model, chosen, settings, data, how, times, inputs)
    chosen, done, ended = list(problem.parameters), itertools.count(1), threading.Event()

    def tick() -> None:
        if ended.is_set():
            raise CancelledError
        if progress is not None:
            progress(next(done), chains * (burn_in + draws))

    with contextlib.ExitStack() as stack:
        likelihood, pool = stack.enter_context(evaluating(problem, None, max(chains, 4), workers, cluster, threads))
        sampler = Sampler(chosen, likelihood, problem.settings.particles, problem.settings.seed, pool, tick)
        stack.callback(ended.set)
        start = np.array([parameter.start(parameter.of(model)) for parameter in chosen])
        factor = sampler.burn_in(start, chains, burn_in, tuned and METHODS[problem.settings.method].particles > 0)
        walks = sampler.walk(draws, factor, adapt=False)[0]
        result = Fit([parameter.name for parameter in chosen], walks, sampler.particles, problem.settings.seed)
    _warn(result, [failure for chain in sampler.chains for failure in chain.failures])
    return result


def _warn(result: Fit, failures: list[str]) -> None:
    if failures:
        log.warning("%d proposals were rejected because the filter failed there, as in: %s", len(failures), failures[0])
    if unsettled := [name for name in result.draws if result.r_hat[name] > 1.05 or result.ess[name] < 100]:
        log.warning(
            "the chains have not settled for %s (R-hat over 1.05, or ESS under 100); take more --draws",
            ", ".join(unsettled),
        )
    levels = result.loglik.mean(axis=1)
    if unsettled and np.ptp(levels) > _APART + len(result.draws):
        best = " ".join(f"{name}={draws[levels.argmax()].mean():.4g}" for name, draws in result.draws.items())
        log.warning(
            "the chains' log-likelihoods lie up to %.0f apart, so some are in lesser modes, which the figures "
            "mix in; the highest is around %s, so narrow the priors or the bounds to that mode",
            *(np.ptp(levels), best),
        )
