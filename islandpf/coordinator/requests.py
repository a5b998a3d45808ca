"""The coordinator's answers to clients."""

import contextlib
import logging
import sqlite3
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import msgspec

from islandpf.coordinator.checkpoints import Checkpoints, remove_files
from islandpf.coordinator.journal import Entry, Journal
from islandpf.coordinator.stream import Stream
from islandpf.coordinator.table_store import TableStore
from islandpf.coordinator.workers import WorkerRegistry
from islandpf.errors import ClusterError, Conflict, InputError, unknown
from islandpf.filters.loop import Run
from islandpf.protocol import messages as m
from islandpf.protocol.job import Job
from islandpf.version import __version__

log = logging.getLogger("islandpf")

MAX_STREAMS = 256
PARKED_AFTER, REMOVED_AFTER = 900.0, 86_400.0
"""Seconds without a word from its client, after which a stream frees its workers, and a temporary one goes.

The second is for clients that are no longer connected. One that reconnected while idle looks like that too.
"""

_GATHER = 0.05  # Results are held back this long while more are coming, to save messages.
_HOLD = 1.0  # A Sync is answered by then in any case, which shows the client that we are alive.

_TAKEN_OVER = "another client has taken over stream {!r}; give each its own --stream"
_UNREADABLE = (
    "stream {!r} cannot be read: it is damaged, or from a later release; upgrade islandpf, or free its name with "
    "`islandpf remove`"
)
_UPGRADED = (
    "stream {!r} was stored by islandpf {}, and goes on in {} with its model and settings as they were stored. Its "
    "rows stay as they are; new ones take other random draws"
)


@dataclass
class _Client:
    """The writer of a stream, and the Sync that it is waiting on."""

    identity: bytes
    seen: float
    sync: m.Sync | None = None
    notice: str = ""
    anchor: str = ""


@contextlib.contextmanager
def _surviving_disk_faults() -> Iterator[None]:
    """A fault of the disk must not stop the other streams. The client hears of it when its next rows are refused."""
    try:
        yield
    except (ClusterError, OSError, sqlite3.Error) as fault:
        log.debug("%s", fault)


