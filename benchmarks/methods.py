"""The EnKF, the sum over pairs, and the block filter."""

import functools
import json
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc

import numpy as np

import islandpf as ipf
from benchmarks.harness import ROOT, Peer, check_agreement, in_turns, median, table, timed
from benchmarks.memory import peak_bytes
from islandpf import machine
from islandpf.experiments.runner import moments, twin
from islandpf.kernels.pairs import Mixture


def enkf():
    y, truth = twin(ipf.load_model("lorenz96"), 1002, seed=0)
    gappy = np.vstack([np.full(40, np.nan), y[1:]])

    def ours(seed):
        answer = timed(
            "lorenz96", gappy, method="enkf", particles=40, options={"inflation": 1.06}, seed=seed, threads=1
        )
        return answer | {"rmse": np.sqrt(((moments(answer["result"])[0] - truth) ** 2).mean(axis=1))[401:].mean()}

    with Peer("dapper") as dapper:
        peers = {
            name: lambda seed, bare=bare: dapper(truth=truth, y=y, seed=seed, bare=bare)
            for name, bare in [("as it comes", False), ("with its statistics off", True)]
        }
        answers = in_turns({"ours": ours} | peers, 9)
    us, rows = 1e6 * median(answers["ours"]) / 1001, []
    for name in peers:
        them, agreement = 1e6 * median(answers[name]) / 1001, check_agreement(answers["ours"], answers[name], "rmse")
        rows.append([name, f"{us:.0f}", f"{them:.0f}", f"{them / us:.1f}", agreement])
    table(["DAPPER", "our µs for a step", "its µs", "ratio", "RMSEs"], rows)


def _in_numpy(centres, log_weights, points, block):
    """A log-sum-exp in blocks, with the distances from one matrix product and every pass in place."""
    levels, logs = log_weights - (centres**2).sum(axis=0) / 2, np.empty(points.shape[1])
    for start in range(0, len(logs), block):
        exponents = points[:, start : start + block].T @ centres
        exponents += levels
        exponents -= (peaks := exponents.max(axis=1, keepdims=True))
        logs[start : start + block] = np.log(np.exp(exponents, out=exponents).sum(axis=1)) + peaks[:, 0]
    return logs - (points**2).sum(axis=0) / 2 - len(points) / 2 * np.log(2 * np.pi)


@machine.filtering()
def pairs():
    def sample(count):
        rng = np.random.default_rng(1)
        return 2 * rng.normal(size=(3, count)), np.full(count, -np.log(count)), 2 * rng.normal(size=(3, count))

    def ours(centres, log_weights, points):
        return Mixture(centres, log_weights).log_density(points)

    def run(function, seed):
        started = time.perf_counter()
        return {"logs": function(*problem), "seconds": time.perf_counter() - started}

    def peak(count):
        arguments = sample(count)
        tracemalloc.start()
        ours(*arguments)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return f"{most / count:.0f}"

    problem = sample(10_000)
    functions = {"ours": ours} | {block: functools.partial(_in_numpy, block=block) for block in (4, 8, 32, 128)}
    answers = in_turns({name: functools.partial(run, function) for name, function in functions.items()}, 9)
    np.testing.assert_allclose(answers["ours"][0]["logs"], answers[8][0]["logs"], atol=3e-7)
    us, them = 10 * median(answers.pop("ours")), 10 * min(map(median, answers.values()))
    header = ["ns for a pair", "NumPy's, at its best block", "ratio", "bytes for a particle at 10,000", "at 40,000"]
    table(header, [[f"{us:.2f}", f"{them:.2f}", f"{them / us:.1f}", peak(10_000), peak(40_000)]])


def block():
    """Each size runs in a fresh process that has yet to compile its model."""
    rows = []
    for size in (16, 256, 1024):
        words = [sys.executable, "-m", "benchmarks.methods", str(size)]
        found = json.loads(subprocess.run(words, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout)
        rows.append([size, *found])
    table(["size", "block's distance", "bootstrap's", "seconds, with compilation", "ms for a step", "MB"], rows)


def _one_size(size, steps=50):
    from islandpf.compiler import program

    model = ipf.load_model("lattice", {"size": size})
    y, _ = twin(model, steps, seed=1)
    ipf.run("local-level", [0, 0], method="block", particles=10, quiet=True)
    settings, before = {"particles": 2000, "seed": 1, "threads": 1, "quiet": True}, peak_bytes()
    with tempfile.TemporaryDirectory() as empty:
        program.jit.cache_folder.cache_clear()
        os.environ["ISLANDPF_CACHE"] = empty
        cold = timed(model, y, method="block", options={"block": 4}, **settings)
        grown, warm = peak_bytes() - before, timed(model, y, method="block", options={"block": 4}, **settings)
        exact, plain = (moments(ipf.run(model, y, method=name, **settings))[0] for name in ("kalman", "systematic"))
    distances = (f"{np.sqrt(((mean - exact) ** 2).mean()):.3f}" for mean in (moments(warm["result"])[0], plain))
    return [*distances, f"{cold['seconds']:.1f}", f"{1e3 * warm['seconds'] / steps:.1f}", f"{grown / 1e6:.0f}"]


if __name__ == "__main__":
    print(json.dumps(_one_size(int(sys.argv[1]))))
