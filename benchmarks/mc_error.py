"""How often the stated Monte Carlo error covers the exact log-likelihood with default settings, and what it costs."""

import time
from unittest import mock

import numpy as np

import islandpf as ipf
from benchmarks.harness import table
from islandpf.filters.mc_error import MonteCarloError
from islandpf.kernels import pooling
from tests.support.exact import NILE, built_in_on_grid, local_level

SEEDS = 200
RULES = {rule: {"exchange": rule} for rule in ("ess", "always", "epsilon", "never")}
RULES |= {rule: {"method": "branching-combined", "exchange": rule} for rule in ("two-percent", "balance")}


def coverage():
    rows = []
    for name in ("local-level", "volatility", "growth"):
        y = NILE if name == "local-level" else ipf.simulate(name, 100, seed=1)["y"]
        exact, cells = (local_level(y) if name == "local-level" else built_in_on_grid(name, y)).loglik, []
        for settings in RULES.values():
            runs = [ipf.run(name, y, seed=seed, **settings) for seed in range(SEEDS)]
            errors, stated = np.array([(run.loglik - exact, run.loglik_se) for run in runs if not run.warnings]).T
            ratio = np.median(stated) / np.sqrt(np.mean(errors**2))
            cells.append(f"{np.mean(abs(errors) < 2 * stated):.1%}, {ratio:.2f}, {SEEDS - len(errors)}")
        rows.append([name, *cells])
    print("Each cell: covered by two standard errors, the median one over the true one, and runs that warned.\n")
    table(["model", *RULES], rows)


def clocked(function, seconds):
    def call(*arguments):
        started = time.perf_counter()
        result = function(*arguments)
        seconds.append(time.perf_counter() - started)
        return result

    return call


def cost():
    """It is too small to show between two runs, so the pooling alone is timed, with it and without."""
    y, rows = ipf.simulate("volatility", 2000, seed=1)["y"], []
    for particles, threads in ((100_000, 1), (100_000, 2), (8000, 1)):
        settings, spent = {"particles": particles, "islands": 8, "threads": threads, "seed": 1}, ([], [])
        ipf.run("volatility", y[:9], **settings)
        with mock.patch.object(pooling, "pool_rows", clocked(pooling.pool_rows, spent[0])):
            step = ipf.run("volatility", y, **settings).seconds / len(y)
        with (
            mock.patch.object(pooling, "pool_rows", clocked(pooling.pool_rows, spent[1])),
            mock.patch.object(MonteCarloError, "arrays", (np.zeros((0, 0)), np.zeros(0))),
        ):
            ipf.run("volatility", y, **settings)
        own = (sum(spent[0]) - sum(spent[1])) / len(y)
        rows.append([f"{particles:,}", threads, f"{1e6 * step:.0f}", f"{1e6 * own:.2f}", f"{own / step:.2%}"])
    table(["particles", "threads", "µs for a step", "for its standard error", "share"], rows)


def run():
    cost()
    coverage()
