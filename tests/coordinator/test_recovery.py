"""Whatever happens to the processes, the rows are those of an undisturbed run."""

import contextlib
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import islandpf as ipf
from islandpf.filters.registry import METHODS
from tests.support.fed import FAMILIES, Fed, families
from tests.support.processes import until


@pytest.mark.system
@families
def test_each_kind_of_fault(site, family):
    running = site(state=True, timeout=2).up(3)
    fed = Fed(running, family)

    fed.during(lambda: running.kill(running.workers[0]))
    fed.caught_up()
    assert len(fed.placement()) == 2

    fed.during(lambda: running.workers[0].send_signal(signal.SIGSTOP))
    until(lambda: len(running.status().workers) == 1)
    fed.during(lambda: running.workers[0].send_signal(signal.SIGCONT))
    running.joined()

    running.start_worker()
    running.joined()
    until(lambda: fed.send(50) or fed.caught_up() or len(fed.placement()) == 3)

    fed.during(lambda: [running.kill(worker) for worker in list(running.workers)])
    fed.send(5)
    until(lambda: "waiting for workers" in fed.process.log.read_text())
    running.start_worker()
    running.start_worker()

    fed.during(lambda: running.kill(running.coordinator))
    fed.send(5)
    running.start_coordinator()
    fed.assert_undisturbed()


def unread_bytes(port):
    lines = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:]]
    return sum(int(f[4].split(":")[1], 16) for f in lines if f[1].endswith(f":{port:04X}") and f[3] == "01")


@pytest.mark.skipif(not Path("/proc/net/tcp").exists(), reason="it watches sockets through /proc")
@pytest.mark.parametrize("family", ["double", "branching"])
@pytest.mark.system
def test_a_worker_dies_in_the_middle_of_a_transfer_without_state(site, family):
    """The receiver is frozen, so that the particles are seen to be stuck in its socket when their sender dies."""
    running, y = site(timeout=30).up(2), ipf.simulate("range-only", 60, seed=3)["y"]
    settings = {"particles": 1_000_000, "islands": 4, "seed": 1} | FAMILIES[family]
    sender, receiver = running.workers
    (port,) = (int(w.address.split(":")[2]) for w in running.status().workers if w.name.endswith(f"-{receiver.pid}"))
    rows, stuck = [], False
    with ipf.Filter("range-only", cluster=running.cluster, **settings) as stream, ThreadPoolExecutor(1) as thread:
        rows.append(stream.update(y[0]).rows)
        while not stuck:
            receiver.send_signal(signal.SIGSTOP)
            step = thread.submit(stream.update, y[len(rows)])
            time.sleep(0.2)
            if stuck := unread_bytes(port) > 10_000:
                running.kill(sender)
            receiver.send_signal(signal.SIGCONT)
            rows.append(step.result().rows)
        rows.append(stream.update(y[len(rows)]).rows)
    assert np.array(rows).tobytes() == ipf.run("range-only", y[: len(rows)], **settings).rows.tobytes()


@pytest.mark.system
def test_every_method_survives_a_lost_worker_and_a_restart(site):
    """Closing a stream leaves a checkpoint, so all that a method keeps between steps must be in one."""
    running, model = site(state=True).up(2), ipf.load_model("lattice", {"size": 5})
    y = np.random.default_rng(1).normal(size=(9, 5)) * 2
    settings = {name: {"method": name, "particles": 300, "islands": 4, "seed": 1} for name in METHODS}
    for name in METHODS:
        ipf.run(model, y[:3], cluster=running.cluster, stream=name, **settings[name])
    with contextlib.ExitStack() as stack:
        streams = [
            stack.enter_context(ipf.Filter(model, cluster=running.cluster, stream=n, **settings[n])) for n in METHODS
        ]
        for row, observation in enumerate(y[3:]):
            if row == 2:
                running.kill(running.workers[0])
            if row == 4:
                running.kill(running.coordinator)
                running.start_coordinator()
            for stream in streams:
                stream.update(observation)
    for name in METHODS:
        assert running.cluster.results(name).rows.tobytes() == ipf.run(model, y, **settings[name]).rows.tobytes(), name
