"""One epoch of a stream: its islands on particular workers. This is the transport between machines."""

import itertools
import secrets
import time
from collections import deque
from collections.abc import Generator, Sequence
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
from islandpf.protocol.job import Job
from islandpf.protocol.traffic import Wire

_Result = TypeVar("_Result")
Resumable: TypeAlias = Generator[None, None, _Result]
"""Yields whenever it must wait, and is resumed when something may have happened."""


@dataclass
class _Round:
    """One that has been sent to the workers, who answer them in turn."""

    number: int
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
        self._shares = {worker: range(*bound) for worker, bound in zip(placement, bounds, strict=True)}
        self._hosts = [worker for worker, share in self._shares.items() for _ in share]
        self._pace, self._seconds = Pace(max(placement.values()) * island_bytes, overhead=0.0), 0.0
        self._round = 0
        self._open: dict[int, _Round] = {}
        for worker, count in placement.items():
            worker.held[self.epoch] = count * island_bytes

    @property
    def loading(self) -> bool:
        return self._round <= 1

    def concerns(self, worker: RegisteredWorker, task: m.Task) -> bool:
        """Whether a message is about a round that is under way."""
        return task.round in self._open and worker in self._shares

    def answer(self, worker: RegisteredWorker, done: m.Done, size: int) -> bool:
        """Take a worker's answer, and say whether it was the last of its round."""
        answers = self._open[done.round].answers
        answers[worker] = done, size
        return len(answers) == len(self._shares)

    def is_stuck(self, worker: RegisteredWorker, complaint: m.Waiting, patience: float) -> bool:
        """Take a complaint of missing particles. They are lost only if no worker is still busy."""
        round = self._open[complaint.round]
        round.stuck.add(worker)
        idle = round.stuck | round.answers.keys()
        return len(idle) == len(self._shares) and time.monotonic() - round.began > patience

    def load(self, job: Job, clouds: Sequence[Floats], redial: bool) -> Resumable[None]:
        shares = tuple(m.Share(s.start, s.stop, worker.hello.address) for worker, s in self._shares.items())
        round = self._begin()
        for own, (worker, share) in enumerate(self._shares.items()):
            held = tuple(clouds[share.start : share.stop])
            load = m.Load(
                epoch=self.epoch, round=self._round, job=job, shares=shares, own=own, redial=redial, clouds=held
            )
            self._wire.upkeep_bytes += self._workers.send(worker, load)
        yield from self._gather(round)

    def save(self) -> Resumable[list[Floats]]:
        round = self._begin()
        for worker in self._shares:
            self._workers.send(worker, m.Save(epoch=self.epoch, round=self._round))
        answers = yield from self._gather(round)
        self._wire.upkeep_bytes += sum(size for _, size in answers)
        return [cloud for done, _ in answers for cloud in done.clouds]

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

    def _post(self, order: Order) -> _Round:
        """Send an order, unless that has been done."""
        for round in self._open.values():
            if round.order is order:
                return round
        round, routes = self._begin(order), self._sorted(order.routes)
        for worker, share in self._shares.items():
            each = order.per_island[share.start : share.stop]
            own = msgspec.structs.replace(order, per_island=each, routes=tuple(routes.get(worker, ())))
            self._wire.bytes += self._workers.send(worker, m.Work(epoch=self.epoch, round=round.number, order=own))
        self._wire.messages += len(self._shares)
        return round

    def _work(self, order: Order) -> Resumable[Report]:
        wire, alone, round = self._wire, not self._open, self._post(order)
        answers = yield from self._gather(round)
        seconds = max(done.seconds for done, _ in answers)
        self._seconds += seconds
        if alone:
            self._pace.overhead = max(time.monotonic() - round.began - seconds, 0.0)
        rows, interactions, moved = [], 0, 0
        for (worker, share), (done, size) in zip(self._shares.items(), answers, strict=True):
            if done.report is None or done.report.rows.ndim != 2 or len(done.report.rows) != len(share):
                raise ClusterError(f"worker {worker.hello.name} sent a malformed report; match the releases")
            rows.append(done.report.rows)
            interactions, moved = interactions + done.report.interactions, moved + done.report.moved
            wire.bytes, wire.messages = (
                wire.bytes + size + done.sent_bytes,
                wire.messages + 1 + done.sent_messages,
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

    def _begin(self, order: Order | None = None) -> _Round:
        self._round += 1
        self._open[self._round] = _Round(self._round, order)
        return self._open[self._round]

    def _gather(self, round: _Round) -> Resumable[list[tuple[m.Done, int]]]:
        """Any round before this one was sent in vain."""
        while len(round.answers) < len(self._shares):
            yield
        self._open = {number: later for number, later in self._open.items() if number > round.number}
        return [round.answers[worker] for worker in self._shares]

    def end(self) -> None:
        for worker in self._shares:
            del worker.held[self.epoch]
            self._workers.send(worker, m.Drop(epoch=self.epoch))
