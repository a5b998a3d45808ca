"""One stream's islands on this worker, for one epoch."""

import bisect
import time
from collections import defaultdict

from islandpf.arrays import Floats
from islandpf.filters.ahead import RUN_AHEAD
from islandpf.filters.orders import EVERYWHERE, Order
from islandpf.filters.registry import make_islands
from islandpf.filters.rounds import ADVANCE
from islandpf.filters.thread_pool import ThreadPool
from islandpf.models.dynamics import Dynamics
from islandpf.protocol.addresses import Address
from islandpf.protocol.framing import encode, size_of
from islandpf.protocol.messages import Delivery, Done, Get, Load, Measure, Put, Task, Waiting, Work
from islandpf.worker.peers import Peers

_TIMED = 1e-3  # A shorter round says more about Python than about the machine.


class HostedIslands:
    """A round has two parts: it sends particles away, and then obeys once the others' are in."""

    def __init__(
        self, load: Load, dynamics: Dynamics, thread_pool: ThreadPool, peers: Peers, coordinator: Address
    ) -> None:
        job, own = load.job.checked(), load.shares[load.own]
        numbers = range(job.settings.islands)[own.start : own.stop]
        self.islands = make_islands(dynamics, job.settings, numbers, thread_pool)
        self.islands.prepare()
        if load.sizes:
            self.islands.store.allot(load.sizes)
        self._epoch, self._own, self._peers = load.epoch, load.own, peers
        self._starts = [share.start for share in load.shares]
        # A worker that gives a loopback address is on the coordinator's machine, which may not be ours.
        self.addresses = [
            address._replace(host=coordinator.host) if address.is_loopback and not coordinator.is_loopback else address
            for address in (Address.parse(share.address) for share in load.shares)
        ]
        if load.redial:
            peers.redial(self.addresses)
        self._arrived: defaultdict[int, dict[tuple[int, int], Floats]] = defaultdict(dict)
        self._work: Work | None = None
        self._awaited: set[tuple[int, int]] = set()
        self._sent = 0, 0
        self._since = 0.0

    @property
    def waiting(self) -> bool:
        """For particles from other workers."""
        return self._work is not None

    def perform(self, task: Task) -> Done | None:
        """The answer, unless particles are still on their way."""
        store = self.islands.store
        if isinstance(task, Work):
            self._begin(task)
        elif isinstance(task, Delivery):  # Particles may overtake the order that they belong to.
            self._arrived[task.round].update(((source, part), array) for source, part, array in task.parcels)
        elif isinstance(task, Put):
            store.write(task.start, task.numbers.reshape(-1))
            return Done(epoch=task.epoch, round=task.round)
        elif isinstance(task, Get):
            return Done(epoch=task.epoch, round=task.round, numbers=store.read(task.start, task.count))
        elif isinstance(task, Measure):
            return Done(epoch=task.epoch, round=task.round, sizes=tuple(store.sizes.tolist()))
        return self._finish()

    def _begin(self, work: Work) -> None:
        self._work, self._sent, self._awaited = work, (0, 0), set()
        if work.order.routes:
            self._since = time.monotonic()
            self._dispatch(work.round, work.order)

    def _dispatch(self, round: int, order: Order) -> None:
        parcels, own = self.islands.pack(order), self.islands.numbers
        wanted: defaultdict[int, set[tuple[int, int]]] = defaultdict(set)
        for route in order.routes:
            everywhere = route.target == EVERYWHERE
            if route.source in own:
                for host in range(len(self._starts)) if everywhere else [self._host(route.target)]:
                    wanted[host].add((route.source, route.part))
            elif everywhere or route.target in own:
                self._awaited.add((route.source, route.part))
        self._arrived[round].update((name, parcels[name]) for name in wanted.pop(self._own, ()))
        for host, names in wanted.items():
            listed = tuple((*name, parcels[name]) for name in sorted(names))
            frames = encode(Delivery(epoch=self._epoch, round=round, parcels=listed))
            self._peers.send(self.addresses[host], frames)
            self._sent = self._sent[0] + size_of(frames), self._sent[1] + 1

    def _host(self, island: int) -> int:
        return bisect.bisect_right(self._starts, island) - 1

    def _finish(self) -> Done | None:
        work = self._work
        if work is None or not self._awaited <= self._arrived[work.round].keys():
            return None
        self._work, started = None, time.perf_counter()
        report = self.islands.obey(work.order, self._arrived.pop(work.round))
        seconds = time.perf_counter() - started
        speed = self._rows_in(work.order) * int(self.islands.store.sizes.sum()) / seconds if seconds > _TIMED else 0.0
        sent_bytes, sent_messages = self._sent
        return Done(
            epoch=self._epoch,
            round=work.round,
            report=report,
            speed=speed,
            seconds=seconds,
            sent_bytes=sent_bytes,
            sent_messages=sent_messages,
        )

    def _rows_in(self, order: Order) -> int:
        """For which it moves the particles."""
        if order.name == RUN_AHEAD.name:
            return len(self.islands.sent(RUN_AHEAD, order).step_table)
        return order.name == ADVANCE.name

    def overdue(self, patience: float) -> Waiting | None:
        """A complaint, each time that particles have been awaited for this long."""
        if self._work is None or time.monotonic() - self._since < patience:
            return None
        self._since = time.monotonic()
        missing = self._awaited - self._arrived[self._work.round].keys()
        senders = sorted({str(self.addresses[self._host(source)]) for source, _ in missing})
        return Waiting(epoch=self._epoch, round=self._work.round, senders=tuple(senders))

    def close(self) -> None:
        self.islands.close()
