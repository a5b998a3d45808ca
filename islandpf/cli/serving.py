"""The commands of a cluster."""

import contextlib
import logging
import os
import signal
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from islandpf import defaults
from islandpf.cli.shared_options import ClusterOptions, KeyFile, Out, Threads
from islandpf.errors import InputError

log = logging.getLogger("islandpf")

Insecure = Annotated[bool, Option("--insecure", help="Listen beyond loopback without a key.")]
Lifeline = Annotated[bool, Option("--lifeline", hidden=True, help="End when standard input does.")]
Stream = Annotated[str, Argument(help="The stream's name.")]


def _hold_lifeline() -> None:
    """On Windows, loading NumPy's libraries looks at standard input, and waits for any read of it that is under way."""
    lifeline, nothing = os.dup(0), os.open(os.devnull, os.O_RDONLY)
    os.dup2(nothing, 0)
    os.close(nothing)

    def watch() -> None:
        while os.read(lifeline, 1024):
            pass
        os.kill(os.getpid(), signal.SIGTERM)
        threading.Event().wait(10)  # In case a model never returns.
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextlib.contextmanager
def _ending_within(seconds: float) -> Iterator[None]:
    """After the block. Python would wait for a thread that is stuck in a model."""
    status = 1
    try:
        yield
        status = 0
    finally:
        timer = threading.Timer(seconds, os._exit, [status])
        timer.daemon = True
        timer.start()


def coordinator(
    bind: Annotated[str, Option(metavar="ADDRESS", help="Where to listen.")] = defaults.ADDRESS,
    state: Annotated[Path | None, Option(metavar="DIR", help="Keep streams here, to survive a restart.")] = None,
    key: KeyFile = None,
    insecure: Insecure = False,
    timeout: Annotated[
        float, Option(metavar="SECONDS", help="Give up a worker that is silent this long.")
    ] = defaults.TIMEOUT,
    keep: Annotated[
        int | None, Option(metavar="ROWS", min=1, help="For each stream that has no --keep of its own. [default: all]")
    ] = None,
    lifeline: Lifeline = False,
) -> None:
    """Keep streams, and run them on the workers that join."""
    with contextlib.suppress(KeyboardInterrupt):
        if lifeline:
            _hold_lifeline()
        from islandpf.coordinator.service import Coordinator
        from islandpf.protocol.addresses import Address
        from islandpf.protocol.keys import Key
        from islandpf.protocol.network import Network

        with Network(Key.read(key) if key else None, insecure) as network:
            service = Coordinator(network, Address.parse(bind), state, timeout, keep or 0)
            log.info("listening on %s%s", service.address, " with a key" * bool(key))
            service.serve()


def worker(
    address: Annotated[str, Argument(envvar="ISLANDPF_TO", help="The coordinator.")] = defaults.ADDRESS,
    threads: Threads = None,
    key: KeyFile = None,
    models: Annotated[list[Path] | None, Option(metavar="FILE", help="Models that cannot be traced.")] = None,
    host: Annotated[str | None, Option("--host", metavar="NAME", help="Where other workers reach this one.")] = None,
    port: Annotated[int, Option(metavar="N", min=0, max=65535, help="For other workers; 0 is any.")] = 0,
    memory: Annotated[
        float | None, Option(metavar="GB", min=0, max=1e9, help="For particles. [default: what is free]")
    ] = None,
    insecure: Insecure = False,
    lifeline: Lifeline = False,
) -> None:
    """Hold islands for a coordinator."""
    with contextlib.suppress(KeyboardInterrupt):
        if lifeline:
            _hold_lifeline()
        from islandpf.models.loading import classes_in
        from islandpf.protocol.addresses import Address
        from islandpf.protocol.keys import Key
        from islandpf.protocol.network import Network
        from islandpf.worker.service import Worker
        from islandpf.worker.turns import GRACE

        known = [kind for file in models or () for kind in classes_in(file).values()]
        with Network(Key.read(key) if key else None, insecure) as network:
            room = None if memory is None else int(memory * 1e9)
            service = Worker(network, Address.parse(address), threads, known, host, port, room)
            with _ending_within(GRACE), contextlib.suppress(KeyboardInterrupt):
                service.serve()


