"""Which of a worker's tenants computes when.

The thread that reads the sockets carries out the brief tasks itself, at once. The others go to a thread one at a time,
in the order of their arrival, but a task does not wait for one that has already taken a few times as long as it will
itself. So streams of like size take turns, and keep within the worker's threads, while a small one overtakes a large.
"""

import contextlib
import logging
import math
import socket
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

from islandpf.filters.thread_pool import ThreadPool, quiet_threads
from islandpf.protocol import messages as m
from islandpf.worker.tenant import Tenant

log = logging.getLogger("islandpf")

GRACE = 5.0
"""Seconds for which a round that is no longer wanted is waited for."""
_OVERTAKEN_AFTER = 3


@dataclass
class _Turn:
    thread: ThreadPoolExecutor
    answer: Future[m.Done | m.Failed | None]
    began: float
    dismissed: float = math.inf


class Turns:
    """For the thread that reads the sockets, which is also the one that `answer` is called in."""

    def __init__(self, thread_pool: ThreadPool, answer: Callable[[m.Done | m.Failed], None]) -> None:
        self._thread_pool, self._answer = thread_pool, answer
        self._waiting: dict[Tenant, None] = {}
        self._running: dict[Tenant, _Turn] = {}
        self._idle: list[ThreadPoolExecutor] = []
        """The last to be used is the next, so that few have working memory."""
        self.bell, self._rope = socket.socketpair()
        """The first becomes readable when a turn ends."""
        self.bell.setblocking(False)
        self._rings_due = 0
        """A turn may be seen to have ended before it rings."""

    @property
    def busy(self) -> bool:
        return bool(self._running)

    def is_idle(self, tenant: Tenant) -> bool:
        return tenant not in self._running and tenant not in self._waiting

    def offer(self, tenant: Tenant, task: m.Task) -> None:
        tenant.tasks.append(task)
        if tenant not in self._running:
            self._waiting[tenant] = None

    def dismiss(self, tenant: Tenant) -> None:
        """Forget its tasks, and close it as soon as it is not computing."""
        tenant.tasks.clear()
        self._waiting.pop(tenant, None)
        if tenant in self._running:
            self._running[tenant].dismissed = time.monotonic()
        else:
            tenant.close()

    def proceed(self) -> float:
        """Do or start all that may be. Return the seconds until a waiting task may overtake."""
        if self._running or self._rings_due:
            self._collect()
        soonest = math.inf
        for tenant in list(self._waiting):
            while tenant.tasks and tenant.is_brief():
                if answer := tenant.perform(tenant.tasks.popleft()):
                    self._answer(answer)
            if tenant.tasks and (wait := self._wait_of(tenant)) > 0:
                soonest = min(soonest, wait)
                continue
            self._waiting.pop(tenant, None)
            if tenant.tasks:
                self._start(tenant)
        return soonest

    def _wait_of(self, tenant: Tenant) -> float:
        """Users' code may not be safe in two threads, and new islands may need the memory of those that are going."""
        loading, latest = isinstance(tenant.tasks[0], m.Load), -math.inf
        for other, turn in self._running.items():
            if (tenant.users_code and tenant.users_code == other.users_code) or (loading and turn.dismissed < math.inf):
                return math.inf
            latest = max(latest, turn.began)
        return latest + _OVERTAKEN_AFTER * tenant.expected() - time.monotonic()

    def _start(self, tenant: Tenant) -> None:
        thread = self._idle.pop() if self._idle else quiet_threads(1)
        turn = _Turn(thread, thread.submit(tenant.perform, tenant.tasks.popleft()), time.monotonic())
        self._running[tenant], self._rings_due = turn, self._rings_due + 1
        turn.answer.add_done_callback(lambda _: self._rope.send(b"!"))

    def _collect(self) -> None:
        with contextlib.suppress(BlockingIOError):
            self._rings_due -= len(self.bell.recv(4096))
        for tenant, turn in list(self._running.items()):
            if turn.answer.done():
                self._finish(tenant, self._running.pop(tenant))
            elif time.monotonic() > turn.dismissed + GRACE:
                self._leave_behind(tenant, self._running.pop(tenant))
            elif turn.dismissed < math.inf:  # Again and again, as it may not have made its model yet.
                tenant.interrupt()

    def _finish(self, tenant: Tenant, turn: _Turn) -> None:
        self._idle.append(turn.thread)
        if turn.dismissed < math.inf:
            tenant.close()
            return
        if tenant.tasks:
            self._waiting[tenant] = None
        if answer := turn.answer.result():
            self._answer(answer)

    def _leave_behind(self, tenant: Tenant, turn: _Turn) -> None:
        log.warning("a step of %s that is no longer wanted has not returned; going on beside it", tenant.title)
        turn.answer.add_done_callback(lambda _: tenant.close())
        turn.thread.shutdown(wait=False)
        self._thread_pool.renew()
