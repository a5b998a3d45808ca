"""What the network costs on one machine."""

import contextlib
import functools
import subprocess
import sys
import time

import numpy as np
import psutil
import zmq

import islandpf as ipf
from benchmarks.harness import in_turns, median, table, timed
from benchmarks.speed import ours
from islandpf.protocol.keys import Key

ECHO = """
import sys, zmq
socket = zmq.Context().socket(zmq.DEALER)
socket.connect(sys.argv[1])
socket.send(b"here")
while message := socket.recv():
    socket.send(message)
"""


def _processor_seconds():
    """Of this process, of its coordinators, and of its workers."""
    children = psutil.Process().children()
    kinds = ([child for child in children if kind in child.cmdline()] for kind in ("coordinator", "worker"))
    return np.array([time.process_time(), *(sum(sum(child.cpu_times()[:2]) for child in kind) for kind in kinds)])


def workers():
    """With the default settings, on a recorded series."""
    y, rows = ipf.simulate("volatility", 2000, seed=1)["y"], []

    def run(particles, count, where, seed):
        before = _processor_seconds()
        answer = timed("volatility", y[:count], particles=particles, seed=seed, **where)
        return answer | {"processor": _processor_seconds() - before}

    with ipf.local_cluster(2, threads=1) as plain, ipf.local_cluster(2, threads=1, key=Key.generate()) as keyed:
        places = {"two threads": {"threads": 2}, "two workers": {"cluster": plain}, "with a key": {"cluster": keyed}}
        for particles, count in (10**5, 2000), (10**6, 500):
            answers = in_turns({name: functools.partial(run, particles, count, at) for name, at in places.items()}, 7)
            assert len({tuple(answer["loglik"] for answer in own) for own in answers.values()}) == 1
            for name, own in answers.items():
                spent = np.mean([[*a["processor"], 2 * a["seconds"] - a["processor"].sum()] for a in own], axis=0)
                speed = np.median(
                    [a["seconds"] / b["seconds"] for a, b in zip(answers["two threads"], own, strict=True)]
                )
                times = (f"{1e3 * seconds / count:.3f}" for seconds in (median(own), *spent))
                rows.append([f"{particles:,}", name, f"{speed:.0%}", *times])
    table(["particles", "", "speed", "ms for a row", "core-ms: caller", "coordinator", "workers", "idle"], rows)


@contextlib.contextmanager
def _echoing(count):
    """A function that times rounds to as many Python processes, which do nothing but answer."""
    with zmq.Context() as context, context.socket(zmq.ROUTER) as router, contextlib.ExitStack() as stack:
        address = f"tcp://127.0.0.1:{router.bind_to_random_port('tcp://127.0.0.1')}"
        for _ in range(count):
            stack.enter_context(subprocess.Popen([sys.executable, "-c", ECHO, address]))
        peers = [router.recv_multipart()[0] for _ in range(count)]
        stack.callback(lambda: [router.send_multipart([peer, b""]) for peer in peers])

        def rounds(steps):
            started = time.perf_counter()
            for _ in range(steps):
                for peer in peers:
                    router.send_multipart([peer, bytes(200)])
                for _ in peers:
                    router.recv_multipart()
            return {"seconds": time.perf_counter() - started}

        yield rounds


def bare_round():
    y = np.full(3000, np.nan)  # Under `always` each row is a round, and with even weights nothing moves.
    with ipf.local_cluster(2, threads=1) as cluster, _echoing(2) as rounds:
        step = functools.partial(timed, "volatility", y, particles=2, islands=2, exchange="always", cluster=cluster)
        answers = in_turns({"step": lambda seed: step(seed=seed), "bare": lambda seed: rounds(len(y))}, 9)
    us, bare = (1e6 * median(own) / len(y) for own in answers.values())
    table(["µs for a step", "for a bare round", "ratio"], [[f"{us:.0f}", f"{bare:.0f}", f"{us / bare:.2f}"]])


def balance():
    cases = {
        "balance": {"method": "branching-residual", "options": {"r": 5}, "exchange": "balance"},
        "two-percent": {"method": "branching-residual", "options": {"r": 5}},
        "double resampling": {"method": "systematic", "exchange": "always"},
    }
    with ipf.local_cluster(2, threads=1) as cluster:

        def run(settings, seed):
            y = ipf.simulate("range-only", 35, seed=seed)["y"]
            return ours("range-only", y, seed, islands=20, cluster=cluster, **settings)["result"]

        results = in_turns({name: functools.partial(run, settings) for name, settings in cases.items()}, 10)
    rows = [
        [
            *(name, f"{np.mean([1e3 * r.seconds for r in own]) / 35:.1f}"),
            f"{np.mean([r.traffic.wire_bytes for r in own]) / 35e3:,.0f}",
            *(
                f"{np.mean([r.traffic.particles_moved for r in own]) / 35e6:.2%}",
                f"{max(r.peak_imbalance for r in own):.2f}",
            ),
        ]
        for name, own in results.items()
    ]
    table(["exchange", "ms for a step", "kB for a step", "particles moved", "worst peak_imbalance"], rows)
