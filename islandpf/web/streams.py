"""The routes that make, describe, feed and remove streams. Calls to the coordinator block, so they go to threads."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import msgspec
from aiohttp import web

from islandpf.client.cluster import Cluster
from islandpf.client.inlet import Inlet, NoSuchStream, fetch
from islandpf.client.result import summary_of
from islandpf.errors import InputError
from islandpf.models.signature import components
from islandpf.protocol.messages import LONGEST_TEXT
from islandpf.web import ingest, limits
from islandpf.web.answers import Refusal, as_json, each, for_a_header, send
from islandpf.web.catalogue import Catalogue
from islandpf.web.monitor import InThread, stream_in
from islandpf.web.results import STREAM, row_number, wants_csv

_Result = TypeVar("_Result")

_MOST_INLETS = 1024


@dataclass
class _Writer:
    inlet: Inlet
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)
    users: int = 0


class Streams:
    def __init__(
        self, cluster: Cluster, catalogue: Catalogue, notices: ingest.Notices, read: InThread, write: InThread
    ) -> None:
        self._cluster, self._catalogue, self._notices = cluster, catalogue, notices
        self._read, self._write = read, write
        self._writers: dict[str, _Writer] = {}
        self._writes = 0

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/streams", self._list),
            web.get(STREAM, self._describe),
            web.put(STREAM, self._make),
            web.delete(STREAM, self._remove),
            web.post(f"{STREAM}/rows", self._post),
        ]

    async def _list(self, request: web.Request) -> web.Response:
        return as_json((await self._read(self._cluster.status)).streams)

    def _description(self, name: str) -> dict[str, Any]:
        (page, facts), stream = fetch(self._cluster, name), stream_in(self._cluster.status(), name)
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
            status = self._cluster.status()
            existed = any(stream.name == name for stream in status.streams)
            notices += ["the coordinator has no --state folder, so the stream ends with it"] * (not status.durable)
            notices += self._catalogue.open(self._cluster, name, body)
            return existed, self._description(name)

        (existed, description), notices = await self._written(request, limits.SETTINGS, make)
        return as_json(description | {"notices": notices}, 200 if existed else 201)

    async def _remove(self, request: web.Request) -> web.Response:
        """It does not wait for the stream's writer, which may be stuck on a model that never returns."""
        name = request.match_info["name"]
        try:
            await self._read(self._cluster.remove, name if len(name) <= LONGEST_TEXT else "")
        except InputError:
            raise NoSuchStream(f"there is no stream {name!r:.200}") from None
        return web.Response(status=204)

    async def _post(self, request: web.Request) -> web.StreamResponse:
        query = dict(request.query)
        first, csv = row_number(query.pop("first", None)), wants_csv(request, query.pop("format", None))
        (first, kind, pieces), notices = await self._written(
            request, limits.BODY, lambda inlet, body, notices: ingest.post(inlet, body, first, query, csv, notices)
        )
        headers = {"Islandpf-Notice": for_a_header("; ".join(notices))} if notices else {}
        return await send(request, kind, each(pieces), headers | {"Islandpf-First": str(first)})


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
