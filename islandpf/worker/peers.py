"""A worker's sockets to other workers: one for each, whatever the number of streams."""

from collections.abc import Collection, Sequence

import zmq

from islandpf.protocol.addresses import Address
from islandpf.protocol.framing import Frame
from islandpf.protocol.network import Network, Socket, send


class Peers:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._sockets: dict[Address, Socket] = {}

    def send(self, address: Address, frames: Sequence[Frame]) -> None:
        """If they are lost, the receiver says so and the round is replayed."""
        if address not in self._sockets:
            self._sockets[address] = self._network.dial(zmq.PUSH, address)
        send(self._sockets[address], frames)

    def hang_up(self, addresses: Collection[Address]) -> None:
        """Whatever is queued for them is dropped, and the next message connects anew."""
        for address in self._sockets.keys() & addresses:
            self._sockets.pop(address).close()

    def keep_only(self, addresses: Collection[Address]) -> None:
        self.hang_up(self._sockets.keys() - addresses)
