"""The stated limits hold where a process may at first open 1,024 files."""

import contextlib
import functools
import resource
import threading
import time

import msgpack
import pytest
import zmq

import islandpf as ipf
from islandpf import machine
from tests.support.exact import NILE, NILE_FILE
from tests.support.processes import islandpf, until

pytestmark = pytest.mark.system

HARD = resource.getrlimit(resource.RLIMIT_NOFILE)[1]


def limited(soft, hard):
    return {"preexec_fn": functools.partial(resource.setrlimit, resource.RLIMIT_NOFILE, (soft, hard))}


@contextlib.contextmanager
def mock_workers(address, count):
    """Each has a worker's two connections, and says as much as an idle one. It gives the refusals that they got."""
    machine.open_files()
    refusals, stop = [], threading.Event()

    def live():
        with zmq.Context() as context:
            context.set(zmq.MAX_SOCKETS, 2 * count + 9)
            context.linger, alive = 0, {}
            while not stop.is_set():
                started = time.monotonic()
                for token in range(len(alive) + len(refusals), count)[:100]:
                    alive[token] = context.socket(zmq.DEALER), context.socket(zmq.DEALER)
                    for socket in alive[token]:
                        socket.connect(address)
                for token, (line, pulse) in list(alive.items()):
                    hello = {"name": f"mock-{token}", "address": "127.0.0.1:1", "threads": 1, "memory": 0}
                    hello |= {"type": "Hello", "token": token, "release": ipf.__version__}
                    line.send(b"IPF\x01" + msgpack.packb(hello))
                    pulse.send(b"IPF\x01" + msgpack.packb({"type": "Beat", "token": token}))
                    while token in alive and line.poll(0):
                        if (answer := msgpack.unpackb(line.recv()[4:]))["type"] == "Refused":
                            refusals.append(answer["failure"]["message"])
                            [socket.close() for socket in alive.pop(token)]
                stop.wait(started + min(len(alive) / 2000, 1) - time.monotonic())
            context.destroy()

    (thread := threading.Thread(target=live)).start()
    try:
        yield refusals
    finally:
        stop.set()
        thread.join()


@pytest.mark.skipif(0 < HARD < 9000, reason="the mock workers need 8,000 files")
def test_2000_workers_join_and_a_stream_still_runs(site):
    running = site()
    running.start = functools.partial(running.start, **limited(1024, HARD))
    with mock_workers(running.up(1).address, 2000) as refusals:
        until(lambda: (status := running.status()) and len(status.workers) == 2001)
        assert len(ipf.run("local-level", NILE, particles=100, cluster=running.cluster)) == 100
        assert (refusals, "is gone" in running.coordinator.log.read_text()) == ([], False)


def test_beyond_the_hard_limit_a_worker_is_refused_and_the_coordinator_still_answers(site):
    running = site()
    running.start = functools.partial(running.start, **limited(1024, 1024))
    with mock_workers(running.up(0).address, 600) as refusals:
        until(lambda: len(refusals) == 600 - 412)
        assert len(running.status().workers) == 412
        assert (worker := running.start_worker()).wait(60) == 1
    assert "may open 1,024 files, which is enough for 412 workers" in worker.log.read_text()


def test_256_filters_are_compared_on_three_workers_that_trade_particles(site):
    running = site()
    running.start = functools.partial(running.start, **limited(1024, 1024))
    models = "--model", "local-level", "--grid", "level_var=1000,2000", "--replicates", 128
    settings = "--particles", 30, "--islands", 6, "--exchange", "always", "--seed", 1
    words, data = ("compare", "-", *models, *settings), "".join(NILE_FILE.read_text().splitlines(keepends=True)[:9])
    there = islandpf(*words, "--to", running.up(3).address, input=data, **limited(1024, 1024))
    assert (there.returncode, "do not reach" in there.stderr) == (0, False), there.stderr
    assert there.stdout == islandpf(*words, input=data).stdout
