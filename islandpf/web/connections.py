"""A bound on the connections, and on how long one may stay without a request under way."""

import asyncio
import time
from collections.abc import Callable

from aiohttp import web

from islandpf.web import limits
from islandpf.web.answers import Handler

_LINGER = 1.0
"""Seconds. To close before a request has been read would lose its refusal to a reset."""


class _Newcomer(asyncio.Protocol):
    """A connection until it is admitted. If it is not, whatever it sends is dropped."""

    def __init__(self, admit: Callable[[asyncio.Transport], bool]) -> None:
        self._admit = admit

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        if self._admit(transport):
            return
        body = f'{{"error":"over {limits.CONNECTIONS} connections; close some, or try again"}}\n'
        head = "HTTP/1.1 503 Service Unavailable", "Content-Type: application/json", "Retry-After: 1"
        transport.write("\r\n".join([*head, "Connection: close", f"Content-Length: {len(body)}", "", body]).encode())
        asyncio.get_running_loop().call_later(_LINGER, transport.abort)


class Connections:
    def __init__(self) -> None:
        self._idle_since: dict[web.RequestHandler, float | None] = {}
        """None while a request is under way."""

    def accept(self, server: web.Server) -> asyncio.Protocol:
        def admit(transport: asyncio.Transport) -> bool:
            if len(self._idle_since) >= limits.CONNECTIONS:
                self.review()
            if room := len(self._idle_since) < limits.CONNECTIONS:
                self._idle_since[connection := server()] = time.monotonic()
                transport.set_protocol(connection)
                connection.connection_made(transport)
            return room

        return _Newcomer(admit)

    @web.middleware
    async def note(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        self._idle_since[request.protocol] = None
        try:
            return await handler(request)
        finally:
            self._idle_since[request.protocol] = time.monotonic()

    def review(self) -> None:
        for connection, since in list(self._idle_since.items()):
            if connection.transport is None:
                del self._idle_since[connection]
            elif since is not None and time.monotonic() - since > limits.SILENCE:
                connection.transport.abort()
