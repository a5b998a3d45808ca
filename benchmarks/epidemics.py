"""Measles in Consett and cholera in Dacca, as `examples/` has them, on one core and resampling at every row."""

import functools
import json
import math
import os
import shutil
import subprocess
import sys
import tempfile
import time

import numpy as np

import islandpf as ipf
from benchmarks.harness import ROOT, Peer, check_agreement, in_turns, median, table, timed
from examples import consett, dacca
from islandpf.kernels import jit

WEEKS, REPORTS = np.loadtxt(ROOT / "examples/consett.csv", delimiter=",", skiprows=2, unpack=True)
ALONE = {"threads": 1, "resample_below": 1}


def consett_in_numpy(particles, seed):
    """As one would write it without a library, with systematic resampling."""
    started, rng, model, loglik = time.perf_counter(), np.random.default_rng(seed), consett.Consett(), 0.0
    susceptible, infected = np.full(particles, round(model.eta * model.population)), np.ones(particles, int)
    for y in REPORTS:
        cases = 0
        for _ in range(7):
            ill = rng.binomial(susceptible, 1 - np.exp(infected * (-model.beta / model.population / 7)))
            well = rng.binomial(infected, 1 - math.exp(-2 / 7))
            susceptible, infected, cases = susceptible - ill, infected + ill - well, cases + well
        share = 10 / (10 + model.rho * cases)
        weights = np.cumsum(math.comb(int(y) + 9, 9) * share**10 * (1 - share) ** y)
        loglik += math.log(weights[-1] / particles)
        chosen = np.searchsorted(weights, (np.arange(particles) + rng.random()) * (weights[-1] / particles))
        susceptible, infected = susceptible[chosen], infected[chosen]
    return {"seconds": time.perf_counter() - started, "loglik": loglik}


def compared(name, published, peer, ours, theirs, work):
    ours, theirs = in_turns({"ours": ours, "theirs": theirs}).values()
    each = [f"{1e9 * median(answers) / work:,.0f}" for answers in (ours, theirs)]
    return name, peer, *each, f"{median(theirs) / median(ours):.1f}", check_agreement(ours, theirs), published


def seconds_to_compile(folder, substeps):
    """In a new process, whose cache holds the kernels that all models share and no model."""
    with tempfile.TemporaryDirectory() as cache:
        kernels = jit.cache_folder()
        shutil.copytree(kernels, f"{cache}/{kernels.name}", ignore=shutil.ignore_patterns("islandpf_model_*"))
        words, env = [sys.executable, "-m", "benchmarks.epidemics", folder, str(substeps)], {"ISLANDPF_CACHE": cache}
        return json.loads(subprocess.run(words, cwd=ROOT, env=os.environ | env, capture_output=True, check=True).stdout)


def run():
    def ours(model, data, particles, start_time, seed):
        return timed(model, data, particles=particles, time="time", start_time=start_time, seed=seed, **ALONE)

    count, measles = 100_000, {"time": WEEKS, "reports": REPORTS}
    contestants = (
        functools.partial(ours, consett.Consett, measles, count, 0),
        functools.partial(consett_in_numpy, count),
    )
    rows = [compared("Consett", -104.27, "plain NumPy", *contestants, count * len(WEEKS))]
    with Peer("pypomp") as pypomp:
        count, folder = 10_000, pypomp()["data"]
        contestants = (
            functools.partial(ours, *dacca.load(folder), count, 1891),
            lambda s: pypomp(particles=count, seed=s),
        )
        rows.append(compared("Dacca", -3748.6, "pypomp, float64", *contestants, count * 600))
    print("Nanoseconds for a particle and a row.\n")
    table(["model", "peer", "islandpf", "peer", "ratio", "log-likelihoods", "published"], rows)
    table(
        ["substeps of Dacca", "seconds to trace and compile"], [[n, seconds_to_compile(folder, n)] for n in (20, 200)]
    )


if __name__ == "__main__":
    model, began = dacca.load(sys.argv[1], substeps=int(sys.argv[2]))[0], time.perf_counter()
    ipf.Filter(model, particles=10_000, start_time=1891)
    print(round(time.perf_counter() - began, 2))
