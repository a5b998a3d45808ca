"""A client's line to the coordinator: ask, and keep asking through breaks until there is an answer."""

import itertools
import logging
import secrets
import time
from typing import TypeVar

import msgspec
import zmq
from zmq.utils.monitor import recv_monitor_message

from islandpf import defaults
from islandpf.compiler.tables import Tables
from islandpf.errors import ClusterError
from islandpf.protocol.addresses import Address
from islandpf.protocol.framing import Decoder, encode
from islandpf.protocol.messages import Answer, Lacking, Refused, Request, Working
from islandpf.protocol.network import Network, enough_files, receive, send

_Expected = TypeVar("_Expected", bound=Answer)

log = logging.getLogger("islandpf")

FIRST_CONTACT = 5.0
"""Seconds to wait for a coordinator that has never been reached."""

_SILENCE = 30.0  # A coordinator answers within a second, unless it is compiling or writing a checkpoint.
_REJECTIONS = 4  # One failed handshake may be a coordinator that died just then.
_REJECTED = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL

_decode: Decoder[Answer] = Decoder(Answer)


class Unreachable(ClusterError):
    """Nothing answers at the address."""


class Link:
    """For one thread at a time."""

    def __init__(self, network: Network, address: Address, patience: float = defaults.PATIENCE) -> None:
        self.address, self.patience, self._network = address, patience, network
        self._requests = itertools.count(1)
        self.reached, self._heard, self._notice = False, 0.0, ""
        """Only a coordinator that has been reached is waited for with patience."""
        self._connect()

    def _connect(self) -> None:
        self._socket = self._network.dialler(zmq.DEALER)
        # ZeroMQ reconnects in silence, so its monitor is the only way to learn of a break or a wrong key.
        events = _REJECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
        with enough_files():
            self._monitor = self._socket.get_monitor_socket(events, f"inproc://monitor-{secrets.token_hex(8)}")
        self._socket.connect(str(self.address))
        self._poller = zmq.Poller()
        self._poller.register(self._socket, zmq.POLLIN)
        self._poller.register(self._monitor, zmq.POLLIN)
        self._shaken = False

    def ask(self, request: Request, expected: type[_Expected], tables: Tables | None = None) -> _Expected:
        """The coordinator's answer. A refusal is raised as the error that it carries.

        The `tables` of a request's job are sent only if the coordinator lacks them.
        """
        if self._has_broken():  # Or the request would go twice, and the first answer be lost.
            self.close()
            self._connect()
        number = next(self._requests)
        frames = encode(msgspec.structs.replace(request, request=number))
        self._heard = time.monotonic()
        for attempt in itertools.count(1):
            send(self._socket, frames)
            answer = self._await(number)
            if answer is not None:
                break
            rejected = not self._shaken and not self.reached
            self.close()
            self._connect()
            if time.monotonic() >= self._deadline:
                raise self._unreachable()
            if rejected and attempt >= _REJECTIONS:
                raise self._rejection()
            if attempt == 1 and self.reached and self.patience > 1:
                log.warning("lost the coordinator at %s; trying again for %.0f s", self.address, self.patience)
            time.sleep(0.1)
        self.reached = True
        if isinstance(answer, Lacking) and tables:
            return self.ask(msgspec.structs.replace(request, tables=dict(tables)), expected)
        if isinstance(answer, Refused):
            raise answer.failure.error()
        if not isinstance(answer, expected):
            raise ClusterError(f"{self.address} answered out of turn; run the same release on every machine")
        return answer

    def _has_broken(self) -> bool:
        while self._monitor.poll(0):
            if recv_monitor_message(self._monitor)["event"] != zmq.EVENT_HANDSHAKE_SUCCEEDED:
                return True
            self._shaken = True
        return False

    @property
    def _deadline(self) -> float:
        return self._heard + (self.patience if self.reached else FIRST_CONTACT)

    def _await(self, number: int) -> Answer | None:
        """The answer, or None once the connection has broken or been silent too long."""
        silence = min(_SILENCE, 3 * self.patience)
        silent = time.monotonic() + silence
        while (left := (silent if self._shaken else min(silent, self._deadline)) - time.monotonic()) > 0:
            ready = dict(self._poller.poll(int(1000 * left) + 1))
            if self._socket in ready and (frames := receive(self._socket)):
                answer = _decode(frames)
                if isinstance(answer, Working):
                    if answer.notice not in ("", self._notice):
                        log.warning("%s", answer.notice)
                    self._heard, self.reached, self._notice = time.monotonic(), True, answer.notice
                    silent = self._heard + silence
                elif answer.request in (number, 0):  # A request that could not be read is refused as number 0.
                    return answer
            elif self._monitor in ready and self._has_broken():
                return None
        return None

    def _unreachable(self) -> Unreachable:
        if self.reached:
            return Unreachable(
                f"the coordinator at {self.address} has not answered for {self.patience:.0f} s; start it again "
                "with the same --state, then go on with the same --stream and --resume"
            )
        return Unreachable(
            f"no coordinator answers at {self.address}; start one with `islandpf coordinator`, or check the address"
        )

    def _rejection(self) -> ClusterError:
        mend = "the key is wrong, or it uses none" if self._network.key else "it needs a key"
        return ClusterError(
            f"{self.address} refused the connection: if it is a coordinator, {mend}; "
            "give every process the same --key FILE"
        )

    def close(self) -> None:
        if not self._socket.closed:
            self._socket.disable_monitor()
            self._monitor.close(0)
            self._socket.close()
