"""`fit`: the posterior of a model's parameters."""

import contextlib
import itertools
import json
import logging
import math
import os
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from islandpf import machine
from islandpf.arrays import Floats
from islandpf.client import diagnostics
from islandpf.client.filter import as_model
from islandpf.client.pmmh import Chain, Likelihood, State
from islandpf.client.priors import Parameter, parameters
from islandpf.client.series import describe, on_workers
from islandpf.errors import ModelError
from islandpf.filters.methods import METHODS, caution_about_evidence, check_applies, configure, whole
from islandpf.models.model import Model
from islandpf.models.signature import components
from islandpf.models.tracing import understand
from islandpf.tables import sources, writer
from islandpf.tables.table import Reading, Wanted

log = logging.getLogger("islandpf")

FEWEST_PARTICLES, MOST_PARTICLES = 256, 65_536
"""Of those that `fit` picks. Fewer would be no quicker, since a step then costs what Python does."""

_VARIANCE = 1.0  # Of the log-likelihood: about the best trade of cost against mixing (Doucet et al. 2015).
_REPLICATES = 32
_WINDOWS = (0.0, 0.1, 0.25, 0.45, 0.7, 1.0)  # Shares of the burn-in, after each of which the proposal is renewed.


class Fit:
    """`draws` holds an array for each parameter with a row for each chain, as ArviZ takes them."""

    def __init__(self, names: Sequence[str], walks: Sequence[Sequence[State]], particles: int, seed: int) -> None:
        values = np.array([[state.values for state in walk] for walk in walks])
        self.draws = {name: values[..., place] for place, name in enumerate(names)}
        self.loglik = np.array([[state.loglik for state in walk] for walk in walks])
        self.acceptance = float((np.diff(values, axis=1) != 0).any(axis=-1).mean())
        self.particles, self.seed = particles, seed
        self.mean = {name: float(draws.mean()) for name, draws in self.draws.items()}
        self.sd = {name: float(draws.std(ddof=1)) for name, draws in self.draws.items()}
        self.r_hat = {name: diagnostics.r_hat(draws) for name, draws in self.draws.items()}
        self.ess = {name: diagnostics.effective_draws(draws) for name, draws in self.draws.items()}

    def interval(self, name: str, mass: float = 0.95) -> tuple[float, float]:
        """The central interval of the posterior."""
        low, high = np.quantile(self.draws[name], [(1 - mass) / 2, (1 + mass) / 2]).tolist()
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

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the draws as `.json` or `.npz`, by parameter, chain and draw; or else as a CSV table."""
        with writer.replacing(Path(path)) as draft:
            if draft.suffix == ".npz":
                np.savez(draft, **self.draws)  # type: ignore[arg-type]
            elif draft.suffix == ".json":
                groups = {"posterior": self.draws, "sample_stats": {"loglik": self.loglik}}
                draft.write_text(json.dumps(groups, default=np.ndarray.tolist))
            else:
                with draft.open("w", encoding="utf-8", newline="") as file:
                    table = writer.Csv(file, ["chain", "draw", *self.draws, "loglik"])
                    for chain, logliks in enumerate(self.loglik):
                        columns = [np.arange(len(logliks)), *(draws[chain] for draws in self.draws.values()), logliks]
                        table.write([str(chain)] * len(logliks), np.column_stack(columns))

    def __repr__(self) -> str:
        return f"Fit({', '.join(f'{name}={self.mean[name]:.4g} ± {self.sd[name]:.2g}' for name in self.draws)})"


class _Sampler:
    """The chains, which stop together now and then during the burn-in to share what they have learnt."""

    def __init__(
        self, chosen: list[Parameter], likelihood: Likelihood, threads: ThreadPoolExecutor, tick: Callable[[], None]
    ) -> None:
        self._chosen, self._likelihood, self._threads, self._tick = chosen, likelihood, threads, tick
        self._seed = likelihood.settings.seed
        self.chains: list[Chain] = []

    def tune(self, free: Floats, most: int) -> None:
        """Pick the number of particles from the variance of the log-likelihood at a point."""
        values, likelihood = [p.value(x)[0] for p, x in zip(self._chosen, free.tolist(), strict=True)], self._likelihood
        for attempt in range(4):
            seeds = np.random.default_rng([self._seed, 1, attempt]).integers(2**63, size=_REPLICATES).tolist()
            particles = likelihood.settings.particles
            try:
                variance = float(np.var(list(self._threads.map(likelihood, itertools.repeat(values), seeds)), ddof=1))
            except ModelError:
                variance = 8.0  # Every particle missed, at least once.
            wanted = 16 * math.ceil(min(particles * min(variance / _VARIANCE, 8.0), most) / 16)
            wanted = max(wanted, FEWEST_PARTICLES, likelihood.settings.islands)
            likelihood.settings = msgspec.structs.replace(likelihood.settings, particles=wanted)
            if wanted < 2 * particles:
                break
        if wanted == MOST_PARTICLES:
            log.warning(
                "even %d particles leave the log-likelihood noisy; the chains may stick, so try another --method",
                wanted,
            )

    def burn_in(self, start: Floats, count: int, steps: int, tuned: bool) -> Floats:
        """Start the chains, and return the factor of the proposal's covariance."""
        unbounded = [math.isinf(p.low) and math.isinf(p.high) for p in self._chosen]
        factor = np.diag(np.where(unbounded, 0.1 * np.maximum(abs(start), 1), 0.1))
        self.chains = [Chain(self._chosen, self._likelihood, start, [self._seed, 0, number]) for number in range(count)]
        if tuned:
            self.tune(start, 8 * FEWEST_PARTICLES)  # The start may be far off, where no number would do.
        list(self._threads.map(lambda chain: chain.refresh(factor), self.chains))
        history = np.zeros((count, 0, len(start)))
        for window, (begin, end) in enumerate(itertools.pairwise(round(share * steps) for share in _WINDOWS)):
            walks, scales = self.walk(end - begin, factor, adapt=True)
            history = np.hstack(
                [history, np.reshape([[s.free for s in walk] for walk in walks], (count, -1, len(start)))]
            )
            factor = _renewed(factor * np.exp(np.log(scales).mean()), history[:, end // 2 :])
            if tuned and end and window in (1, 3):
                self.tune(np.median(history[:, end // 2 :], axis=(0, 1)), MOST_PARTICLES)
                list(self._threads.map(Chain.refresh, self.chains))
        if stuck := [chain for chain in self.chains if chain.state.loglik == -math.inf]:
            why = stuck[0].failures[-1] if stuck[0].failures else "the prior is zero there"
            raise ModelError(f"a chain found no parameters that work ({why}); start nearer with --param")
        return factor

    def walk(self, steps: int, factor: Floats, adapt: bool) -> tuple[Sequence[list[State]], Sequence[float]]:
        walks, scales = zip(
            *self._threads.map(lambda c: c.walk(steps, factor, adapt, self._tick), self.chains), strict=True
        )
        return walks, scales


def _renewed(factor: Floats, history: Floats) -> Floats:
    """The chains' own covariance, scaled as is best for a Gaussian, and trusted by how often they have moved."""
    moves, width = int((np.diff(history, axis=1) != 0).any(axis=-1).sum()), len(factor)
    if not moves:
        return factor
    deviations = (history - history.mean(axis=1, keepdims=True)).reshape(-1, width)
    seen = 2.38**2 / width * deviations.T @ deviations / len(deviations)
    trust = moves / (moves + 5 * width)
    return np.asarray(np.linalg.cholesky(trust * seen + (1 - trust) * factor @ factor.T), dtype=float)


def fit(
    model: Model | type[Model] | str,
    data: Any,
    *,
    priors: Mapping[str, Any] | None = None,
    bounds: Mapping[str, Sequence[float | None]] | None = None,
    draws: int = 2000,
    burn_in: int = 500,
    chains: int = 4,
    columns: Sequence[str] | str | None = None,
    time: Any = None,
    time_unit: str = Reading.time_unit,
    inputs: Mapping[str, Any] | None = None,
    reading: Mapping[str, Any] | None = None,
    workers: int | None = None,
    progress: Callable[[int, int], None] | None = None,
    **settings: Any,
) -> Fit:
    """Draw from the posterior of the parameters that have a prior or bounds, starting at the model's values.

    Unless `particles` is given, their number is picked. The rest is as in `run`.
    """
    model, (how, times) = as_model(model), describe(columns, time, time_unit, reading)
    chosen, dynamics = parameters(model, priors or {}, bounds or {}), understand(model)[0]
    draws, burn_in, chains = (
        whole("draws", draws, 8, 10**7),
        whole("burn-in", burn_in, 0, 10**7),
        whole("chains", chains, 1, 256),
    )
    where = {name: settings.pop(name, None) for name in ("cluster", "threads")}
    tuned = settings.get("particles") is None
    if tuned:
        settings["particles"] = max(FEWEST_PARTICLES, settings.get("islands") or 1)
    chosen_settings = configure(**settings)
    check_applies(dynamics, chosen_settings)
    caution_about_evidence(chosen_settings)
    wanted = Wanted(dynamics.signature.inputs, components(dynamics.signature.observed))
    with sources.observations(data, wanted, how, times, inputs) as source:
        rows = np.concatenate([batch.rows for batch in source.batches])
    done, ended = itertools.count(1), threading.Event()

    def tick() -> None:
        if ended.is_set():
            raise CancelledError
        if progress is not None:
            progress(next(done), chains * (burn_in + draws))

    with contextlib.ExitStack() as stack:
        cluster = stack.enter_context(on_workers(workers, [model], where))
        names = [parameter.name for parameter in chosen]
        likelihood = stack.enter_context(contextlib.closing(Likelihood(model, names, rows, chosen_settings, cluster)))
        hands = max(chains, 4) if cluster else whole("threads", where["threads"] or machine.cores(), 1, 1024)
        sampler = _Sampler(chosen, likelihood, stack.enter_context(ThreadPoolExecutor(hands)), tick)
        stack.callback(ended.set)
        start = np.array([parameter.start(model.parameters[parameter.name]) for parameter in chosen])
        factor = sampler.burn_in(start, chains, burn_in, tuned and METHODS[chosen_settings.method].particles > 0)
        result = Fit(
            names, sampler.walk(draws, factor, adapt=False)[0], likelihood.settings.particles, chosen_settings.seed
        )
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
