"""Answers: errors as JSON, and bodies that a slow reader cannot make anybody else wait for."""

import asyncio
import io
import logging
from collections.abc import AsyncIterable, Awaitable, Callable, Iterable, Mapping, Sequence
from typing import Any

import msgspec
from aiohttp import web

from islandpf.client.inlet import NoSuchStream
from islandpf.client.result import Block
from islandpf.errors import ClusterError, Conflict, Error, InputError, ModelError
from islandpf.tables import writer
from islandpf.web import limits

log = logging.getLogger("islandpf")

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]

_PIECE = 1 << 18
_STATUSES = {NoSuchStream: 404, Conflict: 409, InputError: 400, ModelError: 422, ClusterError: 503}


class Refusal(Error):
    """With a status of its own, and perhaps further facts for the answer."""

    def __init__(self, status: int, message: str, **facts: Any) -> None:
        super().__init__(message)
        self.status, self.facts = status, facts

    @classmethod
    def of(cls, error: Error, **facts: Any) -> "Refusal":
        if isinstance(error, Refusal):
            return cls(error.status, str(error), **error.facts | facts)
        return cls(next((s for kind, s in _STATUSES.items() if isinstance(error, kind)), 500), str(error), **facts)


def as_json(content: Any, status: int = 200) -> web.Response:
    """A number that is not finite becomes null."""
    return web.Response(body=msgspec.json.encode(content) + b"\n", status=status, content_type="application/json")


@web.middleware
async def errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    headers = {}
    try:
        return await handler(request)
    except Error as error:
        refusal = Refusal.of(error)
    except web.HTTPException as fault:
        refusal = Refusal(fault.status, f"{fault.reason.lower()}; /openapi.json lists the routes")
        headers = {name: value for name, value in fault.headers.items() if name == "Allow"}
    except Exception as fault:  # No request may end in a traceback.
        log.error("%s %r failed: %r", request.method, request.path, fault, exc_info=log.isEnabledFor(logging.DEBUG))
        refusal = Refusal(500, f"unexpected {type(fault).__name__}: {fault}")
    text = str(refusal).encode(errors="backslashreplace").decode()
    response = as_json({"error": text, **refusal.facts}, refusal.status)
    headers |= {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "1"}, 503: {"Retry-After": "1"}}.get(
        refusal.status, {}
    )
    response.headers.update(headers)
    if not request.content.at_eof():
        response.force_close()
    return response


async def send(
    request: web.Request, kind: str, pieces: AsyncIterable[bytes], headers: Mapping[str, str] | None = None
) -> web.StreamResponse:
    """A body that fails midway, or is not read, ends with its connection, and so cannot pass for a whole one."""
    response = web.StreamResponse(headers={"Content-Type": kind, "X-Accel-Buffering": "no", **(headers or {})})
    try:
        await response.prepare(request)
        async for piece in pieces:
            for start in range(0, len(piece), _PIECE):
                async with asyncio.timeout(limits.SILENCE):
                    await response.write(piece[start : start + _PIECE])
        async with asyncio.timeout(limits.SILENCE):
            await response.write_eof()
    except (Error, OSError):
        if request.transport is not None:
            request.transport.abort()
    return response


class Rows:
    """Results as `run` writes them: CSV, or its JSON Lines as one array."""

    def __init__(self, columns: Sequence[str], csv: bool) -> None:
        self.kind = "text/csv; charset=utf-8" if csv else "application/json"
        self._csv, self._text, self._begun = csv, io.StringIO(), False
        self._writer = (writer.Csv if csv else writer.JsonLines)(self._text, ["time", *columns])

    def lines(self, block: Block) -> str:
        self._writer.write(block.times if len(block.rows) else [], block.rows)
        text = self._text.getvalue()
        self._text.seek(self._text.truncate(0))
        return text

    def piece(self, block: Block) -> bytes:
        text = self.lines(block)
        if text and not self._csv:
            text, self._begun = (",\n" if self._begun else "[") + text[:-1].replace("\n", ",\n"), True
        return text.encode(errors="replace")

    def end(self) -> bytes:
        return b"" if self._csv else b"]\n" if self._begun else b"[]\n"


async def each(pieces: Iterable[bytes]) -> AsyncIterable[bytes]:
    for piece in pieces:
        yield piece


def for_a_header(text: str) -> str:
    """Printable ASCII, whatever it held."""
    return "".join(c if " " <= c <= "~" else ascii(c)[1:-1] for c in text)[:2000]
