"""The routes that read a stream's results: whole, as they come, or as a chart."""

import contextlib
from collections.abc import AsyncIterator, Mapping

from aiohttp import web

from islandpf.client.cluster import Cluster
from islandpf.client.inlet import NoSuchStream, fetch
from islandpf.client.result import Block
from islandpf.errors import ClusterError, InputError, unknown
from islandpf.protocol import messages as m
from islandpf.web.answers import Rows, send
from islandpf.web.monitor import InThread, Monitor, stream_in

STREAM = "/streams/{name:[^/]+}"


class Results:
    def __init__(self, cluster: Cluster, monitor: Monitor, read: InThread) -> None:
        self._cluster, self._monitor, self._read = cluster, monitor, read

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get(f"{STREAM}/rows", self._rows, allow_head=False),
            web.get(f"{STREAM}/events", self._events, allow_head=False),
            web.get(f"{STREAM}/chart", self._chart),
        ]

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
        first, csv = row_number(request.query.get("first")) or 0, wants_csv(request, request.query.get("format"))
        page, headers = await self._opening_page(request, first)
        rows, name, end = Rows(page.columns, csv), request.match_info["name"], page.totals.run.steps

        async def pieces(page: m.Fetched, row: int) -> AsyncIterator[bytes]:
            while True:
                yield await self._read(rows.piece, Block.of(page))
                if (row := row + len(page.rows)) >= end or not len(page.rows):
                    break
                if (page := await self._next_page(name, page, row)).skipped:
                    raise ClusterError("rows have gone meanwhile")
            yield rows.end()

        return await send(request, rows.kind, pieces(page, first + page.skipped), headers)

    async def _events(self, request: web.Request) -> web.StreamResponse:
        """A row's id is its number, so that a browser goes on where it was."""
        last, name = row_number(request.headers.get("Last-Event-ID")), request.match_info["name"]
        first = row_number(request.query.get("first")) or 0 if last is None else last + 1
        page, headers = await self._opening_page(request, first)
        rows = Rows(page.columns, csv=False)

        def events(page: m.Fetched, row: int) -> bytes:
            lines = rows.lines(Block.of(page)).splitlines()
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


def row_number(text: str | None) -> int | None:
    if text is not None and not (text.isascii() and text.isdecimal() and len(text) < 18):
        raise InputError(f"a row's number is a whole number from 0 up, not {text!r:.40}")
    return None if text is None else int(text)


def wants_csv(request: web.Request, form: str | None) -> bool:
    if form not in (None, "csv", "json"):
        raise unknown("format", form, ["csv", "json"])
    return form == "csv" or (form is None and request.headers.get("Accept", "").startswith("text/csv"))
