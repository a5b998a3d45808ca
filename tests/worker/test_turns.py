"""No stream holds a worker to itself."""

import signal
import threading
from collections import deque
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import zmq

import islandpf as ipf
from islandpf.filters.orders import Order
from islandpf.filters.thread_pool import ThreadPool
from islandpf.protocol import messages as m
from islandpf.protocol.framing import encode
from islandpf.worker.tenant import Tenant
from islandpf.worker.turns import Turns
from tests.support import black_boxes
from tests.support.exact import NILE
from tests.support.processes import until


class Gated:
    """A tenant whose tasks end when the test says so."""

    users_code, title = "", "gated"

    def __init__(self, seconds):
        self.tasks, self.seconds, self.gate, self.started = deque(), seconds, threading.Semaphore(0), 0

    def expected(self):
        return self.seconds

    def is_brief(self):
        return False

    def perform(self, task):
        self.started += 1
        assert self.gate.acquire(timeout=60)
        return task


def test_streams_of_like_size_take_turns_and_a_small_one_overtakes_them():
    answers = []
    turns = Turns(ThreadPool(1), answers.append)
    first, second, small = Gated(1e3), Gated(1e3), Gated(1e-6)

    def finish(tenant):
        count = len(answers)
        tenant.gate.release()
        until(lambda: turns.proceed() and len(answers) > count)

    for tenant, task in (first, "a"), (first, "b"), (second, "c"), (small, "d"):
        turns.offer(tenant, task)
    finish(small)
    assert (first.started, second.started) == (1, 0)
    for tenant in (first, second, first):
        finish(tenant)
    assert (answers, turns.busy) == (["d", "a", "c", "b"], False)


def start_worker(running, threads):
    running.workers.append(
        running.start("worker", running.address, "--threads", threads, "--models", black_boxes.__file__)
    )
    running.joined()
    return psutil.Process(running.workers[-1].pid)


def stuck(running, thread, name, **parameters):
    """The client's call, once its stream has come to the endless row. The particles are enough for two threads."""
    settings = {
        "particles": 8000,
        "islands": 4,
        "exchange": "always",
        "stream": name,
        "cluster": running.cluster,
        "quiet": True,
    }
    call = thread.submit(ipf.run, black_boxes.Endless(**parameters), NILE[:9], **settings)
    until(lambda: call.done() or any(s.name == name and s.steps == 3 for s in running.status().streams))
    return call


@pytest.mark.system
@pytest.mark.parametrize(("threads", "asleep"), [(1, False), (2, False), (2, True)])
def test_a_model_that_never_returns_holds_up_no_other_and_can_be_removed(site, threads, asleep):
    running = site().up(0)
    worker, settings = start_worker(running, threads), {"particles": 8000, "seed": 1, "quiet": True}
    with ThreadPoolExecutor(1) as thread:
        call = stuck(running, thread, "endless", asleep=asleep)
        for model in ("local-level", black_boxes.Simulator()):
            beside = ipf.run(model, NILE[:9], cluster=running.cluster, **settings)
            assert beside.rows.tobytes() == ipf.run(model, NILE[:9], **settings).rows.tobytes()
        assert not call.done()
        running.cluster.remove("endless")
        with pytest.raises(ipf.ClusterError, match="was removed"):
            call.result()
    assert len(ipf.run(black_boxes.Endless(), NILE[:3], cluster=running.cluster, **settings)) == 3
    until(lambda: worker.cpu_percent(0.3) < 10, 20)
    assert ("has not returned" in running.workers[0].log.read_text()) == asleep
    assert "gone" not in running.coordinator.log.read_text()
    running.workers[0].send_signal(signal.SIGTERM)
    assert running.workers[0].wait(20) == 0


@pytest.mark.system
def test_an_endless_likelihood_ends_with_its_client(site):
    running, model = site().up(0), f"{black_boxes.__file__}:Endless"
    worker = start_worker(running, 1)
    job = ipf.Filter(model, particles=10, quiet=True).job
    with zmq.Context() as context, context.socket(zmq.DEALER) as client:
        client.connect(running.address)
        client.send_multipart(encode(m.Evaluate(ticket=1, job=job, rows=np.full((9, 2), np.nan))))
        until(lambda: worker.cpu_percent(0.3) > 30)
    until(lambda: worker.cpu_percent(0.3) < 10, 20)


@pytest.mark.system
def test_a_users_class_is_in_one_thread_at_a_time(cluster):
    filters = [
        ipf.Filter(black_boxes.Solitary(seconds=seconds), particles=64, islands=2, cluster=cluster, quiet=True)
        for seconds in (0.05, 0.0)
    ]

    def feed(stream):
        with stream:
            return [stream.update(flow) for flow in NILE[:20]][-1].index

    with ThreadPoolExecutor(2) as threads:
        assert list(threads.map(feed, filters)) == [19, 19]


@pytest.mark.parametrize(("model", "brief"), [("local-level", True), ("sir", False)])
def test_a_row_whose_substeps_follow_its_gap_is_never_taken_for_brief(model, brief):
    tenant = Tenant(ipf.Filter(model, particles=10).job, {}, None)
    tenant._took["advance"].extend([1e-6, 1e-6])
    tenant.tasks.append(m.Work(epoch=0, order=Order("advance", 0, np.zeros(4))))
    assert tenant.is_brief() == brief
