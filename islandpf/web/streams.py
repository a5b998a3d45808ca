"""The routes under /streams. Calls to the coordinator block, so they go to threads."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import msgspec
from aiohttp import web

from islandpf.client.cluster import Cluster
from islandpf.client.inlet import Inlet, NoSuchStream, fetch
from islandpf.client.preparation import Conflict
from islandpf.client.result import Block, summary_of
from islandpf.errors import ClusterError, InputError, unknown
from islandpf.models.signature import components
from islandpf.protocol import messages as m
from islandpf.web import ingest, limits
from islandpf.web.answers import Refusal, Rows, as_json, each, for_a_header, send
from islandpf.web.catalogue import Catalogue
from islandpf.web.monitor import Monitor, status_of, stream_in

_Result = TypeVar("_Result")
InThread = Callable[..., Awaitable[Any]]

_MOST_INLETS = 1024


@dataclass
class _Writer:
    inlet: Inlet
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)
    users: int = 0


class Streams:
    def __init__(
        self,
        cluster: Cluster,
        catalogue: Catalogue,
        monitor: Monitor,
        notices: ingest.Notices,
        read: InThread,
        write: InThread,
    ) -> None:
        self._cluster, self._catalogue, self._monitor, self._notices = cluster, catalogue, monitor, notices
        self._read, self._write = read, write
        self._writers: dict[str, _Writer] = {}
        self._writes = 0

    def routes(self) -> list[web.RouteDef]:
        one = "/streams/{name:[^/]+}"
        return [
            web.get("/streams", self._list),
            *(web.get(one, self._describe), web.put(one, self._make), web.delete(one, self._remove)),
            *(web.post(f"{one}/rows", self._post), web.get(f"{one}/rows", self._rows, allow_head=False)),
            *(web.get(f"{one}/events", self._events, allow_head=False), web.get(f"{one}/chart", self._chart)),
        ]

    async def _list(self, request: web.Request) -> web.Response:
        return as_json((await self._read(status_of, self._cluster)).streams)

    def _description(self, name: str) -> dict[str, Any]:
        (page, facts), stream = fetch(self._cluster, name), stream_in(status_of(self._cluster), name)
        signature, columns = page.job.signature, ["time", *page.columns]
        reads: dict[str, Any] = {
            "inputs": signature.inputs,
            "observed": components(signature.observed),
            "columns": columns,
        }
        reads |= {"time_unit": facts.conventions.time_unit or None, "read_from": facts.conventions.columns}
        return summary_of(page.job, page.totals) | msgspec.structs.asdict(stream) | reads

    async def _describe(self, request: web.Request) -> web.Response:
        return as_json(await self._read(self._description, request.match_info["name"]))

    async def _written(
        self, request: web.Request, most: int, work: Callable[[Inlet, bytes, list[str]], _Result]
    ) -> tuple[_Result, list[str]]:
        """Read the body, and then have the stream to ourselves. A client that goes away does not stop the work."""
        if self._writes >= limits.WRITES:
            raise Refusal(429, f"{limits.WRITES} bodies are under way already; try again")
        name, self._writes = request.match_info["name"], self._writes + 1
        if len(self._writers) > _MOST_INLETS:
            self._writers = {stream: writer for stream, writer in self._writers.items() if writer.users}
        writer = self._writers.setdefault(name, _Writer(Inlet(self._cluster, name, self._catalogue.own)))
        writer.users += 1

        def noted(body: bytes) -> tuple[_Result, list[str]]:
            with self._notices.kept() as notices:
                return work(writer.inlet, body, notices), notices

        try:
            body = await _body_of(request, most)
            async with writer.lock:
                done: tuple[_Result, list[str]] = await self._write(noted, body)
                return done
        finally:
            self._writes, writer.users = self._writes - 1, writer.users - 1

    async def _make(self, request: web.Request) -> web.Response:
        name = request.match_info["name"]

        def make(inlet: Inlet, body: bytes, notices: list[str]) -> tuple[bool, dict[str, Any]]:
            status = status_of(self._cluster)
            existed = any(stream.name == name for stream in status.streams)
            notices += ["the coordinator has no --state folder, so the stream ends with it"] * (not status.durable)
            try:
                notices += self._catalogue.open(self._cluster, name, body)
            except InputError as error:
                raise Conflict(error) if "exists with other settings" in str(error) else error from None
            return existed, self._description(name)

        (existed, description), notices = await self._written(request, limits.SETTINGS, make)
        return as_json(description | {"notices": notices}, 200 if existed else 201)

    async def _remove(self, request: web.Request) -> web.Response:
        """It does not wait for the stream's writer, which may be stuck on a model that never returns."""
        name = request.match_info["name"]
        try:
            await self._read(self._cluster.remove, name if len(name) <= 200 else "")
        except InputError:
            raise NoSuchStream(f"there is no stream {name!r:.200}") from None
        return web.Response(status=204)

    async def _post(self, request: web.Request) -> web.StreamResponse:
        query = dict(request.query)
        first, csv = _first(query.pop("first", None)), _wants_csv(request, query.pop("format", None))
        (first, kind, pieces), notices = await self._written(
            request, limits.BODY, lambda inlet, body, notices: ingest.post(inlet, body, first, query, csv, notices)
        )
        headers = {"Islandpf-Notice": for_a_header("; ".join(notices))} if notices else {}
        return await send(request, kind, each(pieces), headers | {"Islandpf-First": str(first)})

    async def _opening_page(self, request: web.Request, first: int) -> tuple[m.Fetched, Mapping[str, str]]:
        """With a header that says where the rows begin, since a stream may not keep its first."""
        for name in request.query.keys() - {"first", "format"}:
            raise unknown("option", name, ["first", "format"])
        page, _ = await self._read(fetch, self._cluster, request.match_info["name"], first)
        return page, {"Islandpf-First": str(first + page.skipped)}

    async def _next_page(self, name: str, before: m.Fetched, first: int) -> m.Fetched:
        fetched: tuple[m.Fetched, m.StreamFacts] = await self._read(fetch, self._cluster, name, first)
        page, facts = fetched
        if before.facts is None or (facts.serial, page.job.settings) != (before.facts.serial, before.job.settings):
            raise NoSuchStream(f"stream {name!r} has been removed, and another made")
        return page

    async def _rows(self, request: web.Request) -> web.StreamResponse:
        first, csv = _first(request.query.get("first")) or 0, _wants_csv(request, request.query.get("format"))
        page, headers = await self._opening_page(request, first)
        rows, name, end = Rows(page.columns, csv), request.match_info["name"], page.totals.run.steps

        async def pieces(page: m.Fetched, row: int) -> AsyncIterator[bytes]:
            while True:
                yield await self._read(rows.piece, Block(page.givens, page.labels, page.rows))
                if (row := row + len(page.rows)) >= end or not len(page.rows):
                    break
                if (page := await self._next_page(name, page, row)).skipped:
                    raise ClusterError("rows have gone meanwhile")
            yield rows.end()

        return await send(request, rows.kind, pieces(page, first + page.skipped), headers)

    async def _events(self, request: web.Request) -> web.StreamResponse:
        """A row's id is its number, so that a browser goes on where it was."""
        last, name = _first(request.headers.get("Last-Event-ID")), request.match_info["name"]
        first = _first(request.query.get("first")) or 0 if last is None else last + 1
        page, headers = await self._opening_page(request, first)
        rows = Rows(page.columns, csv=False)

        def events(page: m.Fetched, row: int) -> bytes:
            lines = rows.lines(Block(page.givens, page.labels, page.rows)).splitlines()
            return "".join(f"id: {number}\ndata: {line}\n\n" for number, line in enumerate(lines, row)).encode()

        async def pieces(page: m.Fetched, row: int) -> AsyncIterator[bytes]:
            while True:
                yield await self._read(events, page, row := row + page.skipped)
                row += len(page.rows)
                while row >= page.totals.run.steps:
                    yield b":\n"  # Which finds out whether the reader is still there.
                    await self._monitor.next_look()
                    if self._has_changed(name, page):
                        break
                try:
                    page = await self._next_page(name, page, row)
                except NoSuchStream:
                    return

        return await send(request, "text/event-stream", pieces(page, first), headers)

    def _has_changed(self, name: str, page: m.Fetched) -> bool:
        with contextlib.suppress(NoSuchStream):
            stream, run = stream_in(self._monitor.status, name), page.totals.run
            return (stream.steps, stream.loglik) != (run.steps, run.loglik)
        return True

    async def _chart(self, request: web.Request) -> web.Response:
        chart = await self._monitor.chart(request.match_info["name"], "latest" in request.query)
        return web.Response(body=chart, content_type="application/json")


async def _body_of(request: web.Request, most: int) -> bytes:
    body, too_large = bytearray(), Refusal(413, f"this body may hold up to {most:,} bytes; send the rows in several")
    if (request.content_length or 0) > most:
        raise too_large
    try:
        async with asyncio.timeout(limits.SILENCE):
            while piece := await request.content.read(1 << 16):
                body += piece
                if len(body) > most:
                    raise too_large
    except TimeoutError:
        raise Refusal(408, f"the body took over {limits.SILENCE:.0f} s to arrive; send the rows in several") from None
    except (web.RequestPayloadError, OSError) as fault:
        raise InputError(f"the body cannot be read to its end ({fault}); send it again") from None
    return bytes(body)


def _first(text: str | None) -> int | None:
    if text is not None and not (text.isascii() and text.isdecimal() and len(text) < 18):
        raise InputError(f"a row's number is a whole number from 0 up, not {text!r:.40}")
    return None if text is None else int(text)


def _wants_csv(request: web.Request, form: str | None) -> bool:
    if form not in (None, "csv", "json"):
        raise unknown("format", form, ["csv", "json"])
    return form == "csv" or (form is None and request.headers.get("Accept", "").startswith("text/csv"))
