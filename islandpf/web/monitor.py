"""One look at the coordinator serves all who watch, so that more pages cost it nothing more."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any

import msgspec

from islandpf.client.cluster import Cluster
from islandpf.client.inlet import NoSuchStream
from islandpf.errors import Error
from islandpf.protocol.messages import Status, StreamStatus, WorkerStatus
from islandpf.web.charts import chart_of

InThread = Callable[..., Awaitable[Any]]
"""Runs a blocking call."""

INTERVAL, _SILENT_AFTER = 0.5, 4.0
_MOURNED = 120.0
"""Seconds for which a worker that has gone is still shown."""
_MOST_LOST = 50


def stream_in(status: Status | None, name: str) -> StreamStatus:
    for stream in status.streams if status else ():
        if stream.name == name:
            return stream
    raise NoSuchStream(f"there is no stream {name!r:.200}; make it first")


class Monitor:
    def __init__(self, cluster: Cluster, read: InThread) -> None:
        self._cluster, self._read = cluster, read
        self.status: Status | None = None
        self.trouble: str | None = None
        self._asking: asyncio.Future[Status] | None = None
        self._event, self._changed = b"", asyncio.Event()
        self._lost: dict[str, tuple[float, WorkerStatus]] = {}
        self._charts: dict[tuple[str, bool], tuple[tuple[int, int, float], asyncio.Future[bytes]]] = {}

    async def look(self) -> None:
        """It has a thread of its own, and does not wait long for it, so that the pages always have news."""
        self._asking = self._asking or asyncio.ensure_future(asyncio.to_thread(self._cluster.status))
        await asyncio.wait([self._asking], timeout=_SILENT_AFTER)
        if not self._asking.done():
            self.trouble = f"it has been silent for over {_SILENT_AFTER:.0f} s"
        else:
            asked, self._asking = self._asking, None
            try:
                self._take(asked.result())
            except Error as error:
                self.trouble = str(error)
        facts = {"coordinator": self._cluster.address, "trouble": self.trouble, "clock": time.monotonic()}
        lost = [worker for _, worker in self._lost.values()]
        self._event = b"data: " + msgspec.json.encode(facts | {"status": self.status, "lost": lost}) + b"\n\n"
        self._changed.set()
        self._changed = asyncio.Event()

    def _take(self, status: Status) -> None:
        now, present = time.monotonic(), {worker.name for worker in status.workers}
        self._lost |= {worker.name: (now, worker) for worker in self.status.workers} if self.status else {}
        recent = [(name, at) for name, at in self._lost.items() if name not in present and now - at[0] < _MOURNED]
        self.status, self.trouble, self._lost = status, None, dict(recent[-_MOST_LOST:])
        names = {stream.name for stream in status.streams}
        self._charts = {key: chart for key, chart in self._charts.items() if key[0] in names}

    async def is_answered(self) -> bool:
        if not self._event:
            await self.next_look()
        return self.trouble is None

    async def next_look(self) -> None:
        await self._changed.wait()

    async def events(self) -> AsyncIterator[bytes]:
        """A reader that falls behind skips to the latest."""
        while True:
            yield self._event
            await self.next_look()

    async def chart(self, name: str, latest: bool) -> bytes:
        """As of the last look."""
        try:
            stream = stream_in(self.status, name)
        except NoSuchStream:
            stream = stream_in(await self._read(self._cluster.status), name)
        key, version = (name, latest), (stream.seed, stream.steps, stream.loglik)
        if key not in self._charts or self._charts[key][0] != version:
            made = self._read(lambda: msgspec.json.encode(chart_of(self._cluster, stream, latest)))
            self._charts[key] = version, asyncio.ensure_future(made)
        try:
            return await asyncio.shield(self._charts[key][1])
        except Error:
            self._charts.pop(key, None)
            raise
