"""A worker's sockets to other workers: one for each, whatever the number of streams."""

import threading
from collections import defaultdict
from collections.abc import Collection, Sequence

import zmq

from islandpf.protocol.addresses import Address
from islandpf.protocol.framing import Frame
from islandpf.protocol.network import Network, Socket, send

_MOST_RETIRED = 4


class Peers:
    """Any thread may use it."""

    def __init__(self, network: Network) -> None:
        self._network, self._lock = network, threading.Lock()
        self._sockets: dict[Address, Socket] = {}
        self._retired: defaultdict[Address, list[Socket]] = defaultdict(list)
        self._closed = False

    def send(self, address: Address, frames: Sequence[Frame]) -> None:
        """If they are lost, the receiver says so and the round is replayed."""
        with self._lock:
            if not self._closed:
                if address not in self._sockets:
                    self._sockets[address] = self._network.dial(zmq.PUSH, address)
                send(self._sockets[address], frames)

    def redial(self, addresses: Collection[Address]) -> None:
        """Have the next message connect anew. The old socket may yet deliver what other streams have queued on it."""
        with self._lock:
            for address in self._sockets.keys() & addresses:
                (retired := self._retired[address]).append(self._sockets.pop(address))
                if len(retired) > _MOST_RETIRED:
                    retired.pop(0).close()

    def keep_only(self, addresses: Collection[Address]) -> None:
        with self._lock:
            for address in self._sockets.keys() - addresses:
                self._sockets.pop(address).close()
            for address in self._retired.keys() - addresses:
                for socket in self._retired.pop(address):
                    socket.close()

    def close(self) -> None:
        """A round that is still under way then sends nothing."""
        self._closed = True
        self.keep_only(())
