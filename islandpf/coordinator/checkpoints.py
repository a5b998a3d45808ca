"""Snapshots of a stream between two steps. They only shorten a replay: the journal is the record.

A file is named by the stream's number, never by its name.
"""

import contextlib
import io
import logging
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from islandpf import durable
from islandpf.arrays import Floats
from islandpf.coordinator.checkpoint_file import Checkpoint, Damaged, Draft
from islandpf.filters.registry import METHODS
from islandpf.protocol.job import Job

log = logging.getLogger("islandpf")

_KEPT = 2
_IN_MEMORY = 1 << 18
"""Bytes, up to which a checkpoint without a folder needs no temporary file."""


class Checkpoints:
    """One stream's: in a folder if there is one, else the latest alone in a temporary file."""

    def __init__(self, folder: Path | None, stream: int, job: Job) -> None:
        self._job, self._folder, self._stream = job, folder, stream
        self._temporary: IO[bytes] | None = None
        self._in_use: Path | None = None
        self._rejected: set[Path] = set()

    def _files(self) -> list[Path]:
        """The newest first."""
        found = self._folder.glob(f"checkpoint-{self._stream}-*.ipf") if self._folder else ()
        return sorted(set(found) - self._rejected, reverse=True)

    @contextlib.contextmanager
    def drafting(self, steps: int, size: int) -> Iterator[Draft]:
        """Of about so many bytes. It raises OSError if the disk will not have it, and leaves the earlier ones whole."""
        if self._folder is None:
            with contextlib.ExitStack() as unless_done:
                file: IO[bytes] = (
                    io.BytesIO() if size < _IN_MEMORY else unless_done.enter_context(tempfile.TemporaryFile())
                )
                yield Draft(file)
                unless_done.pop_all()
            self._replace_temporary(file)
            return
        draft, path = (self._folder / f"checkpoint-{self._stream}{end}" for end in (".draft", f"-{steps:012d}.ipf"))
        try:
            with draft.open("wb") as file:
                yield Draft(file)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        self._rejected.discard(path)
        outdated = [*self._files()[_KEPT:], *self._rejected]
        threading.Thread(target=_commit, args=(path, outdated)).start()

    def _replace_temporary(self, file: IO[bytes] | None) -> None:
        if self._temporary is not None:
            self._temporary.close()
        self._temporary = file

    @contextlib.contextmanager
    def latest(self, steps: int) -> Iterator[Checkpoint | None]:
        """The newest that seems whole and is no further on than the results, as an old copy of the journal may be."""
        if self._temporary is not None:
            yield Checkpoint(self._temporary, self._upgraded)
            return
        for path in self._files():
            self._in_use = path
            with contextlib.ExitStack() as stack:
                try:
                    checkpoint = Checkpoint(stack.enter_context(path.open("rb")), self._upgraded)
                except OSError as fault:  # It may pass, so the file is kept.
                    log.warning("%s cannot be used (%s); replaying from further back", path.name, fault)
                    continue
                except Damaged as fault:
                    self.reject(fault)
                    continue
                if checkpoint.contents.run.totals.steps <= steps:
                    yield checkpoint
                    return
            path.unlink(missing_ok=True)
        yield None

    def _upgraded(self, cloud: Floats, version: int) -> Floats:
        return METHODS[self._job.settings.method].islands.upgraded(cloud, self._job.signature, version)

    def reject(self, fault: Exception) -> None:
        """Pass over the one that `latest` gave from now on."""
        name = self._in_use.name if self._in_use else "a temporary checkpoint"
        log.warning("%s cannot be used (%s); replaying from further back", name, fault)
        self._rejected.update(filter(None, [self._in_use]))
        self._replace_temporary(None)

    def remove(self) -> None:
        self._replace_temporary(None)
        remove_files(self._folder, self._stream)


def _commit(path: Path, outdated: list[Path]) -> None:
    """In a thread of its own, as a large file takes seconds to reach the disk. Only then may earlier ones go."""
    with contextlib.suppress(OSError):
        with path.open("r+b") as file:
            durable.sync(file.fileno())
        durable.sync_folder(path.parent)
        for old in outdated:
            old.unlink(missing_ok=True)


def remove_files(folder: Path | None, stream: int) -> None:
    for path in folder.glob(f"checkpoint-{stream}[-.]*") if folder else ():
        path.unlink(missing_ok=True)
