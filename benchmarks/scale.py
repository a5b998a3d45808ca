"""How a step's cost grows with workers, islands and delay, and what that projects to."""

import contextlib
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
from tests.support import namespaces
from tests.support.namespaces import inside, ip
from tests.support.processes import Site, islandpf, until

FAMILIES = {
    "ess": {"exchange": "ess"},
    "always": {"exchange": "always"},
    "two-percent": {"method": "branching-combined"},
    "balance": {"method": "branching-combined", "exchange": "balance"},
}


def coordinator():
    """The coordinator's own processor time, with ZeroMQ's thread. It does not count the workers' share of the cores."""
    y, measured = ipf.simulate("volatility", 500, seed=1)["y"], {}
    with tempfile.TemporaryDirectory() as folder, contextlib.closing(Site(Path(folder), timeout=120).up(0)) as site:
        process = psutil.Process(site.coordinator.pid)

        def cost(islands, settings):
            settings = settings | {"particles": 64 * islands, "islands": islands, "seed": 1, "cluster": site.cluster}
            ipf.run("volatility", y[:20], **settings)
            before = sum(process.cpu_times()[:2])
            ipf.run("volatility", y, **settings)
            return 1e6 * (sum(process.cpu_times()[:2]) - before) / len(y)

        for workers, islands in [(2, 64), (2, 512), (2, 4096), (8, 64), (16, 64), (32, 64), (32, 4096)]:
            while len(site.workers) < workers:
                site.start_worker()
            site.joined()
            measured[workers, islands] = [cost(islands, settings) for settings in FAMILIES.values()]
    rows = [[*case, *(f"{cost:,.0f}" for cost in costs)] for case, costs in measured.items()]
    table(["workers", "islands", *(f"{name}, µs" for name in FAMILIES)], rows)

    cases, costs = np.array([(1, *case) for case in measured], float), np.array(list(measured.values()))
    laws = np.array([np.linalg.lstsq(cases / own[:, None], np.ones(len(own)))[0] for own in costs.T])
    rows = [
        ["for a worker, µs", *(f"{law[1]:.0f}" for law in laws)],
        ["for an island, µs", *(f"{law[2]:.2f}" for law in laws)],
    ]
    rows += [
        [f"projected: {count:,} machines, ms", *(f"{law @ (1, count, 4096) / 1e3:.0f}" for law in laws)]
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


def delay():
    """Two workers and a coordinator on three hosts, with the delay each way on each worker's link."""
    if not (namespaces.available() and shutil.which("wirefilter") and shutil.which("vde_switch")):
        print("Skipped: it needs root, iproute2, vde-switch and vde-wirefilter.")
        return
    data, rows = "\n".join(map(str, ipf.simulate("volatility", 60, seed=1)["y"])), []
    for milliseconds in (0, 1, 5, 20):
        with contextlib.ExitStack() as stack:
            folder, (switch, hosts) = (
                Path(stack.enter_context(tempfile.TemporaryDirectory())),
                stack.enter_context(namespaces.lan(3)),
            )
            for port in (1, 2):
                stack.enter_context(_delayed(switch, port, milliseconds, folder))
            site = stack.enter_context(contextlib.closing(Site(folder)))
            site.start("coordinator", "--bind", "tcp://0.0.0.0:5555", "--insecure", prefix=inside(hosts[0]))
            for host in hosts[1:]:
                site.start("worker", "tcp://10.77.0.1:5555", "--threads", 1, "--insecure", prefix=inside(host))
            rows.append([milliseconds])
            for settings in FAMILIES.values():
                flags = [word for name, value in settings.items() for word in (f"--{name}", value)]
                job = (
                    "submit",
                    "-",
                    "--model",
                    "volatility",
                    "--particles",
                    200_000,
                    "--islands",
                    20,
                    "--seed",
                    1,
                    *flags,
                )
                for _ in range(2):
                    done = islandpf(
                        *job,
                        "--min-workers",
                        2,
                        "--out",
                        os.devnull,
                        "--summary",
                        "-",
                        input=data,
                        prefix=inside(hosts[0]),
                    )
                rows[-1].append(f"{1e3 * json.loads(done.stdout)['seconds'] / 60:.1f}")
    table(["delay, ms", *(f"{name}, ms" for name in FAMILIES)], rows)
