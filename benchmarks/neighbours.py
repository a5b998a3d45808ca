"""How long a small live stream waits while another keeps the workers busy."""

import contextlib
import tempfile
import time
from pathlib import Path

import numpy as np

import islandpf as ipf
from benchmarks.harness import running, table
from islandpf.client.launch import free_address

ROWS, MEAN_GAP = 1500, 0.02
SIMULATOR = """
import islandpf as ipf
from islandpf.models.library.volatility import Volatility

class Simulator(Volatility):
    def transition(self, x, step):
        sum(number % 7 for number in range(5_000_000))
        return {"h": step.rng.normal(0.9 * x.h, 0.2)}
"""


def _latencies(cluster):
    """In milliseconds. Rows come at random moments, so that they cannot fall in with the neighbour's rounds."""
    dice, seconds = np.random.default_rng(1), []
    with ipf.Filter("local-level", particles=1000, cluster=cluster, seed=1, quiet=True) as stream:
        for flow in ipf.simulate("local-level", ROWS, seed=1)["y"]:
            time.sleep(dice.exponential(MEAN_GAP))
            started = time.perf_counter()
            stream.update(flow)
            seconds.append(time.perf_counter() - started)
    return 1e3 * np.array(seconds)


def _rows_done(cluster):
    return sum(stream.steps for stream in cluster.status().streams if stream.name == "busy")


def _beside(cluster, data, flags):
    """Also the rows that the neighbour does in a second meanwhile."""
    with running("submit", data, *flags, "--stream", "busy", "--to", cluster.address) as neighbour:
        while not (before := _rows_done(cluster)):
            assert neighbour.poll() is None
            time.sleep(0.1)
        started, latencies = time.perf_counter(), _latencies(cluster)
        rate = (_rows_done(cluster) - before) / (time.perf_counter() - started)
        assert neighbour.poll() is None
    cluster.remove("busy")
    return latencies, f"{rate:.1f}"


def run():
    """Two workers of one thread, and a coordinator that journals to a disk."""
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        address, data, simulator = free_address("127.0.0.1"), Path(folder, "y.csv"), Path(folder, "simulator.py")
        np.savetxt(data, ipf.simulate("volatility", 50_000, seed=1)["y"])
        simulator.write_text(SIMULATOR)
        stack.enter_context(running("coordinator", "--bind", address, "--state", Path(folder, "state")))
        for _ in range(2):
            stack.enter_context(running("worker", address, "--threads", 1, "--models", simulator))
        cluster = stack.enter_context(ipf.Cluster(address))
        time.sleep(5)
        ipf.run("local-level", [1000.0], particles=1000, cluster=cluster, min_workers=2)
        neighbours = {
            "10⁷ particles of `volatility`": ("--model", "volatility", "--particles", 10**7),
            "10⁶, which run ahead": ("--model", "volatility", "--particles", 10**6),
            "a simulator in pure Python": ("--model", f"{simulator}:Simulator", "--particles", 256),
        }
        found = {"nothing": (_latencies(cluster), "")}
        found |= {name: _beside(cluster, data, flags) for name, flags in neighbours.items()}
    rows = [
        [name, *(f"{ms:.1f}" for ms in np.percentile(latencies, [50, 99, 100])), rate]
        for name, (latencies, rate) in found.items()
    ]
    table(["beside", "median, ms", "99th percentile", "worst", "its rows a second"], rows)
