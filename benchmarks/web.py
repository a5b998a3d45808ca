"""Ingest over HTTP, beside `submit`; and what open pages cost."""

import asyncio
import contextlib
import functools
import http.client
import io
import itertools
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import aiohttp
import numpy as np

import islandpf as ipf
from benchmarks.harness import in_turns, median, running, table
from islandpf import cli
from islandpf.client.launch import free_address

PAGES, BATCH = 100, 1000


def _ask(place, method, path, body=None):
    with contextlib.closing(http.client.HTTPConnection(place)) as connection:
        connection.request(method, path, body)
        answer = connection.getresponse()
        text = answer.read().decode()
    assert answer.status < 300, text
    return text


@contextlib.contextmanager
def _serving():
    """A durable cluster of two workers, and `web` before it."""
    address, place = free_address("127.0.0.1"), free_address("127.0.0.1").removeprefix("tcp://")
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        commands = [("coordinator", "--bind", address, "--state", folder), *[("worker", address, "--threads", 1)] * 2]
        for command in [*commands, ("web", "--to", address, "--bind", place)]:
            stack.enter_context(running(*command))
        cluster = stack.enter_context(ipf.Cluster(address))
        time.sleep(5)
        ipf.run("local-level", [1000.0], particles=1000, cluster=cluster, min_workers=2)
        yield cluster, place, Path(folder)


async def _page(session):
    """The requests of a page that shows each stream's chart. Drawing is the work of the viewer's own machine."""
    asked = 0.0
    async with session.get("/events") as events:
        async for line in events.content:
            if line.startswith(b"data: ") and time.monotonic() - asked > 0.9:
                for stream in json.loads(line[6:])["status"]["streams"]:
                    asked = time.monotonic()
                    async with session.get(f"/streams/{stream['name']}/chart") as chart:
                        await chart.read()


async def _pages(place):
    async with aiohttp.ClientSession(f"http://{place}", connector=aiohttp.TCPConnector(limit=0)) as session:
        print(flush=True)
        await asyncio.gather(*(_page(session) for _ in range(PAGES)))


@contextlib.contextmanager
def _watched(place):
    with subprocess.Popen([sys.executable, "-m", __name__, place], stdout=subprocess.PIPE) as pages:
        pages.stdout.readline()
        time.sleep(1)
        yield
        assert pages.poll() is None
        pages.kill()


def run():
    """The command `submit` is called in this process, so that its start-up does not count against it."""
    lines, rows = [f"{y!r}\n" for y in ipf.simulate("volatility", 100_000, seed=1)["y"].tolist()], []

    def submit(particles, count, seed):
        (data := folder / "in.csv").write_text("".join(lines[:count]))
        job = data, "--model", "volatility", "--particles", particles, "--seed", seed, "--out", folder / "out.csv"
        started = time.perf_counter()
        with contextlib.redirect_stderr(io.StringIO()):
            cli.execute(["submit", *map(str, job), "--to", cluster.address, "--stream", "s"])
        return done(started, (folder / "out.csv").read_text())

    def post(particles, count, watch, seed):
        with watch(place):
            started = time.perf_counter()
            _ask(place, "PUT", "/streams/s", json.dumps({"model": "volatility", "particles": particles, "seed": seed}))
            for first in range(0, count, BATCH):
                body = "".join(lines[first : first + BATCH])
                text = _ask(place, "POST", f"/streams/s/rows?first={first}&format=csv", body)
            return done(started, text)

    def done(started, text):
        answer = {"seconds": time.perf_counter() - started, "last": text.splitlines()[-1]}
        cluster.remove("s")
        return answer

    with _serving() as (cluster, place, folder):
        for size in (100_000, 10_000), (1000, 100_000):
            ways = [functools.partial(post, *size, watch) for watch in (contextlib.nullcontext, _watched)]
            answers = list(in_turns(dict(enumerate([functools.partial(submit, *size), *ways]))).values())
            assert len({tuple(answer["last"] for answer in own) for own in answers}) == 1
            shares = (
                np.median([a["seconds"] / b["seconds"] for a, b in zip(*pair, strict=True)])
                for pair in itertools.pairwise(answers)
            )
            rates = [f"{size[1] / median(own):,.0f}" for own in answers]
            rows.append([f"{size[0]:,}", *rates, *(f"{share:.0%}" for share in shares)])
        header = ["particles", "rows a second: `submit`", "HTTP", f"with {PAGES} pages"]
        table([*header, "HTTP beside `submit`", "with pages beside none"], rows)

        _ask(place, "PUT", "/streams/long", '{"model": "local-level", "method": "kalman"}')
        for _ in range(10):
            _ask(place, "POST", "/streams/long/rows?format=csv", "".join(lines))
        time.sleep(1)
        started = time.perf_counter()
        chart = _ask(place, "GET", "/streams/long/chart")
        milliseconds = 1e3 * (time.perf_counter() - started)
        table(
            ["rows", "ms for the chart", "kB"], [[json.loads(chart)["steps"], round(milliseconds), len(chart) // 1000]]
        )


if __name__ == "__main__":
    asyncio.run(_pages(sys.argv[1]))
