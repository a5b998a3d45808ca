"""The worker's process: join a coordinator, and do as it says until told to stop."""

import contextlib
import logging
import os
import secrets
import socket
import threading
import time
from collections.abc import Iterator, Sequence

import numpy as np
import zmq

from islandpf import machine
from islandpf.filters import warm_up
from islandpf.filters.local_run import log_likelihood
from islandpf.filters.orders import Report
from islandpf.filters.thread_pool import ThreadPool
from islandpf.models.model import Model
from islandpf.protocol import messages as m
from islandpf.protocol.addresses import Address
from islandpf.protocol.framing import Decoder, Malformed, OtherVersion, encode
from islandpf.protocol.link import Link, Unreachable
from islandpf.protocol.network import TICK, Network, Socket, receive, send
from islandpf.version import __version__
from islandpf.worker.held_tables import HeldTables
from islandpf.worker.hosted_islands import HostedIslands
from islandpf.worker.peers import Peers

log = logging.getLogger("islandpf")

_DRAIN = 1000  # Messages from peers that one tick takes in, whether or not a round is waiting for them.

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
        self._network, self._coordinator, self._models = network, coordinator, models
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
        self._hosted: dict[int, HostedIslands] = {}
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
        """Returns only by an exception, such as KeyboardInterrupt."""
        try:
            while True:
                with self._connection():
                    self._attend()
        finally:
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
        poller.register(self._line, zmq.POLLIN)
        poller.register(self._inbox, zmq.POLLIN)
        while True:
            if time.monotonic() >= next_tick:
                if time.monotonic() - self._heard > 3 * self._patience and not self._line.poll(0):
                    return
                self._tick()
                next_tick = time.monotonic() + self._pulse
            if not any(hosted.waiting for hosted in self._hosted.values()):
                self._read(self._line, wait=True)
                continue
            for ready, _ in poller.poll(int(1000 * TICK)):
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
        for hosted in self._hosted.values():
            if complaint := hosted.overdue(self._patience):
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
            try:
                self._perform(message)
            except Exception as fault:  # Whatever one stream does, the others go on.
                log.debug("a stream failed", exc_info=True)
                self._evict(message.epoch)
                self._tell(m.Failed(epoch=message.epoch, round=message.round, failure=m.Failure.of(fault)))
        elif isinstance(message, m.Welcome):
            if message.release != __version__:  # The first release lets any worker in.
                raise m.other_release(__version__, message.release)
            log.info("joined %s, trading particles at %s", self._coordinator, self._hello.address)
            self._patience, self._tables, self._joined = message.timeout, HeldTables(), True
            for epoch in list(self._hosted):
                self._evict(epoch)
        elif isinstance(message, m.Ping):
            self._thread_pool.allowed = message.threads or self._thread_pool.threads
        elif isinstance(message, m.Hold):
            self._tables.take(message)
        elif isinstance(message, m.Forget):
            self._tables.whole.pop(message.digest, None)
        elif isinstance(message, m.Refused):
            raise message.failure.error()

    def _perform(self, task: m.Task) -> None:
        hosted, done = self._hosted.get(task.epoch), None
        if isinstance(task, m.Load):
            dynamics = task.job.checked().dynamics(self._models, self._tables.whole)
            self._hosted[task.epoch] = HostedIslands(task, dynamics, self._thread_pool, self._peers, self._coordinator)
            done = m.Done(epoch=task.epoch, round=task.round)
        elif isinstance(task, m.Solo):
            job = task.job.checked()
            dynamics = job.dynamics(self._models, self._tables.whole)
            loglik = log_likelihood(dynamics, job.settings, task.givens, self._thread_pool)
            done = m.Done(epoch=task.epoch, report=Report(np.array([[loglik]])))
        elif hosted is None or isinstance(task, m.Drop):
            self._evict(task.epoch)
        elif isinstance(task, m.Put):
            hosted.islands.store.write(task.start, task.numbers.reshape(-1))
            done = m.Done(epoch=task.epoch, round=task.round)
        elif isinstance(task, m.Measure):
            done = m.Done(epoch=task.epoch, round=task.round, sizes=tuple(hosted.islands.store.sizes.tolist()))
        elif isinstance(task, m.Get):
            done = m.Done(epoch=task.epoch, round=task.round, numbers=hosted.islands.store.read(task.start, task.count))
        elif isinstance(task, m.Work):
            hosted.begin(task)
            done = hosted.finish()
        elif isinstance(task, m.Delivery):
            hosted.receive(task)
            done = hosted.finish()
        if done is not None:
            self._tell(done)

    def _evict(self, epoch: int) -> None:
        if hosted := self._hosted.pop(epoch, None):
            hosted.close()
            self._peers.keep_only({address for other in self._hosted.values() for address in other.addresses})
