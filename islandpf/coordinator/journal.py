"""The record of every stream's job, tables, observations and results, in SQLite."""

import contextlib
import sqlite3
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from islandpf.arrays import Floats
from islandpf.compiler.tables import Tables
from islandpf.errors import ClusterError
from islandpf.filters.centre import RunTotals
from islandpf.filters.clock import Clock
from islandpf.protocol.job import Job
from islandpf.protocol.messages import Conventions, Open, Origin
from islandpf.protocol.traffic import Totals, Wire
from islandpf.version import __version__

# What takes each version to the next. Jobs, totals, origins and conventions are msgpack; `given`, `result` and
# `numbers` are little-endian doubles.
_MIGRATIONS = (
    """
CREATE TABLE streams (
    id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT NOT NULL UNIQUE, job BLOB NOT NULL,
    temporary INTEGER NOT NULL, writer INTEGER NOT NULL, totals BLOB NOT NULL
);
CREATE TABLE rows (
    stream INTEGER NOT NULL REFERENCES streams ON DELETE CASCADE, step INTEGER NOT NULL,
    label TEXT NOT NULL, given BLOB NOT NULL, result BLOB, PRIMARY KEY (stream, step)
) WITHOUT ROWID;
CREATE TABLE set_aside (
    stream INTEGER NOT NULL REFERENCES streams ON DELETE CASCADE, step INTEGER NOT NULL,
    label TEXT NOT NULL, given BLOB NOT NULL
);
""",
    """
CREATE TABLE tables (digest TEXT PRIMARY KEY, numbers BLOB NOT NULL);
CREATE TABLE table_uses (stream INTEGER NOT NULL REFERENCES streams ON DELETE CASCADE, digest TEXT NOT NULL);
""",
    """
ALTER TABLE streams ADD traced_by TEXT NOT NULL DEFAULT '0.1.0';
ALTER TABLE streams ADD written_by TEXT NOT NULL DEFAULT '0.1.0';
CREATE TABLE retracings (
    stream INTEGER NOT NULL REFERENCES streams ON DELETE CASCADE, release TEXT NOT NULL, digest TEXT NOT NULL
);
""",
    """
ALTER TABLE streams ADD keep INTEGER NOT NULL DEFAULT 0;
ALTER TABLE streams ADD origin BLOB;
""",
    "ALTER TABLE streams ADD conventions BLOB;",
)
FORMAT = len(_MIGRATIONS)


class Entry(NamedTuple):
    """A stream as the journal has it. Its results are those of the first `totals.run.steps` rows."""

    id: int
    name: str
    job: Job
    temporary: bool
    writer: int
    totals: Totals
    traced_by: str
    """The release of the client that began it, and so made its model's graph."""
    written_by: str
    """That of the coordinator at which it was last opened for writing."""
    keep: int
    origin: Clock
    """Before its first row. That is not row 0 if it began from a saved filter."""
    conventions: Conventions


