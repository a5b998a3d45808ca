"""Prometheus metrics. Those of the cluster are read from its coordinator at each scrape."""

import time
from collections.abc import Callable, Iterator
from operator import attrgetter
from typing import Any, TypeAlias

from aiohttp import web
from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric, SummaryMetricFamily
from prometheus_client.registry import Collector

from islandpf.protocol.messages import Status
from islandpf.web.answers import Handler

KIND = "text/plain; version=0.0.4; charset=utf-8"

_Gauge: TypeAlias = GaugeMetricFamily
_Counter: TypeAlias = CounterMetricFamily
_Table = tuple[tuple[type[_Gauge] | type[_Counter], str, str, Callable[[Any], float]], ...]

_OF_A_STREAM: _Table = (
    (_Counter, "accepted_rows", "Rows that are journalled.", attrgetter("accepted")),
    (_Counter, "filtered_rows", "Rows that have their results.", attrgetter("steps")),
    (_Gauge, "backlog_rows", "Rows that wait for their results.", lambda stream: stream.accepted - stream.steps),
    (_Gauge, "failed", "1 if it has stopped at an error.", lambda stream: stream.state == "failed"),
    (_Gauge, "warnings", "That it has given.", lambda stream: len(stream.warnings)),
    (_Gauge, "particles", "In all its islands.", attrgetter("particles")),
    (_Gauge, "log_likelihood", "Of all its rows so far.", attrgetter("loglik")),
    (_Counter, "recoveries", "Times that it lost a worker, and went back to a checkpoint.", attrgetter("recoveries")),
    (_Counter, "checkpoints", "That were written.", attrgetter("checkpoints")),
    (_Counter, "checkpoint_seconds", "Spent on checkpoints.", attrgetter("checkpoint_seconds")),
    (_Counter, "interactions", "Scalars that passed between islands.", attrgetter("traffic.interactions")),
    (_Counter, "moved_particles", "That went to another island.", attrgetter("traffic.particles_moved")),
    (_Counter, "wire_bytes", "In orders, reports and particles.", attrgetter("traffic.wire_bytes")),
    (_Counter, "upkeep_bytes", "In placing islands, and in checkpoints.", attrgetter("traffic.upkeep_bytes")),
    (_Counter, "messages", "Orders, reports and parcels.", attrgetter("traffic.messages")),
)
_OF_A_WORKER: _Table = (
    (_Gauge, "islands", "That it holds.", attrgetter("islands")),
    (_Gauge, "threads", "That it uses.", attrgetter("threads")),
    (_Gauge, "memory_bytes", "That it has for particles.", attrgetter("memory")),
    (_Gauge, "speed", "In threads of an average machine.", attrgetter("speed")),
    (_Counter, "received_particles", "By its islands, from others.", attrgetter("particles_received")),
    (_Counter, "sent_bytes", "To other workers.", attrgetter("bytes_sent")),
)


class _Cluster(Collector):
    def __init__(self, status: Status | None) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status = self._status
        yield _Gauge("islandpf_coordinator_up", "1 if the coordinator answers.", status is not None)
        if status is None:
            return
        yield _Gauge("islandpf_workers", "That have joined.", len(status.workers))
        yield _Gauge("islandpf_streams", "That the coordinator keeps.", len(status.streams))
        steps = SummaryMetricFamily("islandpf_stream_step_seconds", "Spent filtering each row.", labels=["stream"])
        for stream in status.streams:
            steps.add_metric([stream.name], stream.steps, stream.seconds)
        yield steps
        for label, table, things in ("stream", _OF_A_STREAM, status.streams), ("worker", _OF_A_WORKER, status.workers):
            for kind, name, meaning, value in table:
                family = kind(f"islandpf_{label}_{name}", meaning, labels=[label])
                for own, thing in {thing.name: thing for thing in things}.items():
                    family.add_metric([own], value(thing))
                yield family


class Metrics:
    def __init__(self) -> None:
        self._own = CollectorRegistry()
        self._requests = Counter(
            "islandpf_http_requests", "That were answered.", ["route", "status"], registry=self._own
        )
        self._seconds = Histogram("islandpf_http_post_seconds", "To answer some rows.", registry=self._own)

    @web.middleware
    async def count(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        started, resource = time.perf_counter(), request.match_info.route.resource
        response = await handler(request)
        self._requests.labels(f"{request.method} {resource.canonical}" if resource else "", response.status).inc()
        if request.method == "POST" and response.status == 200:
            self._seconds.observe(time.perf_counter() - started)
        return response

    def text(self, status: Status | None) -> bytes:
        cluster = CollectorRegistry()
        cluster.register(_Cluster(status))
        return generate_latest(cluster) + generate_latest(self._own)
