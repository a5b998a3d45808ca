"""The worker's process: join a coordinator, and do as it says until told to stop."""

import contextlib
import logging
import os
import secrets
import socket
import sys
import threading
import time
from collections.abc import Iterator, Sequence

import zmq

from islandpf import machine
from islandpf.filters import warm_up
from islandpf.filters.thread_pool import ThreadPool
from islandpf.models.model import Model
from islandpf.protocol import messages as m
from islandpf.protocol.addresses import Address
from islandpf.protocol.framing import Decoder, Malformed, OtherVersion, encode
from islandpf.protocol.link import Link, Unreachable
from islandpf.protocol.network import TICK, Network, Socket, receive, send
from islandpf.version import __version__
from islandpf.worker.held_tables import HeldTables
from islandpf.worker.peers import Peers
from islandpf.worker.tenant import Premises, Tenant
from islandpf.worker.turns import Turns

log = logging.getLogger("islandpf")

_DRAIN = 1000  # Messages from peers that one tick takes in, whether or not a round is waiting for them.
_SWITCH_INTERVAL = 0.001  # A brief round gives up Python's lock several times, and each time waits this long for it.

_from_coordinator: Decoder[m.ForWorker] = Decoder(m.ForWorker)
_heading: Decoder[m.Heading] = Decoder(m.Heading)
_from_peer: Decoder[m.Delivery] = Decoder(m.Delivery)