class Journal:
    """With a folder, a change is on the disk when its method returns.

    Without one, SQLite spills to a temporary file, so that memory stays flat all the same.
    """

    def __init__(self, folder: Path | None) -> None:
        self._where = str(folder or "the temporary folder")
        try:
            if folder is not None:
                folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._db = sqlite3.connect(folder / "journal.sqlite" if folder else "", timeout=2.0)
            # The exclusive lock keeps a second coordinator out, and dies with the process.
            self._db.executescript("PRAGMA locking_mode = EXCLUSIVE; PRAGMA foreign_keys = ON;")
            (version,) = self._db.execute("PRAGMA user_version").fetchone()
            if version > FORMAT:
                raise ClusterError(f"the state in {folder} is from a later release; upgrade islandpf")
            self._make_shrinkable()
            if folder is not None:
                self._db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;")
                self._db.execute("PRAGMA journal_size_limit = 8000000")  # A large table must not leave a large log.
            changes = "".join(_MIGRATIONS[version:]) + f"PRAGMA user_version = {FORMAT};" * (version < FORMAT)
            self._db.executescript(f"BEGIN EXCLUSIVE; {changes} COMMIT;")
        except (OSError, sqlite3.Error) as fault:
            locked = "locked" in str(fault)
            mend = "another coordinator is using it" if locked else "check the folder, or choose another"
            raise ClusterError(f"cannot open the state in {self._where} ({fault}); {mend}") from None

    def _make_shrinkable(self) -> None:
        """A file of release 0.1.0 must be rewritten for that, once. Without the room, it is left as it is."""
        if self._db.execute("PRAGMA auto_vacuum").fetchone() == (0,):
            with contextlib.suppress(sqlite3.OperationalError):
                self._db.executescript("PRAGMA auto_vacuum = INCREMENTAL; VACUUM;")

    @contextlib.contextmanager
    def _writing(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._db:
                yield self._db
        except sqlite3.OperationalError as fault:
            raise ClusterError(
                f"the coordinator cannot write to {self._where} ({fault}); free some space there"
            ) from None

    def names(self) -> dict[int, str]:
        return dict(self._db.execute("SELECT id, name FROM streams ORDER BY id"))

    def entry(self, stream: int) -> Entry:
        query, decode = "SELECT * FROM streams WHERE id = ?", msgspec.msgpack.decode
        _, name, job, temporary, writer, totals, traced_by, written_by, keep, origin, conventions = self._db.execute(
            query, (stream,)
        ).fetchone()
        job, totals = decode(job, type=Job), decode(totals, type=Totals)
        origin = Clock.starting(job.settings.start_time) if origin is None else decode(origin, type=Clock)
        settled = Conventions() if conventions is None else decode(conventions, type=Conventions)
        return Entry(stream, name, job, bool(temporary), writer, totals, traced_by, written_by, keep, origin, settled)

    def create(self, request: Open, job: Job, tables: Tables) -> Entry:
        origin = request.origin or Origin(Clock.starting(job.settings.start_time), Totals(RunTotals(), Wire()))
        encode = msgspec.msgpack.encode
        values = (
            *(request.stream, encode(job), request.temporary, request.writer, encode(origin.totals)),
            *(request.release, __version__, request.keep, encode(origin.clock), encode(request.conventions)),
        )
        with self._writing() as db:
            id = db.execute("INSERT INTO streams VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", values).lastrowid
            for digest, table in tables.items():
                db.execute("INSERT INTO table_uses VALUES (?, ?)", (id, digest))
                db.execute("INSERT OR IGNORE INTO tables VALUES (?, ?)", (digest, table.astype("<f8", copy=False).data))
        assert id is not None
        return self.entry(id)

    def remove(self, stream: int) -> None:
        with self._writing() as db:
            db.execute("DELETE FROM streams WHERE id = ?", (stream,))
            db.execute("DELETE FROM tables WHERE digest NOT IN (SELECT digest FROM table_uses)")
        self._shrink()

    def _shrink(self) -> None:
        with contextlib.suppress(sqlite3.OperationalError):
            self._db.executescript("PRAGMA incremental_vacuum; PRAGMA wal_checkpoint(TRUNCATE);")

    def table(self, digest: str) -> Floats | None:
        found = self._db.execute("SELECT numbers FROM tables WHERE digest = ?", (digest,)).fetchone()
        return None if found is None else np.frombuffer(found[0], "<f8")

    def hand_over(self, entry: Entry) -> None:
        """Store what a new writer has changed."""
        changes = entry.writer, entry.written_by, entry.keep, msgspec.msgpack.encode(entry.conventions)
        with self._writing() as db:
            query = "UPDATE streams SET writer = ?, written_by = ?, keep = ?, conventions = ? WHERE id = ?"
            db.execute(query, (*changes, entry.id))

    def retracing(self, stream: int, release: str) -> str | None:
        """The digest of the stream's model as another release traces it, once a client of that has gone on with it."""
        query = "SELECT digest FROM retracings WHERE stream = ? AND release = ?"
        return next((digest for (digest,) in self._db.execute(query, (stream, release)).fetchall()), None)

    def note_retracing(self, stream: int, release: str, digest: str) -> None:
        with self._writing() as db:
            db.execute("INSERT INTO retracings VALUES (?, ?, ?)", (stream, release, digest))

    def accept(self, stream: int, first: int, labels: Sequence[str], step_table: Floats) -> None:
        rows = enumerate(zip(labels, step_table.astype("<f8", copy=False), strict=True), first)
        with self._writing() as db:
            values = ((stream, step, label, step_data.tobytes()) for step, (label, step_data) in rows)
            db.executemany("INSERT INTO rows VALUES (?, ?, ?, ?, NULL)", values)

    def record(self, stream: int, results: Sequence[Floats], totals: Totals) -> None:
        """Store the results that lead up to these totals."""
        rows = enumerate(results, totals.run.steps - len(results))
        with self._writing() as db:
            values = ((result.astype("<f8", copy=False).tobytes(), stream, step) for step, result in rows)
            db.executemany("UPDATE rows SET result = ? WHERE stream = ? AND step = ?", values)
            db.execute("UPDATE streams SET totals = ? WHERE id = ?", (msgspec.msgpack.encode(totals), stream))

    def forget(self, stream: int, before: int, shrink: bool) -> None:
        """Delete the rows before a step. Unless the file is to `shrink`, new rows will take their space."""
        with self._writing() as db:
            db.execute("DELETE FROM rows WHERE stream = ? AND step < ?", (stream, before))
        if shrink:
            self._shrink()

    def oldest(self, stream: int) -> int | None:
        step: int | None = self._db.execute("SELECT MIN(step) FROM rows WHERE stream = ?", (stream,)).fetchone()[0]
        return step

    def set_aside(self, stream: int, first: int) -> None:
        """Take the observations from a step on out of the stream, without losing them."""
        which = "FROM rows WHERE stream = ? AND step >= ?"
        with self._writing() as db:
            db.execute(f"INSERT INTO set_aside SELECT stream, step, label, given {which}", (stream, first))
            db.execute(f"DELETE {which}", (stream, first))

    def aside(self, stream: int) -> tuple[Floats, tuple[str, ...]]:
        """The data of the steps that were set aside, end to end, and their labels."""
        found = self._db.execute(
            "SELECT given, label FROM set_aside WHERE stream = ? ORDER BY rowid", (stream,)
        ).fetchall()
        return np.frombuffer(b"".join(step_data for step_data, _ in found), "<f8"), tuple(label for _, label in found)

    def last_step_data(self, stream: int) -> Floats | None:
        query = "SELECT given FROM rows WHERE stream = ? ORDER BY step DESC LIMIT 1"
        found = self._db.execute(query, (stream,)).fetchone()
        return None if found is None else np.frombuffer(found[0], "<f8")

    def _column(self, column: str, stream: int, steps: range) -> list[bytes]:
        query = f"SELECT {column} FROM rows WHERE stream = ? AND step >= ? AND step < ? ORDER BY step"
        if steps.step > 1:
            query = f"SELECT {column} FROM rows WHERE stream = ? AND step = ?"
            return [self._db.execute(query, (stream, step)).fetchone()[0] for step in steps]
        return [value for (value,) in self._db.execute(query, (stream, steps.start, steps.stop))]

    def _matrix(self, column: str, stream: int, steps: range) -> Floats:
        data = bytearray().join(self._column(column, stream, steps))
        return np.frombuffer(data, "<f8").reshape(len(steps), len(data) // 8 // max(len(steps), 1))

    def step_table(self, stream: int, steps: range) -> Floats:
        return self._matrix("given", stream, steps)

    def results(self, stream: int, steps: range) -> Floats:
        return self._matrix("result", stream, steps)

    def labels(self, stream: int, steps: range) -> tuple[str, ...]:
        return tuple(map(str, self._column("label", stream, steps)))

    def close(self) -> None:
        self._db.close()
