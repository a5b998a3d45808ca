"""Whole small filters, each run by one worker for its log-likelihood alone. This is what `fit` asks for.

A round trip for each step would cost many times the step itself. Nothing here is journalled: a client that
gets no answer asks again.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from islandpf.coordinator.roster import Member, Roster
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
    member: Member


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
        givens = Clock().ahead(job.signature, request.rows, limit=len(request.rows))
        task = m.Solo(epoch=request.ticket, job=job, givens=givens)
        self._pending[request.ticket] = _Pending(client, request.request, task, self._assign(task))

    def _assign(self, task: m.Solo) -> Member:
        need, queued = (
            bytes_held(task.job.signature, task.job.settings),
            Counter(p.member for p in self._pending.values()),
        )
        able = [member for member in self._roster if member.used() + need <= member.hello.memory]
        if not able:
            raise ClusterError("no worker has joined that can hold the particles; start one, or use fewer")
        member = min(able, key=lambda member: (queued[member], -member.speed))
        self._roster.tell(member, task)
        return member

    def hear(self, member: Member, task: m.Done | m.Waiting | m.Failed) -> None:
        pending = self._pending.get(task.epoch)
        if pending is None or pending.member is not member:
            return
        del self._pending[task.epoch]
        if isinstance(task, m.Done) and task.report is not None:
            self._reply(pending.client, m.Evaluated(request=pending.request, loglik=task.report.rows.item(0)))
        elif isinstance(task, m.Failed):
            self._reply(pending.client, m.Refused(request=pending.request, failure=task.failure))

    def workers_changed(self) -> None:
        for ticket, pending in list(self._pending.items()):
            try:
                if pending.member not in self._roster:
                    pending.member = self._assign(pending.task)
            except ClusterError as error:
                del self._pending[ticket]
                self._reply(pending.client, m.Refused(request=pending.request, failure=m.Failure.of(error)))
