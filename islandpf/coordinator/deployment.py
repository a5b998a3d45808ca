"""One epoch of a stream: its islands on particular workers. This is the transport between machines."""

import itertools
import secrets
import time
from collections import deque
from collections.abc import Generator, Sequence
from typing import TypeAlias, TypeVar

import numpy as np

from islandpf.arrays import Floats
from islandpf.coordinator.placement import Placement
from islandpf.coordinator.workers import RegisteredWorker, WorkerRegistry
from islandpf.errors import ClusterError
from islandpf.filters.centre import RunTotals
from islandpf.filters.orders import EVERYWHERE, Order, Report, Rounds, Route
from islandpf.protocol import messages as m
from islandpf.protocol.job import Job
from islandpf.protocol.traffic import Wire

_Result = TypeVar("_Result")
Resumable: TypeAlias = Generator[None, None, _Result]
"""Yields whenever it must wait, and is resumed when something may have happened."""


class Deployment:
    def __init__(self, workers: WorkerRegistry, placement: Placement, island_bytes: int, wire: Wire) -> None:
        self.epoch, self.placement = secrets.randbits(63), placement
        self.speeds: dict[RegisteredWorker, deque[float]] = {worker: deque(maxlen=32) for worker in placement}
        self._workers, self._wire = workers, wire
        bounds = itertools.pairwise(itertools.accumulate(placement.values(), initial=0))
        self._shares = {worker: range(*bound) for worker, bound in zip(placement, bounds, strict=True)}
        self._hosts = [worker for worker, share in self._shares.items() for _ in share]
        self._round, self._began = 0, 0.0
        self._answers: dict[RegisteredWorker, tuple[m.Done, int]] = {}
        self._stuck: set[RegisteredWorker] = set()
        for worker, count in placement.items():
            worker.held[self.epoch] = count * island_bytes

    @property
    def loading(self) -> bool:
        return self._round <= 1

    def concerns(self, worker: RegisteredWorker, task: m.Task) -> bool:
        """Whether a message is about the round under way."""
        return task.round == self._round and worker in self._shares

    def answer(self, worker: RegisteredWorker, done: m.Done, size: int) -> bool:
        """Take a worker's answer, and say whether it was the last."""
        self._answers[worker] = done, size
        return len(self._answers) == len(self._shares)

    def is_stuck(self, worker: RegisteredWorker, patience: float) -> bool:
        """Take a complaint of missing particles. They are lost only if no worker is still busy."""
        self._stuck.add(worker)
        return (
            len(self._stuck | self._answers.keys()) == len(self._shares) and time.monotonic() - self._began > patience
        )

    def load(self, job: Job, clouds: Sequence[Floats]) -> Resumable[None]:
        shares = tuple(m.Share(s.start, s.stop, worker.hello.address) for worker, s in self._shares.items())
        self._begin()
        for own, (worker, share) in enumerate(self._shares.items()):
            held = tuple(clouds[share.start : share.stop])
            load = m.Load(epoch=self.epoch, round=self._round, job=job, shares=shares, own=own, clouds=held)
            self._wire.upkeep_bytes += self._workers.send(worker, load)
        yield from self._gather()

    def save(self) -> Resumable[list[Floats]]:
        self._begin()
        for worker in self._shares:
            self._workers.send(worker, m.Save(epoch=self.epoch, round=self._round))
        answers = yield from self._gather()
        self._wire.upkeep_bytes += sum(size for _, size in answers)
        return [cloud for done, _ in answers for cloud in done.clouds]

    def carry(self, rounds: Rounds, totals: RunTotals) -> Resumable[None]:
        """Have each order obeyed."""
        order = next(rounds, None)
        while order is not None:
            rows = totals.count((yield from self._work(order)))
            try:
                order = rounds.send(rows)
            except StopIteration:
                return

    def _work(self, order: Order) -> Resumable[Report]:
        wire, routes = self._wire, self._sorted(order.routes)
        self._begin()
        for worker, share in self._shares.items():
            each = order.per_island[share.start : share.stop]
            own = Order(order.name, order.step, order.data, each, tuple(routes.get(worker, ())), order.exchange)
            wire.bytes += self._workers.send(worker, m.Work(epoch=self.epoch, round=self._round, order=own))
        rows, interactions, moved = [], 0, 0
        for (worker, share), (done, size) in zip(self._shares.items(), (yield from self._gather()), strict=True):
            if done.report is None or done.report.rows.ndim != 2 or len(done.report.rows) != len(share):
                raise ClusterError(f"worker {worker.hello.name} sent a malformed report; match the releases")
            rows.append(done.report.rows)
            interactions, moved = interactions + done.report.interactions, moved + done.report.moved
            wire.bytes, wire.messages = (
                wire.bytes + size + done.sent_bytes,
                wire.messages + 2 + done.sent_messages,
            )
            if done.speed:
                self.speeds[worker].append(done.speed)
        return Report(np.concatenate(rows), interactions, moved)

    def _sorted(self, routes: Sequence[Route]) -> dict[RegisteredWorker, list[Route]]:
        """The routes that start or end at each worker."""
        sorted_routes: dict[RegisteredWorker, list[Route]] = {}
        for route in routes:
            ends = {self._hosts[route.source], self._hosts[route.target]}
            for worker in self._shares if route.target == EVERYWHERE else ends:
                sorted_routes.setdefault(worker, []).append(route)
        return sorted_routes

    def _begin(self) -> None:
        self._round, self._began = self._round + 1, time.monotonic()
        self._stuck.clear()
        self._answers.clear()

    def _gather(self) -> Resumable[list[tuple[m.Done, int]]]:
        while len(self._answers) < len(self._shares):
            yield
        return [self._answers.pop(worker) for worker in self._shares]

    def end(self) -> None:
        for worker in self._shares:
            del worker.held[self.epoch]
            self._workers.send(worker, m.Drop(epoch=self.epoch))
