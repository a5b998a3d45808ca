"""Snapshots of a stream between two steps. They shorten a replay, and stand in for rows that are not kept.

A file is named by the stream's number, never by its name.
"""

import contextlib
import io
import logging
import tempfile
import threading
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import IO

from islandpf import durable
from islandpf.errors import ClusterError, InputError
from islandpf.protocol.checkpoint_file import Checkpoint, Damaged
from islandpf.protocol.job import Job
from islandpf.protocol.messages import Upload

log = logging.getLogger("islandpf")

_KEPT = 2
_IN_MEMORY = 1 << 18
"""Bytes, up to which a checkpoint without a folder needs no temporary file."""
_UNUSABLE = "%s cannot be used (%s); replaying from further back"


class Checkpoints:
    """One stream's: in a folder if there is one, else the latest alone in a temporary file."""

    def __init__(self, folder: Path | None, stream: int, job: Job) -> None:
        self._job, self._folder, self._stream = job, folder, stream
        self.fallback = 0
        """No replay will begin before this step, unless all the checkpoints from there on are damaged."""
        self._temporary: IO[bytes] | None = None
        self._in_use: Path | None = None
        self._rejected: set[Path] = set()
        self._arriving: Generator[int, bytes, None] | None = None
        self._arrived = 0

    def _files(self) -> list[Path]:
        """The newest first."""
        found = self._folder.glob(f"checkpoint-{self._stream}-*.ipf") if self._folder else ()
        return sorted(set(found) - self._rejected, reverse=True)

    @contextlib.contextmanager
    def drafting(self, steps: int, size: int) -> Iterator[IO[bytes]]:
        """Of about so many bytes. It raises OSError if the disk will not have it, and leaves the earlier ones whole."""
        if self._folder is None:
            with contextlib.ExitStack() as unless_done:
                file: IO[bytes] = (
                    io.BytesIO() if size < _IN_MEMORY else unless_done.enter_context(tempfile.TemporaryFile())
                )
                yield file
                unless_done.pop_all()
            self._replace_temporary(file)
            self.fallback = steps
            return
        draft, path = (self._folder / f"checkpoint-{self._stream}{end}" for end in (".draft", f"-{steps:012d}.ipf"))
        try:
            with draft.open("w+b") as file:
                yield file
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        self._rejected.discard(path)
        files = self._files()
        fallback = min(steps, _steps_of(files[_KEPT - 1])) if len(files) >= _KEPT else 0
        threading.Thread(target=self._commit, args=(path, [*files[_KEPT:], *self._rejected], fallback)).start()

    def _commit(self, path: Path, outdated: list[Path], fallback: int) -> None:
        """In a thread of its own, as a large file takes seconds to reach the disk. Only then may earlier ones go."""
        with contextlib.suppress(OSError):
            with path.open("r+b") as file:
                durable.sync(file.fileno())
            durable.sync_folder(path.parent)
            self.fallback = fallback
            for old in outdated:
                old.unlink(missing_ok=True)

    def receive(self, steps: int, upload: Upload) -> int:
        """Take the next bytes of a stream's first checkpoint, and return how many there are now."""
        if self._temporary is not None or self._files():
            return upload.size
        try:
            if upload.start == 0:
                self._stop_receiving()
                self._arriving = self._receiving(steps, upload.size)
                next(self._arriving)
            if self._arriving is not None and upload.start == self._arrived:
                self._arrived = self._arriving.send(upload.data)
        except StopIteration:
            self._stop_receiving()
            return upload.size
        except OSError as fault:
            self._stop_receiving()
            raise ClusterError(f"the coordinator cannot store the islands ({fault}); free some space there") from None
        except Damaged as fault:
            self._stop_receiving()
            raise InputError(f"the saved filter cannot be used ({fault}); go on from an earlier copy") from None
        return self._arrived

    def _receiving(self, steps: int, size: int) -> Generator[int, bytes, None]:
        """No replay could make this one again, so it goes to the disk as it comes."""
        with self.drafting(steps, size) as file:
            while file.tell() < size:
                file.write((yield file.tell()))
                file.flush()
                if self._folder is not None:
                    durable.sync(file.fileno())
            Checkpoint(file, self._job).check(steps)

    def _stop_receiving(self) -> None:
        if self._arriving is not None:
            self._arriving.close()
        self._arriving, self._arrived = None, 0

    def _replace_temporary(self, file: IO[bytes] | None) -> None:
        if self._temporary is not None:
            self._temporary.close()
        self._temporary = file

    @contextlib.contextmanager
    def latest(self, steps: int) -> Iterator[Checkpoint | None]:
        """The newest that seems whole and is no further on than the results, as an old copy of the journal may be."""
        if self._temporary is not None:
            yield Checkpoint(self._temporary, self._job)
            return
        for path in self._files():
            self._in_use = path
            with contextlib.ExitStack() as stack:
                try:
                    checkpoint = Checkpoint(stack.enter_context(path.open("rb")), self._job)
                except OSError as fault:  # It may pass, so the file is kept.
                    log.warning(_UNUSABLE, path.name, fault)
                    continue
                except Damaged as fault:
                    self.reject(fault)
                    continue
                if checkpoint.contents.run.totals.steps <= steps:
                    yield checkpoint
                    return
            path.unlink(missing_ok=True)
        yield None

    def reject(self, fault: Exception) -> None:
        """Pass over the one that `latest` gave from now on."""
        log.warning(_UNUSABLE, self._in_use.name if self._in_use else "a temporary checkpoint", fault)
        self._rejected.update(filter(None, [self._in_use]))
        self._replace_temporary(None)

    def remove(self) -> None:
        self._stop_receiving()
        self._replace_temporary(None)
        remove_files(self._folder, self._stream)


def _steps_of(path: Path) -> int:
    return int(path.stem.rpartition("-")[2])


def remove_files(folder: Path | None, stream: int) -> None:
    for path in folder.glob(f"checkpoint-{stream}[-.]*") if folder else ():
        path.unlink(missing_ok=True)