class ClientRequests:
    """`reply` sends an answer to a client, and says whether the client is still connected.

    `keep` is for the streams that have none of their own.
    """

    def __init__(
        self, folder: Path | None, keep: int, workers: WorkerRegistry, reply: Callable[[bytes, m.Answer], bool]
    ) -> None:
        self._folder, self._keep, self._workers, self._reply = folder, keep, workers, reply
        self._journal = Journal(folder)
        self.tables = TableStore(self._journal, workers)
        self.streams: dict[str, Stream] = {}
        self._clients: dict[str, _Client] = {}
        self._unreadable: dict[str, int] = {}
        """The numbers of the streams that could not be taken up. They stay as they are until they are removed."""
        for number, name in self._journal.names().items():
            try:
                self._add(self._journal.entry(number))
                self._clients[name] = _Client(b"?", time.monotonic())
            except Exception as fault:  # Whatever is wrong with one stream, the others go on.
                self._unreadable[name] = number
                log.warning("%s (%s: %s)", _UNREADABLE.format(name), type(fault).__name__, fault)

    def _add(self, entry: Entry) -> Stream:
        checkpoints = Checkpoints(self._folder, entry.id, entry.job)
        stream = Stream(entry, self._journal, checkpoints, self._workers, self.tables)
        self.streams[entry.name], stream.rows.keep = stream, entry.keep or self._keep
        return stream

    def _find(self, name: str, writer: int | None = None) -> Stream:
        if name not in self.streams:
            if writer is not None:
                raise ClusterError(
                    f"stream {name!r} is gone: it was removed, or the coordinator restarted without --state; "
                    "submit it again from the start"
                )
            raise unknown("stream", name, self.streams)
        if writer not in (None, self.streams[name].entry.writer):
            raise ClusterError(_TAKEN_OVER.format(name))
        return self.streams[name]

    def serve(self, identity: bytes, request: m.OnStream) -> m.Answer | None:
        """The answer, unless it is to come later."""
        if request.stream in self._unreadable:
            if not isinstance(request, m.Remove):
                raise ClusterError(_UNREADABLE.format(request.stream))
            self._journal.remove(self._unreadable[request.stream])
            remove_files(self._folder, self._unreadable.pop(request.stream))
            return m.Agreed()
        match request:
            case m.Open():
                return self._open(identity, request)
            case m.Sync():
                self._sync(identity, request)
                return None
            case m.Fetch():
                return _fetched(self._find(request.stream), request)
            case m.Upload():
                stream = self._find(request.stream, request.writer)
                begins = 0 < stream.entry.origin.count == stream.rows.done
                return m.Uploaded(
                    size=stream.checkpoints.receive(stream.rows.done, request) if begins else request.size
                )
            case m.Download():
                stream = self._find(request.stream)
                with stream.checkpoints.latest(stream.rows.done) as checkpoint:
                    return m.Downloaded(data=checkpoint.excerpt(request.start, m.EXCERPT) if checkpoint else b"")
            case m.Remove():
                self._remove(self._find(request.stream))
            case m.Close() if request.stream in self.streams:
                self._close(self._find(request.stream, request.writer))
        return m.Agreed()

    def _open(self, identity: bytes, request: m.Open) -> m.Opened | m.Lacking:
        job = request.job.checked()
        stream = self._find(request.stream) if "model" in request.left_open else self.streams.get(request.stream)
        if stream is None:
            if len(self.streams) >= MAX_STREAMS:
                self._remove_abandoned(PARKED_AFTER)
            if len(self.streams) >= MAX_STREAMS:
                raise ClusterError(f"a coordinator keeps {MAX_STREAMS} streams; free one with `islandpf remove`")
            Run(job.signature, job.settings)  # A job that cannot be run must not reach the journal.
            if request.origin is not None:
                request.origin.check(job)
            if not self.tables.admit(job, request.tables):
                return m.Lacking()
            stream = self._add(self._journal.create(request, job, self.tables.of(job)))
            stream.checkpoints.remove()  # Of a stream with this number in a journal that has been deleted.
            notice = stream.reopen(request.min_workers)
            if shortage := stream.shortage():
                self._remove(stream)
                raise shortage
        else:
            notice = self._take_over(stream, job, request)
        self._clients[request.stream] = _Client(identity, time.monotonic(), anchor=request.anchor)
        stream.proceed()
        return m.Opened(
            job=stream.job,
            columns=stream.columns,
            clock=stream.rows.clock,
            notice=notice,
            workers=max(len(self._workers), request.min_workers),
            totals=stream.rows.totals,
            traced_by=stream.entry.traced_by,
            release=__version__,
            last=stream.rows.last(),
        )

    def _take_over(self, stream: Stream, job: Job, request: m.Open) -> str:
        """Give a stream to a new writer, and return what that should know.

        Another release may trace the model differently. The first graph from it is taken on trust, with a notice, and
        its later ones must be that one.
        """
        entry, left_open = stream.entry, {*request.left_open, *["seed"] * request.any_seed}
        trusted = self._journal.retracing(entry.id, request.release)
        retraced = (
            request.release != entry.traced_by and trusted in (None, job.model_digest) and "model" not in left_open
        )
        if differences := stream.job.checked().differences(job, left_open, retraced):
            raise Conflict(
                f"stream {entry.name!r} exists with other settings ({'; '.join(differences)}); "
                "use those, or another name"
            )
        if (origin := request.origin) and not stream.rows.stands_at(origin):
            raise InputError(
                f"stream {entry.name!r} exists with {stream.rows.accepted:,} rows, which are not the saved filter's "
                f"{origin.clock.count:,}; go on without that file, or under another name"
            )
        if retraced and trusted is None:
            self._journal.note_retracing(entry.id, request.release, job.model_digest)
        keep = request.keep or entry.keep
        if keep != entry.keep:  # The writer may be about to resume from the first row.
            stream.rows.expect_reader(0)
        columns = entry.conventions.columns or request.conventions.columns
        conventions = msgspec.structs.replace(entry.conventions, columns=columns)
        taken = entry._replace(writer=request.writer, written_by=__version__, keep=keep, conventions=conventions)
        self._journal.hand_over(taken)
        if request.writer != entry.writer:
            self._dismiss(entry.name, _TAKEN_OVER.format(entry.name))
        stream.entry = taken
        stream.rows.keep = keep or self._keep
        is_news = entry.written_by != __version__ or (trusted is None and not job.has_model_of(stream.job))
        notices = (
            _UPGRADED.format(entry.name, entry.traced_by, __version__) * is_news,
            stream.reopen(None if "min_workers" in left_open else request.min_workers),
        )
        return "; ".join(filter(None, notices))

    def _sync(self, identity: bytes, sync: m.Sync) -> None:
        stream = self._find(sync.stream, sync.writer)
        stream.rows.check_stored(sync.wanted)
        if sync.errand is not None:
            stream.steps_of(sync.errand)
        if stream.failure is None:
            stream.rows.accept(sync)
        stream.request(sync.errand)
        before = self._clients.get(sync.stream)
        self._clients[sync.stream] = _Client(
            identity, time.monotonic(), sync, before.notice if before else "", sync.anchor
        )
        stream.proceed()
        self.update(stream)

    def update(self, stream: Stream) -> None:
        """Answer the stream's waiting client, if there is enough to tell."""
        client, stored = self._clients.get(stream.entry.name), stream.rows
        if client is None or client.sync is None:
            return
        sync, waited = client.sync, time.monotonic() - client.seen
        news = stored.done > sync.wanted and waited > _GATHER
        if not stream.busy or news or stream.failure or stream.notice != client.notice or waited > _HOLD:
            rows = stored.results(sync.wanted)
            progress = m.Progress(
                request=sync.request,
                accepted=stored.accepted,
                rows=rows,
                totals=stored.totals,
                outcome=stream.outcome,
                notice=stream.notice,
                share_done=stream.under_way.progress if stream.under_way else 0.0,
                failure=stream.failure if sync.wanted + len(rows) >= stored.done else None,
            )
            client.sync, client.notice = None, stream.notice
            self._reply(client.identity, progress)

    def _close(self, stream: Stream) -> None:
        if stream.entry.temporary:
            self._remove(stream)
        else:
            self._clients.pop(stream.entry.name, None)
            stream.park()

    def _remove(self, stream: Stream) -> None:
        self._journal.remove(stream.entry.id)
        stream.halt()
        stream.checkpoints.remove()
        del self.streams[stream.entry.name]
        self._dismiss(stream.entry.name, f"stream {stream.entry.name!r} was removed; submit it again from the start")

    def _dismiss(self, name: str, reason: str) -> None:
        """Forget a stream's client, and tell it why if it is waiting."""
        client = self._clients.pop(name, None)
        if client is not None and client.sync is not None:
            self._reply(client.identity, m.Refused(request=client.sync.request, failure=m.Failure("cluster", reason)))

    def _remove_abandoned(self, seconds: float) -> None:
        for name, client in list(self._clients.items()):
            if self.streams[name].entry.temporary and time.monotonic() - client.seen > seconds:
                if self._reply(client.anchor.encode() or client.identity, m.Working()):
                    client.seen = time.monotonic()
                else:
                    self._remove(self.streams[name])

    def review(self) -> None:
        """Write results, answer those who have waited long enough, and put away what has been left alone."""
        with _surviving_disk_faults():
            self._remove_abandoned(REMOVED_AFTER)
        for name, stream in self.streams.items():
            with _surviving_disk_faults():
                self.update(stream)
                stream.rows.flush()
                stream.rows.forget(needed_from=stream.checkpoints.fallback)
                if (
                    stream.deployment
                    and name in self._clients
                    and time.monotonic() - self._clients[name].seen > PARKED_AFTER
                ):
                    stream.park()

    def status(self, public: bool) -> m.Status:
        held = [stream.deployment.placement for stream in self.streams.values() if stream.deployment]
        workers = tuple(
            m.WorkerStatus(
                *(w.hello.name, w.hello.address, w.threads, w.memory, w.speed),
                islands=sum(placement.get(w, 0) for placement in held),
                rate=w.rate,
                particles_received=w.particles_received,
                bytes_sent=w.bytes_sent,
            )
            for w in self._workers
        )
        streams = tuple(_status_of(stream) for stream in self.streams.values())
        return m.Status(public=public, durable=self._folder is not None, workers=workers, streams=streams)

    def close(self) -> None:
        try:
            for stream in self.streams.values():
                stream.rows.flush()
        finally:
            self._journal.close()


