"""A coordinator, as a client sees it."""

import contextlib
import os
import secrets
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Self

import numpy as np
import zmq

from islandpf import defaults
from islandpf.client.result import Block, Result
from islandpf.keywords import takes
from islandpf.models.signature import components
from islandpf.models.step import INPUTS
from islandpf.protocol import messages as m
from islandpf.protocol.addresses import Address
from islandpf.protocol.keys import Key
from islandpf.protocol.link import Link
from islandpf.protocol.network import Network

KeyFile = str | os.PathLike[str] | Key | None


def read_key(key: KeyFile) -> Key | None:
    return key if key is None or isinstance(key, Key) else Key.read(key)


class Cluster:
    """Made by `connect`, `local_cluster` or `dask_cluster`. Filters on it may run in threads of their own."""

    def __init__(self, address: str, key: KeyFile = None, patience: float = defaults.PATIENCE) -> None:
        self._address, self.patience = Address.parse(address), patience
        self.address = str(self._address)
        self.cleanup = contextlib.ExitStack()
        """Whatever is to end with the cluster."""
        self.check: Callable[[], None] = lambda: None
        """Called while a stream waits. It raises if waiting is in vain."""
        self._network = self.cleanup.enter_context(Network(read_key(key)))
        self._idle: list[Link] = []
        self._anchor, self._anchoring = "", threading.Lock()
        self.dropped: list[m.Close] = []
        """For the filters that were let go without being closed. The next to be opened sends these."""
        self._close = weakref.finalize(self, self.cleanup.close)

    @property
    def closed(self) -> bool:
        return not self._close.alive

    def link(self) -> Link:
        """A line of one's own to the coordinator."""
        return Link(self._network, self._address, self.patience)

    def anchor(self) -> str:
        """The routing id of a socket that only stays connected, which shows the coordinator that we are alive."""
        with self._anchoring:
            if not self._anchor:
                socket = self.cleanup.enter_context(self._network.dialler(zmq.DEALER))
                self._anchor = f"anchor-{secrets.token_hex(8)}"
                socket.routing_id = self._anchor.encode()
                socket.connect(self.address)
        return self._anchor

    @contextlib.contextmanager
    def borrowed_link(self, reached: bool) -> Iterator[Link]:
        """A line for one request. So the sockets grow with the threads that ask at once, and not with the filters."""
        try:
            link = self._idle.pop()
        except IndexError:
            link = self.link()
        link.patience, link.reached = self.patience, reached
        try:
            yield link
        except BaseException:  # Its request may still be queued, and must not reach a coordinator later.
            link.close()
            raise
        self._idle.append(link)

    def status(self) -> m.Status:
        """The workers and the streams."""
        with self.borrowed_link(reached=False) as link:
            return link.ask(m.Inquire(), m.Status)

    def pages(self, stream: str) -> Iterator[m.Fetched]:
        """The results that a stream keeps, a few at a time. The last page is empty."""
        with contextlib.closing(self.link()) as link:
            first, more = 0, True
            while more:
                page = link.ask(m.Fetch(stream=stream, first=first, skip=not first), m.Fetched)
                first, more = first + page.skipped + len(page.rows), len(page.rows) > 0
                yield page

    def results(self, stream: str) -> Result:
        """A stream's results so far, as many as it keeps."""
        *pages, last = self.pages(stream)
        blocks = [Block.of(page) for page in pages]
        return Result(last.job, last.columns, blocks, last.totals)

    def set_aside(self, stream: str) -> tuple[tuple[str, ...], Block]:
        """The names and the values of the inputs and observations that were set aside after a failure."""
        with contextlib.closing(self.link()) as link:
            page = link.ask(m.Fetch(stream=stream, first=0, set_aside=True), m.Fetched)
        names = (*page.job.signature.inputs, *components(page.job.signature.observed))
        inputs, start = (
            page.givens[:, INPUTS:][:, : len(page.job.signature.inputs)],
            page.job.signature.observation_start,
        )
        return names, Block(page.givens, page.labels, np.hstack([inputs, page.givens[:, start:]]))

    def remove(self, stream: str) -> None:
        """Delete a stream with its observations, results and checkpoints."""
        with contextlib.closing(self.link()) as link:
            link.ask(m.Remove(stream=stream), m.Agreed)

    def close(self) -> None:
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self.close()


@takes()
def connect(address: str = defaults.ADDRESS, key: KeyFile = None, patience: float = defaults.PATIENCE) -> Cluster:
    """The cluster whose coordinator is at an address. If that is later lost, wait `patience` seconds for it."""
    cluster = Cluster(address, key, patience)
    try:
        cluster.status()
    except BaseException:
        cluster.close()
        raise
    return cluster
