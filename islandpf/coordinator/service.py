"""The coordinator's process: one socket, one thread, and a loop that never waits on any one peer."""

import logging
import time
from pathlib import Path

import msgspec
import zmq

from islandpf import defaults, machine
from islandpf.coordinator.evaluations import Evaluations
from islandpf.coordinator.requests import ClientRequests
from islandpf.coordinator.workers import WorkerRegistry
from islandpf.errors import Error, InputError, exact
from islandpf.filters import warm_up
from islandpf.protocol import messages as m
from islandpf.protocol.addresses import Address
from islandpf.protocol.framing import Decoder, encode, size_of
from islandpf.protocol.network import TICK, Network, receive, send

log = logging.getLogger("islandpf")

_decode: Decoder[m.ForCoordinator] = Decoder(m.ForCoordinator)


class Coordinator:
    def __init__(
        self,
        network: Network,
        bind: Address,
        state: Path | None = None,
        timeout: float = defaults.TIMEOUT,
        keep: int = 0,
    ) -> None:
        if not 1 <= timeout <= 3600:
            raise InputError(f"the timeout must be from 1 to 3600 seconds, not {exact(timeout)}")
        self._router, self.address = network.listen(zmq.ROUTER, bind)
        self._workers = WorkerRegistry(self._router, timeout, self._workers_changed)
        self._requests = ClientRequests(state, keep, self._workers, self._reply)
        self._evaluations = Evaluations(self._workers, self._requests.tables, self._reply)
        warm_up.centre()

    @machine.filtering()
    def serve(self) -> None:
        """Returns only by an exception, such as KeyboardInterrupt."""
        reviewed = time.monotonic()
        try:
            while True:
                if frames := receive(self._router, wait=True):
                    self._read(bytes(frames[0]), frames[1:])
                if (elapsed := time.monotonic() - reviewed) >= TICK:
                    reviewed += elapsed
                    self._workers.review(deaf_for=max(elapsed - 2 * TICK, 0.0))
                    self._requests.review()
                    self._evaluations.review()
                    deployed = [stream.job for stream in self._requests.streams.values() if stream.deployment]
                    self._requests.tables.review(deployed + self._evaluations.jobs)
        finally:
            self._requests.close()

    def _read(self, identity: bytes, frames: list[memoryview]) -> None:
        message = None
        try:
            message = _decode(frames)
            if not isinstance(message, m.Call):
                self._from_worker(identity, message, size_of(frames))
                return
            if isinstance(message, m.Inquire):
                answer: m.Answer | None = self._requests.status(public=not self.address.is_loopback)
            elif isinstance(message, m.Evaluate):
                self._evaluations.ask(identity, message)
                return
            else:
                answer = self._requests.serve(identity, message)
        except Exception as fault:  # No message may stop the process.
            log.log(logging.DEBUG if isinstance(fault, Error) else logging.ERROR, "refused a message: %r", fault)
            # A worker ends when it is refused, which one that has joined does not deserve.
            answer = None if self._workers.find(identity) else m.Refused(failure=m.Failure.of(fault))
        if answer is not None:
            self._reply(identity, msgspec.structs.replace(answer, request=getattr(message, "request", 0)))

    def _from_worker(
        self,
        identity: bytes,
        message: m.Hello | m.Beat | m.Goodbye | m.Done | m.Waiting | m.Failed,
        size: int,
    ) -> None:
        worker = self._workers.find(identity)
        if isinstance(message, m.Task):
            if worker:
                self._evaluations.receive(worker, message)
            for stream in self._requests.streams.values():
                if worker and stream.deployment and stream.deployment.epoch == message.epoch:
                    stream.receive(worker, message, size)
                    self._requests.update(stream)
        elif isinstance(message, m.Beat):
            self._workers.beat(message.token)
        elif isinstance(message, m.Hello):
            Address.parse(message.address)
            self._workers.register(identity, message)
        elif worker:
            self._workers.remove(worker, "it was stopped")

    def _workers_changed(self) -> None:
        self._evaluations.workers_changed()
        for stream in self._requests.streams.values():
            stream.workers_changed()

    def _reply(self, identity: bytes, answer: m.Answer) -> bool:
        return send(self._router, [identity, *encode(answer)])