def _fetched(stream: Stream, request: m.Fetch) -> m.Fetched:
    stored = stream.rows
    skipped = max(stored.first_kept - request.first, 0) * request.skip
    if request.set_aside:
        step_table, labels, rows = stored.set_aside()
    elif request.stride:
        skipped += -skipped % request.stride
        step_table, labels, rows = stored.thinned(request.first + skipped, request.stride)
    else:
        step_table, labels, rows = stored.page(request.first + skipped)
    job, columns, totals, entry = stream.job, stream.columns, stored.totals, stream.entry
    facts = m.StreamFacts(entry.id, entry.writer, stored.accepted, entry.conventions, stored.last())
    return m.Fetched(
        job=job,
        columns=columns,
        givens=step_table,
        labels=labels,
        rows=rows,
        totals=totals,
        skipped=skipped,
        facts=facts,
    )


def _status_of(stream: Stream) -> m.StreamStatus:
    stored, settings, totals = stream.rows, stream.job.settings, stream.rows.totals
    behind = stored.done < stored.accepted
    state = "failed" if stream.failure else "idle" if not behind else "running" if stream.deployment else "waiting"
    placement = stream.deployment.placement if stream.deployment else {}
    return m.StreamStatus(
        name=stream.entry.name,
        state=state,
        model=stream.job.title,
        method=settings.method,
        compiled=stream.job.compiled,
        particles=settings.particles,
        islands=settings.islands,
        placement={worker.hello.name: count for worker, count in placement.items()},
        accepted=stored.accepted,
        steps=stored.done,
        rate=stored.done / totals.seconds if totals.seconds else 0.0,
        loglik=totals.run.loglik,
        traffic=totals.traffic,
        keep=stored.keep,
        seed=settings.seed,
        loglik_se=totals.run.loglik_se,
        seconds=totals.seconds,
        warnings=tuple(totals.run.warnings),
        notice=stream.failure.message if stream.failure else stream.notice,
        recoveries=stream.recoveries,
        checkpoints=stream.saves,
        checkpoint_seconds=totals.upkeep_seconds,
    )
