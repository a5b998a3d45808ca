"""Memory: for a particle, over a long stream, and in the reader. Peaks are taken in fresh processes."""

import contextlib
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

import islandpf as ipf
from benchmarks.harness import ROOT, table
from islandpf.tables import observations
from islandpf.tables.reading import Reading
from islandpf.tables.table import ModelColumns
from tests.support.processes import Site


def peak_bytes():
    """`ru_maxrss` would start from the parent's peak."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * int(next(line for line in lines if line.startswith("VmHWM")).split()[1])


def _apart(*arguments):
    words = [sys.executable, "-m", "benchmarks.memory", json.dumps(arguments)]
    return json.loads(subprocess.run(words, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout)


def _filter(model, particles, settings):
    y, common = ipf.simulate(model, 20, seed=1)["y"], {"resample_below": 1, "threads": 1, "seed": 1, "quiet": True}
    ipf.run(model, y, particles=1000, **common | settings | {"islands": 4})
    before, result = peak_bytes(), ipf.run(model, y, particles=particles, **common | settings)
    return (peak_bytes() - before) / particles, 1e9 * result.seconds / particles / len(y)


def per_particle():
    cases = [
        ("volatility", 1, 10**7, {}),
        ("volatility", 1, 10**8, {}),
        ("volatility", 1, 10**7, {"islands": 1}),
        ("volatility", 1, 10**7, {"method": "bootstrap", "exchange": "always"}),
        ("volatility", 1, 10**7, {"method": "branching-combined"}),
        ("range-only", 4, 10**7, {}),
        ("range-only", 4, 10**7, {"method": "branching-combined", "exchange": "balance"}),
    ]
    rows = []
    for model, width, particles, settings in cases:
        size, nanoseconds = _apart("filter", model, particles, settings)
        own = ", ".join(f"{name} {value}" for name, value in settings.items())
        rows.append([model, f"{particles:.0e}", own, f"{size:.1f}", 8 * (2 * width + 3), f"{nanoseconds:.1f}"])
    table(["model", "particles", "settings", "bytes each", "8 (2d + 3)", "ns"], rows)


def endurance():
    """100,000 observations on a durable stream; and then the share of a large run that goes to checkpoints."""
    y, rows = ipf.simulate("volatility", 10_000, seed=1)["y"], []
    with tempfile.TemporaryDirectory() as folder, contextlib.closing(Site(Path(folder), state=True).up(2)) as site:
        processes = [psutil.Process(process.pid) for process in (site.coordinator, *site.workers)]
        with ipf.Filter("volatility", particles=2000, islands=8, exchange="always", cluster=site.cluster) as stream:
            for done in range(10_000, 100_001, 10_000):
                with observations.read(y, stream.wanted, Reading()) as source:
                    assert sum(len(block.rows) for block in stream.feed(source.batches)) == len(y)
                if done in (20_000, 60_000, 100_000):
                    rows.append([f"{done:,}", *(f"{process.memory_info().rss / 1e6:.1f}" for process in processes)])
        summary = ipf.run("volatility", y, particles=10**6, cluster=site.cluster).summary()
    table(["observations", "coordinator, MB", "worker", "worker"], rows)
    print(
        f"Checkpoints of a million particles took {summary['checkpoint_seconds'] / summary['seconds']:.1%} of the time."
    )


def _read(path):
    started = time.perf_counter()
    with observations.read(path, ModelColumns((), ["y"]), Reading(time="t")) as source:
        count = sum(len(batch.rows) for batch in source.batches)
    return count, peak_bytes(), time.perf_counter() - started


def reader():
    rows = []
    with tempfile.NamedTemporaryFile("w") as file:
        file.write("t,y\n")
        for first, last in [(0, 10**5), (10**5, 10**7)]:
            file.writelines(f"{t},{np.pi * (t % 977)}\n" for t in range(first, last))
            file.flush()
            count, peak, seconds = _apart("read", file.name)
            rows.append([f"{count:,}", f"{peak / 1e6:.1f}", f"{1e6 * seconds / count:.1f}"])
    table(["rows", "peak MB", "µs for a row"], rows)


if __name__ == "__main__":
    task, *arguments = json.loads(sys.argv[1])
    print(json.dumps({"filter": _filter, "read": _read}[task](*arguments)))
