"""Checkpoints go in pieces."""

import contextlib
import os
import socket
import threading
import time

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

import islandpf as ipf
from islandpf.filters.store import Store
from tests.support.exact import NILE
from tests.support.processes import until


@given(
    st.lists(st.integers(0, 9), min_size=1, max_size=5), st.integers(1, 4), st.lists(st.integers(0, 180), max_size=6)
)
def test_any_pieces_make_up_the_islands(sizes, rows, cuts):
    store, numbers = Store(range(len(sizes)), rows, [2] * len(sizes), grows=True), np.arange(1.0 * rows * sum(sizes))
    store.allot(sizes)
    pieces = [piece for piece in np.split(numbers, sorted(cuts)) if len(piece)]
    for piece in reversed(pieces):
        store.write(int(piece[0]), piece)
    assert [store[place].shape for place in range(len(sizes))] == [(rows, size) for size in sizes]
    assert np.concatenate([store[place].ravel() for place in range(len(sizes))]).tolist() == numbers.tolist()
    assert all(store.read(int(piece[0]), len(piece)).tolist() == piece.tolist() for piece in pieces)


def parked(running, rows, **settings):
    result = ipf.run("local-level", rows, cluster=running.cluster, stream="s", **settings)
    until(lambda: not running.status().streams[0].placement, 600)
    return result


@pytest.mark.system
def test_damage_in_a_late_piece_is_found_and_other_shares_read_the_same_pieces(site):
    running, settings = (
        site(state=True).up(2),
        {"method": "branching-combined", "particles": 300_000, "islands": 7, "seed": 1},
    )
    for part in (NILE[:3], NILE[3:6]):
        parked(running, part, **settings)
    with max((running.folder / "state").glob("checkpoint-*.ipf")).open("r+b") as file:
        file.seek(4_000_000)
        file.write(b"damaged!")
    running.start_worker()
    parked(running.joined(), NILE[6:9])
    assert running.cluster.results("s").rows.tobytes() == ipf.run("local-level", NILE[:9], **settings).rows.tobytes()
    assert running.coordinator.log.read_text().count("cannot be used") == 1


@contextlib.contextmanager
def throttled(address, bytes_a_second):
    """An address that leads to this one, slowly on the way back."""

    def pump(source, target, pause):
        with contextlib.suppress(OSError), source:
            while data := source.recv(20_000):
                target.sendall(data)
                time.sleep(len(data) * pause)
            target.shutdown(socket.SHUT_RDWR)

    def serve():
        with contextlib.suppress(OSError):
            while True:
                near = listener.accept()[0]
                far = socket.create_connection(("127.0.0.1", int(address.rpartition(":")[2])))
                for way in (near, far, 0), (far, near, 1 / bytes_a_second):
                    threading.Thread(target=pump, args=way, daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield f"tcp://127.0.0.1:{listener.getsockname()[1]}"
        listener.shutdown(socket.SHUT_RDWR)


@pytest.mark.system
def test_a_checkpoint_loads_that_takes_longer_than_a_worker_waits_for_a_word(site):
    """It waits 6 s here, and the 16 MB take 10."""
    running, settings = site(timeout=2).up(1), {"particles": 10**6, "seed": 1}
    parked(running, NILE[:3], **settings)
    running.kill(running.workers[0])
    with throttled(running.address, 1.6e6) as address:
        running.workers.append(running.start("worker", address, "--threads", 1))
        result = parked(running.joined(), NILE[3:5])
    assert result.rows.tobytes() == ipf.run("local-level", NILE[:5], **settings).rows[3:].tobytes()
    assert result.traffic.upkeep_bytes > 32e6, "it came from the checkpoint"
    assert running.coordinator.log.read_text().count("joined") == 2


@pytest.mark.system
@pytest.mark.timeout(1800)
def test_a_large_stream_survives_a_loss_in_little_of_the_coordinators_memory(site):
    """Set GIGABYTES in the environment for a larger checkpoint."""
    size = float(os.environ.get("GIGABYTES", 0.8)) * 1e9
    running, settings = site(state=True, timeout=60).up(1), {"particles": int(size / 16), "seed": 1}
    running.start_worker()
    coordinator = psutil.Process(running.joined().coordinator.pid)
    ipf.run("local-level", NILE[:3], particles=100, cluster=running.cluster)
    before, peak, stop = coordinator.memory_info().rss, [0], threading.Event()

    def watch():
        while not stop.wait(0.01):
            peak[0] = max(peak[0], coordinator.memory_info().rss)

    (watcher := threading.Thread(target=watch)).start()
    try:
        parked(running, NILE[:2], **settings)
        with ipf.Filter("local-level", cluster=running.cluster, stream="s") as stream:
            stream.update(NILE[2])
            running.kill(running.workers[0])
            last = stream.update(NILE[3])
            assert stream.traffic.upkeep_bytes > 2.99 * size, "saved once and loaded twice"
            running.cluster.remove("s")
    finally:
        stop.set()
        watcher.join()
    print(f"the coordinator grew by {(peak[0] - before) / 1e6:.0f} MB")
    assert peak[0] - before < 300e6
    assert last.rows.tobytes() == ipf.run("local-level", NILE[:4], **settings).rows[-1].tobytes()
