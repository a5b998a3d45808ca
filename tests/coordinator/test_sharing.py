"""Several streams, clients and workers at once."""

import contextlib
import gc
import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest

import islandpf as ipf
from islandpf.client.launch import free_address
from islandpf.coordinator.requests import MAX_STREAMS
from islandpf.protocol import messages as m
from tests.support import black_boxes
from tests.support.exact import NILE
from tests.support.processes import until


class Unshared(black_boxes.Simulator):
    pass


@pytest.mark.system
def test_a_short_stream_is_not_held_up_by_a_long_or_a_failing_one(cluster):
    def run(model, y):
        return ipf.run(model, y, particles=100, islands=2, seed=1, cluster=cluster)

    workers = {worker.name for worker in cluster.status().workers}
    with ThreadPoolExecutor(1) as thread:
        long = thread.submit(run, black_boxes.Slow(), np.tile(NILE, 6))
        until(lambda: any(stream.steps for stream in cluster.status().streams if stream.model == "Slow"))
        with pytest.raises(ipf.ModelError, match=r"row 4: .*had enough") as caught:
            run(black_boxes.Quitter(), NILE)
        with pytest.raises(ipf.ModelError, match="--models FILE"):
            run(Unshared(), NILE)
        assert len(run("local-level", NILE[:20])) == 20
        assert not long.done()
    assert (len(long.result()), len(caught.value.partial)) == (600, 3)
    assert {worker.name for worker in cluster.status().workers} == workers


def test_the_newest_client_takes_a_stream_over(cluster):
    with ipf.Filter("local-level", particles=10, cluster=cluster, stream="shared") as old:
        old.update(1000)
        with ipf.Filter("local-level", particles=10, cluster=cluster, stream="shared") as new:
            with pytest.raises(ipf.ClusterError, match="another client has taken over"):
                old.update(1000)
            assert new.update(1000).index == 1
    cluster.remove("shared")


def test_more_particles_than_memory_are_refused_at_once(cluster):
    with pytest.raises(ipf.ClusterError, match=r"need 2\.4 TB .* use fewer particles"):
        ipf.Filter("local-level", particles=10**11, cluster=cluster)
    with pytest.raises(ipf.InputError, match=r"need 2\.4 TB"):
        ipf.Filter("local-level", particles=10**11)


@pytest.mark.system
def test_a_fast_client_is_slowed_and_streams_are_limited(site):
    running, job = site().up(0), ipf.Filter("local-level", particles=10).job
    with contextlib.closing(running.cluster.link()) as link:
        for number in range(MAX_STREAMS):
            link.ask(m.Open(stream=str(number), writer=1, job=job), m.Opened)
        with pytest.raises(ipf.ClusterError, match="keeps 256 streams"):
            link.ask(m.Open(stream="one more", writer=1, job=job), m.Opened)
        flood = m.Sync(stream="0", writer=1, first=0, wanted=0, rows=np.full((5000, 2), np.nan))
        for _ in range(2):
            progress = link.ask(flood, m.Progress)
            assert (progress.accepted, progress.notice[:19]) == (m.WINDOW, "waiting for workers")


@pytest.mark.system
def test_workers_may_start_first_beat_through_long_steps_and_end_cleanly(site):
    running = site(timeout=1)
    worker = running.start_worker("--models", black_boxes.__file__)
    running.start_coordinator()
    running.joined()
    assert len(ipf.run(black_boxes.Slow(seconds=2.5), NILE[:2], particles=10, cluster=running.cluster)) == 2
    assert "gone" not in running.coordinator.log.read_text()
    worker.send_signal(signal.SIGINT)
    assert worker.wait(20) == 0
    until(lambda: "it was stopped" in running.coordinator.log.read_text())
    running.coordinator.terminate()
    assert running.coordinator.wait(20) == 0


@pytest.mark.system
def test_a_slower_worker_gets_fewer_islands(site):
    running = site().up(0)
    worker = "worker", running.address, "--threads", 1, "--models", black_boxes.__file__
    running.workers += [running.start(*worker, env=os.environ | {"SLOWNESS": slowness}) for slowness in ("1", "5")]
    running.joined()

    def held():
        return {int(name.rpartition("-")[2]): n for name, n in running.status().streams[0].placement.items()}

    with ipf.Filter(black_boxes.Slow(), particles=120, islands=12, cluster=running.cluster) as stream:
        until(lambda: stream.update(1000) and max(held().values(), default=0) >= 8)
        assert held()[running.workers[0].pid] >= 8


