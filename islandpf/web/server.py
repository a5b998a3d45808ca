"""The process of `islandpf web`."""

import asyncio
import contextlib
import functools
import gzip
import importlib.util
import logging
import signal
import socket
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from aiohttp import web

from islandpf import machine
from islandpf.client.cluster import Cluster
from islandpf.errors import ClusterError, Error, InputError
from islandpf.models.model import Model
from islandpf.protocol.addresses import Address
from islandpf.web import guard, limits, metrics, monitor, openapi
from islandpf.web.answers import Handler, as_json, errors_as_json, send
from islandpf.web.catalogue import Catalogue
from islandpf.web.connections import Connections
from islandpf.web.ingest import Notices
from islandpf.web.results import Results
from islandpf.web.streams import Streams

log = logging.getLogger("islandpf")

_PAGE = Path(__file__).with_name("page")
_READERS = 8


@functools.cache
def _plotly() -> bytes:
    """Packed. It is the copy in the installed package."""
    spec = importlib.util.find_spec("plotly")
    if spec is None or spec.origin is None:
        raise InputError("the page needs plotly; install islandpf with the extra [web]")
    return gzip.compress((Path(spec.origin).parent / "package_data" / "plotly.min.js").read_bytes(), 3)


def _file(path: Path) -> Handler:
    kind = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}[path.suffix]

    async def answer(request: web.Request) -> web.Response:
        return web.Response(body=path.read_bytes(), content_type=kind, charset="utf-8")

    return answer


class Server:
    def __init__(self, cluster: Cluster, models: Sequence[type[Model]], gate: guard.Guard) -> None:
        loop, self._cluster, self._catalogue = asyncio.get_running_loop(), cluster, Catalogue(models)
        pools = [ThreadPoolExecutor(count, "islandpf-web") for count in (_READERS, limits.WRITES)]
        self._read, write = (functools.partial(loop.run_in_executor, pool) for pool in pools)
        self._monitor = monitor.Monitor(cluster, self._read)
        self._metrics, self._connections = metrics.Metrics(), Connections()
        log.addFilter(notices := Notices())
        self._app = web.Application(
            middlewares=[self._connections.note, self._metrics.count, errors_as_json, gate.check]
        )
        self._app.on_response_prepare.append(self._add_headers)
        self._app.add_routes(
            [
                web.get("/", _file(_PAGE / "index.html")),
                *(web.get(f"/page/{path.name}", _file(path)) for path in _PAGE.iterdir() if path.suffix != ".html"),
                *(web.get("/page/plotly.min.js", self._chart_library), web.get("/openapi.json", self._openapi)),
                *(web.get("/healthz", self._health), web.get("/metrics", self._scrape)),
                *(web.get("/models", self._models), web.get("/events", self._events, allow_head=False)),
                *Streams(cluster, self._catalogue, notices, self._read, write).routes(),
                *Results(cluster, self._monitor, self._read).routes(),
            ]
        )

    async def _add_headers(self, request: web.Request, response: web.StreamResponse) -> None:
        for name, value in guard.HEADERS.items():
            response.headers.setdefault(name, value)

    async def _chart_library(self, request: web.Request) -> web.Response:
        packed, headers = _plotly(), {"Cache-Control": "max-age=3600", "Vary": "Accept-Encoding"}
        if "gzip" in request.headers.get("Accept-Encoding", ""):
            return web.Response(
                body=packed, content_type="text/javascript", headers=headers | {"Content-Encoding": "gzip"}
            )
        return web.Response(
            body=await self._read(gzip.decompress, packed), content_type="text/javascript", headers=headers
        )

    async def _openapi(self, request: web.Request) -> web.Response:
        return as_json(openapi.document())

    async def _health(self, request: web.Request) -> web.Response:
        if not await self._monitor.is_answered():
            raise ClusterError("the coordinator does not answer; start it, or check --to and --key")
        return as_json({"status": "ok"})

    async def _scrape(self, request: web.Request) -> web.Response:
        status = None
        with contextlib.suppress(Error):
            status = await self._read(self._cluster.status) if await self._monitor.is_answered() else None
        return web.Response(body=await self._read(self._metrics.text, status), headers={"Content-Type": metrics.KIND})

    async def _models(self, request: web.Request) -> web.Response:
        return as_json(self._catalogue.listing())

    async def _events(self, request: web.Request) -> web.StreamResponse:
        return await send(request, "text/event-stream", self._monitor.events())

    async def run(self, listener: socket.socket) -> None:
        runner = web.AppRunner(self._app, handle_signals=False, access_log=None, keepalive_timeout=limits.SILENCE)
        await runner.setup()
        assert runner.server is not None
        accept = functools.partial(self._connections.accept, runner.server)
        await asyncio.get_running_loop().create_server(accept, sock=listener, backlog=limits.CONNECTIONS)
        while True:
            await asyncio.gather(self._monitor.look(), asyncio.sleep(monitor.INTERVAL))
            self._connections.review()


def serve(
    cluster: Cluster,
    bind: Address,
    models: Sequence[type[Model]],
    token: str | None,
    insecure: bool,
    hosts: Sequence[str],
) -> None:
    """Returns at SIGINT or SIGTERM, with requests perhaps still under way in other threads."""
    if token is not None and not (token and token.isascii() and token.isprintable() and " " not in token):
        raise InputError("a token is printable ASCII without spaces; make one with `openssl rand -hex 16`")
    if not (bind.is_loopback or token or insecure):
        raise InputError(
            f"{bind.host} can be reached from other machines; give a --token, or --insecure to let anybody in"
        )
    try:
        listener = socket.create_server(bind.resolved())
    except OSError as fault:
        raise Error(f"cannot listen on {bind.host}:{bind.port} ({fault.strerror}); choose another --bind") from None
    machine.open_files()
    _plotly()
    logging.getLogger("aiohttp").setLevel(logging.CRITICAL)  # It logs a traceback for each malformed request.
    own = [bind.host, *hosts, *[socket.gethostname()] * (not bind.is_loopback)]
    loop = asyncio.new_event_loop()

    async def main() -> None:
        await Server(cluster, models, guard.Guard(token, own, public=not bind.is_loopback)).run(listener)

    running = loop.create_task(main())
    for ending in signal.SIGINT, signal.SIGTERM:
        signal.signal(ending, lambda *_: loop.call_soon_threadsafe(running.cancel))
    log.info("serving http://%s:%d for %s", bind.host, listener.getsockname()[1], cluster.address)
    with contextlib.suppress(asyncio.CancelledError):
        loop.run_until_complete(running)
