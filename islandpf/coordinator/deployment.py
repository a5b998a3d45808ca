"""One epoch of a stream: its islands on particular workers. This is the transport between machines."""

import itertools
import secrets
import time
from collections import deque
from collections.abc import Collection, Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias, TypeVar

import msgspec
import numpy as np

from islandpf.arrays import Floats
from islandpf.coordinator.placement import Placement
from islandpf.coordinator.workers import RegisteredWorker, WorkerRegistry
from islandpf.errors import ClusterError
from islandpf.filters.centre import RunTotals
from islandpf.filters.loop import Run
from islandpf.filters.orders import EVERYWHERE, Order, Report, Rounds, Route
from islandpf.filters.pace import Pace
from islandpf.protocol import messages as m
from islandpf.protocol.traffic import Wire

_Result = TypeVar("_Result")
Resumable: TypeAlias = Generator[None, None, _Result]
"""Yields whenever it must wait, and is resumed when something may have happened."""


@dataclass
class OpenRound:
    """One that has been sent to the workers, who answer them in turn."""

    number: int
    workers: Collection[RegisteredWorker]
    order: Order | None
    began: float = field(default_factory=time.monotonic)
    answers: dict[RegisteredWorker, tuple[m.Done, int]] = field(default_factory=dict)
    stuck: set[RegisteredWorker] = field(default_factory=set)


class Deployment:
    def __init__(self, workers: WorkerRegistry, placement: Placement, island_bytes: int, wire: Wire) -> None:
        self.epoch, self.placement = secrets.randbits(63), placement
        self.speeds: dict[RegisteredWorker, deque[float]] = {worker: deque(maxlen=32) for worker in placement}
        self._workers, self._wire = workers, wire
        bounds = itertools.pairwise(itertools.accumulate(placement.values(), initial=0))
        self.shares = {worker: range(*bound) for worker, bound in zip(placement, bounds, strict=True)}
        self._hosts = [worker for worker, share in self.shares.items() for _ in share]
        self._pace, self._seconds = Pace(max(placement.values()) * island_bytes, overhead=0.0), 0.0
        self._round, self.loading = 0, True
        self._open: dict[int, OpenRound] = {}
        for worker, count in placement.items():
            worker.held[self.epoch] = count * island_bytes

    def concerns(self, worker: RegisteredWorker, task: m.Task) -> bool:
        """Whether a message is about a round that is under way."""
        return task.round in self._open and worker in self._open[task.round].workers

    def answer(self, worker: RegisteredWorker, done: m.Done, size: int) -> bool:
        """Take a worker's answer, and say whether it was the last of its round."""
        round = self._open[done.round]
        round.answers[worker] = done, size
        self._wire.upkeep_bytes += size * (round.order is None)
        return len(round.answers) == len(round.workers)

    def is_stuck(self, worker: RegisteredWorker, complaint: m.Waiting, patience: float) -> bool:
        """Take a complaint of missing particles. They are lost only if no worker is still busy."""
        round = self._open[complaint.round]
        round.stuck.add(worker)
        idle = round.stuck | round.answers.keys()
        return len(idle) == len(self.shares) and time.monotonic() - round.began > patience

    def upkeep(self, tasks: Mapping[RegisteredWorker, m.Task]) -> OpenRound:
        """Send each of some workers a task that is no order. Its epoch and its round are filled in here."""
        round = self._begin(list(tasks), None)
        for worker, task in tasks.items():
            task = msgspec.structs.replace(task, epoch=self.epoch, round=round.number)
            self._wire.upkeep_bytes += self._workers.send(worker, task)
        return round

    def advance(self, run: Run, step_table: Floats, rows: Floats, overlap: bool) -> Resumable[None]:
        """As `Run.advance`."""
        before, self._seconds = run.totals.steps, 0.0
        yield from self.carry(run.advance(step_table, rows, self._pace, self._post if overlap else None), run.totals)
        self._pace.took(run.totals.steps - before, self._seconds)

    def carry(self, rounds: Rounds, totals: RunTotals) -> Resumable[None]:
        """Have each order obeyed."""
        order = next(rounds, None)
        while order is not None:
            rows = totals.count((yield from self._work(order)))
            try:
                order = rounds.send(rows)
            except StopIteration:
                return

    def _post(self, order: Order) -> OpenRound:
        """Send an order, unless that has been done."""
        for round in self._open.values():
            if round.order is order:
                return round
        round, routes = self._begin(self.shares, order), self._sorted(order.routes)
        for worker, share in self.shares.items():
            each = order.per_island[share.start : share.stop]
            own = msgspec.structs.replace(order, per_island=each, routes=tuple(routes.get(worker, ())))
            self._wire.bytes += self._workers.send(worker, m.Work(epoch=self.epoch, round=round.number, order=own))
        self._wire.messages += len(self.shares)
        return round

    def _work(self, order: Order) -> Resumable[Report]:
        wire, alone, round = self._wire, not self._open, self._post(order)
        answers = yield from self.gather(round)
        seconds = max(done.seconds for done, _ in answers)
        self._seconds += seconds
        if alone:
            self._pace.overhead = max(time.monotonic() - round.began - seconds, 0.0)
        rows, interactions, moved = [], 0, 0
        for (worker, share), (done, size) in zip(self.shares.items(), answers, strict=True):
            if (
                done.report is None
                or done.report.rows.ndim != 2
                or not (order.listing or len(done.report.rows) == len(share))
            ):
                raise ClusterError(f"worker {worker.hello.name} sent a malformed report; match the releases")
            rows.append(done.report.rows)
            interactions, moved = interactions + done.report.interactions, moved + done.report.moved
            wire.bytes, wire.messages = (
                wire.bytes + size + done.sent_bytes,
                wire.messages + 1 + done.sent_messages,
            )
            worker.particles_received += done.report.moved
            worker.bytes_sent += done.sent_bytes
            if done.speed:
                worker.rate = done.speed
                self.speeds[worker].append(done.speed)
        return Report(np.concatenate(rows), interactions, moved)

    def _sorted(self, routes: Sequence[Route]) -> dict[RegisteredWorker, list[Route]]:
        """The routes that start or end at each worker."""
        sorted_routes: dict[RegisteredWorker, list[Route]] = {}
        for route in routes:
            ends = {self._hosts[route.source], self._hosts[route.target]}
            for worker in self.shares if route.target == EVERYWHERE else ends:
                sorted_routes.setdefault(worker, []).append(route)
        return sorted_routes

    def _begin(self, workers: Collection[RegisteredWorker], order: Order | None) -> OpenRound:
        self._round += 1
        self._open[self._round] = OpenRound(self._round, workers, order)
        return self._open[self._round]

    def gather(self, round: OpenRound) -> Resumable[list[tuple[m.Done, int]]]:
        """The answers, with their sizes. Any round before this one that is still open was sent in vain."""
        while len(round.answers) < len(round.workers):
            yield
        self._open = {number: later for number, later in self._open.items() if number > round.number}
        return [round.answers[worker] for worker in round.workers]

    def end(self) -> None:
        for worker in self.shares:
            del worker.held[self.epoch]
            self._workers.send(worker, m.Drop(epoch=self.epoch))
