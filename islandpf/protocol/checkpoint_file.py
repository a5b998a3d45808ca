"""The file of a checkpoint, which is written and read a piece at a time.

It is `IPFCKPT` and a version byte; the islands' numbers, island after island and row after row; the frames of its
`Contents`, each after its length; and last the length and the SHA-256 of all those frames. Lengths take 8 bytes, and
everything is little-endian. The contents hold a SHA-256 for each piece of the numbers.
"""

import hashlib
import io
import os
from collections.abc import Iterator, Sequence
from typing import IO, Annotated

import msgspec
import numpy as np

from islandpf.arrays import Floats
from islandpf.filters.loop import RunState
from islandpf.filters.registry import METHODS
from islandpf.protocol.framing import Decoder, Frame, Malformed, encode
from islandpf.protocol.job import Job
from islandpf.protocol.messages import PIECE, Count, Sizes
from islandpf.version import __version__

FORMAT = 4
_MAGIC = b"IPFCKPT"
_HEADER, _TRAILER = 8, 40


class Damaged(Exception):
    pass


class Piece(msgspec.Struct, frozen=True, array_like=True):
    start: Count
    count: Annotated[int, msgspec.Meta(ge=0, le=PIECE)]
    digest: bytes


class Contents(msgspec.Struct, frozen=True):
    release: str
    run: RunState = msgspec.field(name="bookmark")
    rows: int
    """Of each cloud."""
    sizes: Sizes
    pieces: tuple[Piece, ...]


class _Whole(msgspec.Struct, frozen=True):
    """Before version 4, the version byte was followed by a SHA-256 of the rest, which was the frames of this."""

    run: RunState = msgspec.field(name="bookmark")
    clouds: Sequence[Floats]


_decode: Decoder[Contents] = Decoder(Contents)
_decode_whole: Decoder[_Whole] = Decoder(_Whole)


class Draft:
    """It begins where the file stands. Pieces may come in any order."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._pieces = file, list[Piece]()
        file.write(_MAGIC + bytes([FORMAT]))
        self._numbers = file.tell()

    def put(self, start: int, numbers: Floats) -> None:
        data = np.ascontiguousarray(numbers, "<f8").data
        self._file.seek(self._numbers + 8 * start)
        self._file.write(data)
        self._pieces.append(Piece(start, len(numbers), hashlib.sha256(data).digest()))

    def finish(self, run: RunState, rows: int, sizes: Sequence[int]) -> None:
        pieces = tuple(sorted(self._pieces, key=lambda piece: piece.start))
        contents = joined(encode(Contents(__version__, run, rows, tuple(sizes), pieces)))
        self._file.seek(self._numbers + 8 * rows * sum(sizes))
        self._file.writelines([contents, len(contents).to_bytes(8, "little"), hashlib.sha256(contents).digest()])
        self._file.flush()


class Checkpoint:
    """The one from `start` to the end of a file. It raises `Damaged` when it comes upon any damage."""

    def __init__(self, file: IO[bytes], job: Job, start: int = 0) -> None:
        self._file, self._start, self._job = file, start, job
        self.size = file.seek(0, os.SEEK_END) - start
        header = self._read(0, _HEADER)
        if header[:-1] != _MAGIC or not 1 <= header[-1] <= FORMAT or self.size < _HEADER + _TRAILER:
            raise Damaged("it is torn, or from a later release")
        self.outdated = header[-1] < FORMAT
        try:
            if self.outdated:
                self._upgrade(header[-1])
            trailer = self._read(self.size - _TRAILER, _TRAILER)
            length = int.from_bytes(trailer[:8], "little")
            if length > min(self.size - _TRAILER, 1 << 26):
                raise Damaged("it is torn")
            self.contents = _decode(frames_in(self._read(self.size - _TRAILER - length, length, digest=trailer[8:])))
        except Malformed as fault:
            raise Damaged(str(fault)) from None

    def _upgrade(self, version: int) -> None:
        whole = _decode_whole(frames_in(self._read(40, self.size - 40, digest=self._read(8, 32))))
        islands = METHODS[self._job.settings.method].islands
        clouds = [islands.upgraded(cloud, self._job.signature, version) for cloud in whole.clouds]
        self._file, self._start = _rewritten(whole.run, clouds), 0
        self.size = self._file.tell()

    def check(self, steps: int) -> None:
        """That it is of its job's filter after so many steps, as one from outside need not be."""
        contents, settings = self.contents, self._job.settings
        islands, sizes = METHODS[settings.method].islands, contents.sizes
        ends = [0, *(piece.start + piece.count for piece in contents.pieces)]
        if not (
            contents.run.totals.steps == steps
            and contents.rows == islands.cloud_rows(self._job.signature, settings)
            and len(sizes) == settings.islands
            and (islands.grows or sizes == tuple(map(settings.island_size, range(len(sizes)))))
            and ends == [*(piece.start for piece in contents.pieces), contents.rows * sum(sizes)]
            and 8 * ends[-1] < self.size
        ):
            raise Damaged("its islands are not those of its filter")

    def verify(self) -> None:
        """Look for damage now, and not only as the pieces are used."""
        for piece in self.contents.pieces:
            self.numbers(piece)

    def excerpt(self, offset: int, most: int) -> bytes:
        """Of the file, in today's version. Whoever puts them together checks them."""
        return self._read(offset, max(min(most, self.size - offset), 0))

    def _read(self, offset: int, length: int, digest: bytes | None = None) -> bytes:
        try:
            self._file.seek(self._start + offset)
            data = self._file.read(length)
        except OSError as fault:
            raise Damaged(str(fault)) from None
        if len(data) != length or digest not in (None, hashlib.sha256(data).digest()):
            raise Damaged("it is torn")
        return data

    def numbers(self, piece: Piece) -> Floats:
        return np.frombuffer(self._read(_HEADER + 8 * piece.start, 8 * piece.count, piece.digest), "<f8")


def _rewritten(run: RunState, clouds: Sequence[Floats]) -> IO[bytes]:
    draft, numbers = Draft(file := io.BytesIO()), np.concatenate(clouds, axis=None)
    for start in range(0, len(numbers), PIECE):
        draft.put(start, numbers[start : start + PIECE])
    draft.finish(run, len(clouds[0]), [cloud.shape[1] for cloud in clouds])
    return file


def joined(frames: Sequence[Frame]) -> bytes:
    return b"".join(part for frame in frames for part in (len(frame).to_bytes(8, "little"), frame))


def frames_in(data: bytes) -> list[Frame]:
    def frames(rest: memoryview) -> Iterator[Frame]:
        while rest:
            end = 8 + int.from_bytes(rest[:8], "little")
            yield rest[8:end]
            rest = rest[end:]

    return list(frames(memoryview(data)))
