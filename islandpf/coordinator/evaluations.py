"""Whole small filters, each run by one worker for its log-likelihood alone. This is what `fit` asks for.

A round trip for each step would cost many times the step itself. Nothing here is journalled: a client that
gets no answer asks again.
"""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from islandpf.coordinator.roster import DEATHS, KILLS_WORKERS, Member, Roster
from islandpf.errors import ClusterError
from islandpf.filters.clock import Clock
from islandpf.filters.methods import bytes_held
from islandpf.protocol import messages as m

MAX_PENDING = 1024


@dataclass
class _Pending:
    client: bytes
    request: int
    task: m.Solo
    member: Member | None = None
    deaths: int = 0
    told: float = field(default_factory=time.monotonic)


class Evaluations:
    def __init__(self, roster: Roster, reply: Callable[[bytes, m.Answer], bool]) -> None:
        self._roster, self._reply = roster, reply
        self._pending: dict[int, _Pending] = {}

    def ask(self, client: bytes, request: m.Evaluate) -> None:
        if pending := self._pending.get(request.ticket):
            pending.client = client
            return
        if len(self._pending) >= MAX_PENDING:
            raise ClusterError(f"a coordinator runs {MAX_PENDING:,} likelihoods at once; use fewer chains")
        job = request.job.checked()
        task = m.Solo(
            epoch=request.ticket, job=job, givens=Clock().ahead(job.signature, request.rows, len(request.rows))
        )
        self._pending[request.ticket] = pending = _Pending(client, request.request, task)
        self._assign(pending)

    def _assign(self, pending: _Pending) -> None:
        """With no workers at all, it waits."""
        need = bytes_held(pending.task.job.signature, pending.task.job.settings)
        queued = Counter(other.member for other in self._pending.values())
        able = [member for member in self._roster if member.used() + need <= member.hello.memory]
        pending.member = min(able, key=lambda member: (queued[member], -member.speed), default=None)
        if pending.member is not None:
            self._roster.tell(pending.member, pending.task)
        elif len(self._roster):
            self._refuse(pending, m.Failure("cluster", "no worker has the memory for these particles; use fewer"))

    def _refuse(self, pending: _Pending, failure: m.Failure) -> None:
        del self._pending[pending.task.epoch]
        self._reply(pending.client, m.Refused(request=pending.request, failure=failure))

    def hear(self, member: Member, task: m.Done | m.Waiting | m.Failed) -> None:
        pending = self._pending.get(task.epoch)
        if pending is None or pending.member is not member:
            return
        if isinstance(task, m.Done) and task.report is not None:
            del self._pending[task.epoch]
            self._reply(pending.client, m.Evaluated(request=pending.request, loglik=task.report.rows.item(0)))
        elif isinstance(task, m.Failed):
            self._refuse(pending, task.failure)

    def workers_changed(self) -> None:
        for pending in list(self._pending.values()):
            if pending.member is None or pending.member not in self._roster:
                pending.deaths += pending.member is not None and not pending.member.reachable
                if pending.deaths < DEATHS:
                    self._assign(pending)
                else:
                    self._refuse(pending, KILLS_WORKERS)

    def review(self) -> None:
        """Reassure the clients that wait, and forget those that have gone."""
        for ticket, pending in list(self._pending.items()):
            if time.monotonic() - pending.told > 1:
                pending.told, notice = (
                    time.monotonic(),
                    "" if pending.member else "waiting for workers: none has joined",
                )
                if not self._reply(pending.client, m.Working(request=pending.request, notice=notice)):
                    del self._pending[ticket]