class Worker:
    """`host` and `port` are where other workers reach this one; by default it works them out."""

    def __init__(
        self,
        network: Network,
        coordinator: Address,
        threads: int | None = None,
        models: Sequence[type[Model]] = (),
        host: str | None = None,
        port: int = 0,
        memory: int | None = None,
    ) -> None:
        self._network, self._coordinator = network, coordinator
        self._thread_pool = ThreadPool(threads)
        machine.open_files()
        warm_up.islands()
        self._inbox, address = self._listen(host, port, self._await_coordinator().public)
        core_pool, memory_pool = machine.pools()
        self._hello = m.Hello(
            token=secrets.randbits(63),
            name=f"{socket.gethostname()[:100]}-{os.getpid()}",
            address=str(address),
            threads=self._thread_pool.threads,
            memory=machine.memory() if memory is None else memory,
            release=__version__,
            core_pool=core_pool * (threads is None),
            memory_pool=memory_pool * (memory is None),
        )
        self._peers = Peers(network)
        self._premises = Premises(models, self._thread_pool, self._peers, coordinator)
        self._tenants: dict[int, Tenant] = {}
        self._turns = Turns(self._thread_pool, self._answer)
        self._tables = HeldTables()
        self._patience, self._heard, self._joined = 10.0, 0.0, False

    def _await_coordinator(self) -> m.Status:
        with contextlib.closing(Link(self._network, self._coordinator)) as link:
            said = False
            while True:
                try:
                    return link.ask(m.Inquire(), m.Status)
                except Unreachable:
                    if not said:
                        log.info("waiting for a coordinator at %s", self._coordinator)
                    said = True

    def _listen(self, host: str | None, port: int, public: bool) -> tuple[Socket, Address]:
        own = Address(Address.parse(host).host if host else self._coordinator.own_host(), port)
        # A host that was given may be a router's; and others reach the coordinator's machine from outside.
        everywhere = (public and self._network.may_be_public) if own.is_loopback else host is not None
        peers, bound = self._network.listen(zmq.PULL, own._replace(host="0.0.0.0") if everywhere else own)
        return peers, own._replace(port=bound.port)

    @machine.filtering()
    def serve(self) -> None:
        """Returns only by an exception, such as KeyboardInterrupt. A step may still be under way in another thread."""
        sys.setswitchinterval(_SWITCH_INTERVAL)
        try:
            while True:
                with self._connection():
                    self._attend()
        finally:
            self._evict_all()
            self._turns.proceed()
            self._peers.close()
            self._thread_pool.close()

    @contextlib.contextmanager
    def _connection(self) -> Iterator[None]:
        self._line, stop = self._network.dial(zmq.DEALER, self._coordinator), threading.Event()
        pulse = threading.Thread(target=self._beat, args=(self._network.dialler(zmq.DEALER), stop), daemon=True)
        pulse.start()
        try:
            yield
        finally:
            stop.set()
            pulse.join()
            self._tell(m.Goodbye())
            self._line.close(linger=200)

    def _attend(self) -> None:
        """Returns if the coordinator has long been silent: after a failed handshake, ZeroMQ does not try again."""
        poller, next_tick, self._heard = zmq.Poller(), 0.0, time.monotonic()
        for source in (self._line, self._inbox, self._turns.bell):
            poller.register(source, zmq.POLLIN)
        while True:
            if time.monotonic() >= next_tick:
                if time.monotonic() - self._heard > 3 * self._patience and not self._line.poll(0):
                    return
                self._tick()
                next_tick = time.monotonic() + self._pulse
            soonest = self._turns.proceed()
            if not self._turns.busy and not any(one.hosted and one.hosted.waiting for one in self._tenants.values()):
                self._read(self._line, wait=True)
                continue
            for ready, _ in poller.poll(int(1000 * min(soonest, TICK)) + 1):
                if isinstance(ready, zmq.Socket):
                    self._read(ready)

    @property
    def _pulse(self) -> float:
        """Seconds between signs of life. The coordinator reads those of thousands."""
        return min(max(self._patience / 10, TICK), 1.0) if self._joined else TICK

    def _beat(self, line: Socket, stop: threading.Event) -> None:
        with line:
            line.immediate = True  # Old beats must not pile up while there is no connection.
            line.connect(str(self._coordinator))
            while not stop.wait(self._pulse):
                send(line, encode(m.Beat(token=self._hello.token)))

    def _tick(self) -> None:
        """Hello is repeated, so that a coordinator that restarted or gave us up takes us in again."""
        self._tell(self._hello)
        for _ in range(_DRAIN):
            if not self._inbox.poll(0):
                break
            self._read(self._inbox)
        for tenant in filter(self._turns.is_idle, self._tenants.values()):
            if complaint := tenant.hosted and tenant.hosted.overdue(self._patience):
                self._tell(complaint)

    def _tell(self, message: m.Message) -> None:
        send(self._line, encode(message))

    def _read(self, ready: Socket, wait: bool = False) -> None:
        if not (frames := receive(ready, wait)):
            return
        if ready is self._line:
            self._heard = time.monotonic()
        try:
            message = (_from_peer if ready is self._inbox else _from_coordinator)(frames)
        except Malformed as fault:
            if ready is self._line and isinstance(fault, OtherVersion):
                raise
            log.debug("ignored: %s", fault)
            if ready is self._line:
                with contextlib.suppress(Malformed):
                    task, failure = (
                        _heading(frames),
                        m.Failure("cluster", f"a worker got a {fault}; match the releases"),
                    )
                    self._tell(m.Failed(epoch=task.epoch, round=task.round, failure=failure))
            return
        if isinstance(message, m.Task):
            self._take(message)
        elif isinstance(message, m.Welcome):
            if message.release != __version__:  # The first release lets any worker in.
                raise m.other_release(__version__, message.release)
            log.info("joined %s, trading particles at %s", self._coordinator, self._hello.address)
            self._patience, self._tables, self._joined = message.timeout, HeldTables(), True
            self._evict_all()
        elif isinstance(message, m.Ping):
            self._thread_pool.allowed = message.threads or self._thread_pool.threads
        elif isinstance(message, m.Hold):
            self._tables.take(message)
        elif isinstance(message, m.Forget):
            self._tables.whole.pop(message.digest, None)
        elif isinstance(message, m.Refused):
            raise message.failure.error()

    def _take(self, task: m.Task) -> None:
        if isinstance(task, m.Load | m.Solo | m.Drop):
            self._evict(task.epoch)
        if isinstance(task, m.Load | m.Solo):
            self._tenants[task.epoch] = Tenant(task.job, self._tables.whole, self._premises)
        if task.epoch in self._tenants:
            self._turns.offer(self._tenants[task.epoch], task)

    def _answer(self, answer: m.Done | m.Failed) -> None:
        self._tell(answer)
        if isinstance(answer, m.Failed) or self._tenants[answer.epoch].hosted is None:
            self._evict(answer.epoch)

    def _evict(self, epoch: int) -> None:
        if tenant := self._tenants.pop(epoch, None):
            self._turns.dismiss(tenant)
            hosted = filter(None, (other.hosted for other in self._tenants.values()))
            self._peers.keep_only({address for one in hosted for address in one.addresses})

    def _evict_all(self) -> None:
        for epoch in list(self._tenants):
            self._evict(epoch)
