"""The only place where sockets are made, so that none can miss the key or the limits."""

import contextlib
import errno
from collections.abc import Iterator, Sequence
from typing import Self

import zmq

from islandpf.errors import ClusterError, InputError
from islandpf.protocol.addresses import Address
from islandpf.protocol.framing import MAX_FRAME, Frame
from islandpf.protocol.keys import Key

Socket = zmq.Socket[bytes]

TICK = 0.2
"""Seconds between a process's looks at the clock."""

_OPTIONS = {
    zmq.RCVTIMEO: int(1000 * TICK),
    zmq.LINGER: 0,
    zmq.SNDHWM: 16_384,  # Beyond it messages are lost, and each of 256 streams may have many pieces under way.
    zmq.BACKLOG: 4096,  # After a restart, all the workers come at once.
    zmq.MAXMSGSIZE: MAX_FRAME + 1024,  # Encryption adds a little.
    # After a partition TCP would back off for minutes. These have it give up and connect anew instead.
    zmq.TCP_MAXRT: 20_000,
    zmq.CONNECT_TIMEOUT: 2_000,
    zmq.TCP_KEEPALIVE: 1,
    zmq.TCP_KEEPALIVE_IDLE: 10,
    zmq.TCP_KEEPALIVE_INTVL: 5,
    zmq.HANDSHAKE_IVL: 10_000,
}
_MOST_SOCKETS = 8192
_MORE, _NOW = int(zmq.SNDMORE | zmq.NOBLOCK), int(zmq.NOBLOCK)


@contextlib.contextmanager
def enough_files() -> Iterator[None]:
    try:
        yield
    except zmq.ZMQError as fault:
        if fault.errno not in (errno.EMFILE, errno.ENFILE):
            raise
        raise ClusterError(
            "this process may open no more sockets; raise its limit on open files with `ulimit -n`"
        ) from None


class Network:
    """A ZeroMQ context and the key that all its sockets use."""

    def __init__(self, key: Key | None, insecure: bool = False) -> None:
        self.key, self._insecure = key, insecure
        self._context: zmq.Context[Socket] = zmq.Context()
        self._context.set(zmq.MAX_SOCKETS, _MOST_SOCKETS)
        self._doorkeeper: object = None

    @property
    def may_be_public(self) -> bool:
        return self.key is not None or self._insecure

    def listen(self, kind: int, address: Address) -> tuple[Socket, Address]:
        """A bound socket, and its address with the port that it got."""
        address = address.resolved()
        if not address.is_loopback and not self.may_be_public:
            raise InputError(
                f"listening on {address} without a key would let anyone on the network in; make one with "
                "`islandpf keygen FILE` and pass --key FILE, or pass --insecure"
            )
        socket = self._socket(kind)
        if self.key is not None:
            self._admit_key_holders(self.key)
            socket.curve_server, socket.curve_secretkey = True, self.key.secret.encode()
        if kind == zmq.ROUTER:
            socket.router_mandatory = True  # Or it would drop a message for a lost peer in silence.
        try:
            socket.bind(str(address))
        except zmq.ZMQError as fault:
            socket.close()
            cause = zmq.strerror(fault.errno or 0)
            raise ClusterError(f"cannot listen on {address} ({cause}); choose another address or port") from None
        return socket, Address.parse(socket.getsockopt_string(zmq.LAST_ENDPOINT))

    def dialler(self, kind: int) -> Socket:
        """A socket that is ready to connect."""
        socket = self._socket(kind)
        if self.key is not None:
            socket.curve_secretkey = self.key.secret.encode()
            socket.curve_publickey = socket.curve_serverkey = self.key.public
        return socket

    def dial(self, kind: int, address: Address) -> Socket:
        socket = self.dialler(kind)
        socket.connect(str(address))
        return socket

    def _socket(self, kind: int) -> Socket:
        with enough_files():
            socket = self._context.socket(kind)
        for option, value in _OPTIONS.items():
            socket.setsockopt(option, value)
        return socket

    def _admit_key_holders(self, key: Key) -> None:
        """CURVE alone would admit any client that knew the public key."""
        from zmq.auth.thread import ThreadAuthenticator

        if self._doorkeeper is None:
            doorkeeper = self._doorkeeper = ThreadAuthenticator(self._context)
            doorkeeper.start()
            doorkeeper.configure_curve_callback("*", key)

    def close(self) -> None:
        if self._doorkeeper is not None:
            self._doorkeeper.stop()  # type: ignore[attr-defined]
            self._doorkeeper = None
        self._context.destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self.close()


def send(socket: Socket, frames: Sequence[Frame]) -> bool:
    """Queue a message without ever blocking. False if the peer is gone, or has stopped reading."""
    try:
        for frame in frames[:-1]:
            socket.send(frame, _MORE)
        socket.send(frames[-1], _NOW)
    except zmq.ZMQError as fault:
        if fault.errno not in (zmq.EAGAIN, zmq.EHOSTUNREACH):
            raise
        return False
    return True


def receive(socket: Socket, wait: bool = False) -> list[memoryview]:
    """The next message's frames, or none if it has not come at once or, if we `wait`, within a `TICK`.

    Waiting here is quicker than polling first. And a socket with a key polls as readable when a peer has
    merely been admitted, so even after a poll there may be no message.
    """
    try:
        frame = socket.recv(0 if wait else _NOW, copy=False)
    except zmq.Again:
        return []
    frames = [frame.buffer]
    while frame.more:
        frame = socket.recv(copy=False)
        frames.append(frame.buffer)
    return frames
