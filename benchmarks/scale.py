"""How a step's cost grows with workers, islands and delay, and what that projects to."""

import contextlib
import functools
import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import psutil

import islandpf as ipf
from benchmarks.harness import table
from tests.support import namespaces, release
from tests.support.namespaces import inside, ip
from tests.support.processes import Site, islandpf, until

FAMILIES = {
    "ess": {"exchange": "ess"},
    "always": {"exchange": "always"},
    "two-percent": {"method": "branching-combined"},
    "balance": {"method": "branching-combined", "exchange": "balance"},
}
_ROWS = 2000


def _flags(settings):
    return [word for name, value in settings.items() for word in (f"--{name}", value)]


def _cost(site, islands, settings, rows, **options):
    """The coordinator's own processor time for a row, with ZeroMQ's thread, in microseconds."""
    y, process = ipf.simulate("volatility", rows, seed=1)["y"], psutil.Process(site.coordinator.pid)
    job = "--model", "volatility", "--particles", 64 * islands, "--islands", islands, "--seed", 1, *_flags(settings)
    for count in (20, rows):
        before, data = sum(process.cpu_times()[:2]), "\n".join(map(str, y[:count]))
        islandpf("submit", "-", "--to", site.address, *job, input=data, **options).check_returncode()
    return 1e6 * (sum(process.cpu_times()[:2]) - before) / rows


def _cost_in_release(folder):
    """Of `ess` in release 0.1.0, where every row is a round; None outside a clone with the history."""
    if not release.unpack(folder):
        return None
    islandpf("run", "-", "--model", "volatility", input="1\n2", cwd=folder)  # Or 32 workers would all compile.
    with contextlib.closing(Site(folder, timeout=120)) as site:
        site.start = functools.partial(site.start, cwd=folder)
        return _cost(site.up(32), 64, FAMILIES["ess"], _ROWS, cwd=folder)


def coordinator():
    """It does not count the workers' share of the cores."""
    measured = {}
    with tempfile.TemporaryDirectory() as folder:
        with contextlib.closing(Site(Path(folder), timeout=120).up(0)) as site:
            for workers, islands in [(2, 64), (2, 512), (2, 4096), (8, 64), (16, 64), (32, 64), (32, 4096)]:
                while len(site.workers) < workers:
                    site.start_worker()
                measured[workers, islands] = [
                    _cost(site.joined(), islands, settings, _ROWS if name == "ess" else 300)
                    for name, settings in FAMILIES.items()
                ]
        if then := _cost_in_release(Path(folder)):
            print(f"32 workers, 64 islands: {then:,.0f} µs in 0.1.0, {then / measured[32, 64][0]:.1f} times as long\n")
    rows = [[*case, *(f"{cost:,.0f}" for cost in costs)] for case, costs in measured.items()]
    table(["workers", "islands", *(f"{name}, µs" for name in FAMILIES)], rows)

    cases, costs = np.array([(1, *case) for case in measured], float), np.array(list(measured.values()))
    laws = np.array([np.linalg.lstsq(cases / own[:, None], np.ones(len(own)))[0] for own in costs.T])
    rows = [
        ["for a worker, µs", *(f"{law[1]:.1f}" for law in laws)],
        ["for an island, µs", *(f"{law[2]:.2f}" for law in laws)],
    ]
    rows += [
        [f"projected: {count:,} machines, ms", *(f"{law @ (1, count, 4096) / 1e3:.1f}" for law in laws)]
        for count in (100, 1000)
    ]
    table(["", *FAMILIES], rows)


@contextlib.contextmanager
def _delayed(switch, port, milliseconds, folder):
    """Lead a port through `wirefilter`, since not every kernel has netem."""
    near, far, bridge, hub = f"near{port}", f"far{port}", f"hop{port}", folder / f"hub{port}"
    ip("-n", switch, "link", "add", bridge, "up", "type", "bridge")
    for tap in (near, far):
        ip("-n", switch, "tuntap", "add", tap, "mode", "tap")
    for link, master in [(f"port{port}", bridge), (near, bridge), (far, "lan")]:
        ip("-n", switch, "link", "set", link, "master", master, "up")
    quiet = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with contextlib.ExitStack() as stack:
        for words in (
            ["vde_switch", "--hub", "--tap", near, "--sock", hub],
            ["wirefilter", "-v", f"{hub}:tap://{far}", "-d", str(milliseconds)],
        ):
            stack.callback(stack.enter_context(subprocess.Popen([*inside(switch), *words], **quiet)).terminate)
            until((hub / "ctl").exists)
        yield


@contextlib.contextmanager
def _far_apart(milliseconds):
    """Two workers and a coordinator on three hosts, with the delay each way on each worker's link.

    It gives a function that submits so many rows, and returns the seconds that the coordinator took over them.
    """
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        switch, hosts = stack.enter_context(namespaces.lan(3))
        for port in (1, 2):
            stack.enter_context(_delayed(switch, port, milliseconds, folder))
        site = stack.enter_context(contextlib.closing(Site(folder)))
        site.start("coordinator", "--bind", "tcp://0.0.0.0:5555", "--insecure", prefix=inside(hosts[0]))
        for host in hosts[1:]:
            site.start("worker", "tcp://10.77.0.1:5555", "--threads", 1, "--insecure", prefix=inside(host))

        def submit(rows, **settings):
            data = "\n".join(map(str, ipf.simulate("volatility", rows, seed=1)["y"]))
            job = "--model", "volatility", "--seed", 1, "--min-workers", 2, "--out", os.devnull, "--summary", "-"
            done = islandpf("submit", "-", *job, *_flags(settings), input=data, prefix=inside(hosts[0]))
            summary = json.loads(done.stdout)
            return summary["seconds"] + summary["checkpoint_seconds"]

        submit(3)
        yield submit


def delay():
    if not (namespaces.available() and shutil.which("wirefilter") and shutil.which("vde_switch")):
        print("Skipped: it needs root, iproute2, vde-switch and vde-wirefilter.")
        return
    rows, long_runs = [], {0: [], 20: []}
    for milliseconds in (0, 1, 5, 20):
        with _far_apart(milliseconds) as submit:
            for _ in range(2):  # The first time, a method may have kernels to compile.
                times = [submit(60, particles=200_000, islands=20, **settings) / 60 for settings in FAMILIES.values()]
            rows.append([milliseconds, *(f"{1e3 * seconds:.1f}" for seconds in times)])
    table(["delay, ms", *(f"{name}, ms" for name in FAMILIES)], rows)
    for milliseconds in (0, 20) * 3:
        with _far_apart(milliseconds) as submit:
            long_runs[milliseconds].append(submit(1000, particles=10**6))
    near, far = map(np.median, long_runs.values())
    table(["1,000 rows of a million, s", "with 20 ms", "ratio"], [[f"{near:.2f}", f"{far:.2f}", f"{far / near:.2f}"]])
