"""Snapshots of a stream between two steps. They only shorten a replay: the journal is the record.

A file is `IPFCKPT`, a version byte, a SHA-256 of the rest, and the frames of a `Checkpoint`, each after its
length in 8 bytes. It is named by the stream's number, never by its name.
"""

import hashlib
import logging
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import msgspec

from islandpf.arrays import Floats
from islandpf.filters.loop import RunState
from islandpf.filters.registry import METHODS
from islandpf.protocol.framing import Decoder, Frame, Malformed, encode
from islandpf.protocol.job import Job

log = logging.getLogger("islandpf")

FORMAT = 3
"""Version 1 differs in the islands of some methods, which their `upgraded` brings up to date. Before version 3, all
the islands' weights were on one scale."""
_MAGIC = b"IPFCKPT"
_KEPT = 2


class Checkpoint(msgspec.Struct, frozen=True):
    run: RunState = msgspec.field(name="bookmark")
    clouds: Sequence[Floats]


_decode: Decoder[Checkpoint] = Decoder(Checkpoint)


class Checkpoints:
    """One stream's: in a folder if there is one, else the latest alone in memory."""

    def __init__(self, folder: Path | None, stream: int, job: Job) -> None:
        self._job, self._folder, self._stem = job, folder, f"checkpoint-{stream}"
        self._frames: list[Frame] = []

    def _files(self) -> list[Path]:
        """The newest first."""
        return sorted(self._folder.glob(f"{self._stem}-*.ipf"), reverse=True) if self._folder else []

    def save(self, checkpoint: Checkpoint) -> None:
        """Raises OSError if the disk will not have it, and leaves the earlier ones whole."""
        frames = encode(checkpoint)
        if self._folder is None:
            self._frames = [bytes(frame) for frame in frames]
            return
        parts = [part for frame in frames for part in (len(frame).to_bytes(8, "little"), frame)]
        digest = hashlib.sha256()
        for part in parts:
            digest.update(part)
        draft = self._folder / f"{self._stem}.draft"
        try:
            with draft.open("wb") as file:
                file.writelines([_MAGIC, bytes([FORMAT]), digest.digest(), *parts])
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._folder / f"{self._stem}-{checkpoint.run.totals.steps:012d}.ipf")
        finally:
            draft.unlink(missing_ok=True)
        for old in self._files()[_KEPT:]:
            old.unlink()

    def latest(self, steps: int) -> Checkpoint | None:
        """The newest that is whole and no further on than the results, which an old copy of the journal may be."""
        if self._frames:
            return _decode(self._frames)
        for path in self._files():
            try:
                checkpoint = self._read(memoryview(path.read_bytes()))
                if checkpoint.run.totals.steps <= steps:
                    return checkpoint
                path.unlink()
            except (OSError, Malformed) as fault:
                log.warning("%s cannot be used (%s); replaying from further back", path.name, fault)
        return None

    def _read(self, data: memoryview) -> Checkpoint:
        magic, version, digest, rest = data[:7], int.from_bytes(data[7:8]), data[8:40], data[40:]
        if magic != _MAGIC or not 1 <= version <= FORMAT or hashlib.sha256(rest).digest() != digest:
            raise Malformed("it is torn, or from a later release")
        stored, islands = _decode(list(_frames_in(rest))), METHODS[self._job.settings.method].islands
        return Checkpoint(
            stored.run, [islands.upgraded(cloud, self._job.signature, version) for cloud in stored.clouds]
        )

    def remove(self) -> None:
        for path in self._files():
            path.unlink()


def remove_files(folder: Path | None, stream: int) -> None:
    for path in folder.glob(f"checkpoint-{stream}[-.]*") if folder else ():
        path.unlink(missing_ok=True)


def _frames_in(rest: memoryview) -> Iterator[Frame]:
    while rest:
        end = 8 + int.from_bytes(rest[:8], "little")
        yield rest[8:end]
        rest = rest[end:]