@pytest.mark.system
def test_a_worker_takes_the_host_and_port_that_it_is_given(site):
    running, address = site().up(1), free_address("127.0.0.2")
    running.start_worker("--host", "127.0.0.2", "--port", address.split(":")[2])
    assert address in [worker.address for worker in running.joined().status().workers]
    result = ipf.run("local-level", NILE, particles=800, islands=8, exchange="always", cluster=running.cluster)
    assert result.traffic.messages > 4 * result.traffic.rounds


@pytest.mark.system
def test_a_model_that_crashes_its_workers_does_not_get_them_all(site):
    running = site().up(0)
    for _ in range(4):
        running.start_worker("--models", black_boxes.__file__)
    with pytest.raises(ipf.ClusterError, match="row 4: 3 workers died"):
        ipf.run(black_boxes.Crasher(), NILE, particles=10, cluster=running.joined().cluster)
    assert len(ipf.run("local-level", NILE, particles=10, cluster=running.cluster)) == 100


@pytest.mark.system
def test_a_fit_waits_for_a_worker_and_survives_a_restart_of_the_coordinator(site):
    running, ticks = site().up(0), []
    settings = {"bounds": {"level_var": (0, 1e4)}, "draws": 100, "burn_in": 0, "chains": 1, "particles": 50, "seed": 1}

    def restart(done, total):
        ticks.append(done)
        if done == 50:
            running.kill(running.coordinator)
            running.start_coordinator()

    running.start_worker()
    there = ipf.fit("local-level", NILE[:9], cluster=running.cluster, progress=restart, **settings)
    assert (len(ticks), there.mean) == (100, ipf.fit("local-level", NILE[:9], **settings).mean)


@pytest.mark.system
def test_a_simulator_is_spread_over_the_workers_or_says_that_it_is_not(site):
    running, model, counts = site().up(2), "lotka-volterra", [[50, 100], [60, 110]]
    with ipf.Filter(model, particles=100, seed=1, cluster=running.cluster, quiet=True) as stream:
        estimate = stream.update(counts[0])
        assert all(worker.islands for worker in running.status().workers)
    assert estimate.rows.tobytes() == ipf.run(model, counts[:1], particles=100, seed=1, quiet=True).rows.tobytes()
    alone = ipf.run(model, counts, particles=100, islands=1, cluster=running.cluster, quiet=True)
    assert "1 of the 2 workers will be idle, as the filter has 1 island(s)" in alone.warnings[0]
    several = ipf.compare({"a": model, "b": model}, counts, particles=100, islands=1, cluster=running.cluster)
    assert not any("idle" in warning for warning in several.warnings)


@pytest.mark.system
def test_workers_on_one_host_share_what_they_were_not_given(site):
    running = site().up(0)

    def claims():
        return {int(w.name.rpartition("-")[2]): (w.threads, w.memory) for w in running.joined().status().workers}

    running.workers.append(first := running.start("worker", running.address))
    cores, memory = claims()[first.pid]
    running.workers.append(second := running.start("worker", running.address))
    given = running.start_worker("--memory", 1)
    shared = max(cores // 2, 1), pytest.approx(memory / 2, rel=0.2)
    assert claims() == {first.pid: shared, second.pid: shared, given.pid: (1, 10**9)}
    running.kill(second)
    assert claims()[first.pid] == (cores, memory)


def test_a_filter_that_is_let_go_is_closed_by_the_next(cluster):
    before = len(cluster.status().streams)
    ipf.Filter("local-level", particles=10, cluster=cluster).update(1000)
    gc.collect()
    with ipf.Filter("local-level", particles=10, cluster=cluster):
        assert len(cluster.status().streams) <= before + 1


@pytest.mark.system
def test_an_idle_filter_outlives_the_socket_that_it_shared_but_not_its_client(site):
    running, hasty = (
        site(),
        "import islandpf.coordinator.requests as r, islandpf.cli as c; r.REMOVED_AFTER = 0.5; c.main()",
    )
    with mock.patch("tests.support.processes.ISLANDPF", [sys.executable, "-c", hasty]):
        running.up(1)
    with ipf.connect(running.address) as cluster:
        (idle := ipf.Filter("local-level", particles=10, cluster=cluster)).update(1000)
        with pytest.raises(ipf.ClusterError, match="particles need"):
            ipf.Filter("local-level", particles=10**11, cluster=cluster)
        time.sleep(2)
        assert idle.update(1000).index == 1
    until(lambda: not running.status().streams)