def web(
    where: ClusterOptions,
    bind: Annotated[str, Option(metavar="HOST:PORT", help="Where to listen.")] = defaults.WEB_ADDRESS,
    models: Annotated[list[Path] | None, Option(metavar="FILE", help="Offer these beside the built-in models.")] = None,
    token: Annotated[
        str | None, Option("--token", metavar="SECRET", envvar="ISLANDPF_TOKEN", help="That every request must bear.")
    ] = None,
    insecure: Annotated[bool, Option("--insecure", help="Listen beyond loopback without a token.")] = False,
    allow_host: Annotated[list[str] | None, Option(metavar="NAME", help="A further name of this server.")] = None,
    lifeline: Lifeline = False,
) -> None:
    """Take rows over HTTP, and show the cluster on a page."""
    if lifeline:
        _hold_lifeline()
    try:
        from islandpf.web import limits, server
    except ImportError as fault:
        raise InputError(f"web needs {fault.name}; install islandpf with the extra [web]") from None
    from islandpf.models.loading import classes_in
    from islandpf.protocol.addresses import Address

    known, place = [kind for file in models or () for kind in classes_in(file).values()], bind.removeprefix("http://")
    address = Address.parse(
        place if ":" in place else f"{place.rstrip('/')}:{Address.parse(defaults.WEB_ADDRESS).port}"
    )
    server.serve(where.connect(limits.PATIENCE), address, known, token, insecure, allow_host or ())
    os._exit(0)  # Threads may be waiting for the coordinator. What they sent is safe, and their clients will retry.


def status(where: ClusterOptions, as_json: Annotated[bool, Option("--json", help="For programs.")] = False) -> None:
    """Show a cluster's workers and streams."""
    import msgspec

    from islandpf.cli import display
    from islandpf.machine import in_units

    with where.connect() as cluster:
        found = cluster.status()
    if as_json:
        facts = {name: getattr(found, name) for name in ("public", "durable", "workers", "streams")}
        print(msgspec.json.format(msgspec.json.encode(facts)).decode())
        return
    display.table(
        ["worker", "address", "threads", "memory", "speed", "islands"],
        ([w.name, w.address, w.threads, in_units(w.memory), f"{w.speed:.2f}", w.islands] for w in found.workers),
    )
    print()
    display.table(
        ["stream", "state", "model", "method", "particles", "islands", "rows", "rows/s", "loglik", "traffic"],
        (
            [
                *(s.name, s.state, s.model, s.method, s.particles, s.islands, f"{s.steps:,}/{s.accepted:,}"),
                *(f"{s.rate:,.1f}", s.loglik, in_units(s.traffic.wire_bytes)),
            ]
            for s in found.streams
        ),
    )


def results(
    stream: Stream,
    where: ClusterOptions,
    out: Out = None,
    set_aside: Annotated[bool, Option("--set-aside", help="The observations set aside after a failure.")] = False,
) -> None:
    """Write a stream's rows again."""
    import itertools

    from islandpf.cli import display
    from islandpf.client.result import Block

    with where.connect() as cluster:
        if set_aside:
            columns, block = cluster.set_aside(stream)
            blocks: Iterable[Block] = [block]
        else:
            pages = cluster.pages(stream)
            columns = (first := next(pages)).columns
            if first.skipped:
                log.info("the stream does not keep its first %s rows", f"{first.skipped:,}")
            blocks = map(Block.of, itertools.chain([first], pages))
        with display.rows_to(out, None, ["time", *columns]) as writer:
            for block in blocks:
                writer.write(block.times if len(block.rows) else [], block.rows)


def remove(stream: Stream, where: ClusterOptions) -> None:
    """Delete a stream with its observations and results."""
    with where.connect() as cluster:
        cluster.remove(stream)


def keygen(
    file: Annotated[Path, Argument(help="Where to write the key.")],
    if_missing: Annotated[bool, Option("--if-missing", help="Keep a key that is there already.")] = False,
) -> None:
    """Make a cluster key, readable by its owner alone."""
    from islandpf.protocol.keys import Key

    if if_missing and file.exists():
        Key.read(file)
    else:
        Key.generate().write(file)
        log.info("wrote %s; give it to every process of the cluster with --key", file)
