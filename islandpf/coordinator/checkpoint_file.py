"""The file of a checkpoint, which is written and read a piece at a time.

It is `IPFCKPT` and a version byte; the islands' numbers, island after island and row after row; the frames of its
`Contents`, each after its length; and last the length and the SHA-256 of all those frames. Lengths take 8 bytes, and
everything is little-endian. The contents hold a SHA-256 for each piece of the numbers.
"""

import hashlib
import io
import os
from collections.abc import Callable, Iterator, Sequence
from typing import IO

import msgspec
import numpy as np

from islandpf.arrays import Floats
from islandpf.filters.loop import RunState
from islandpf.protocol.framing import Decoder, Frame, Malformed, encode
from islandpf.protocol.messages import PIECE
from islandpf.version import __version__

FORMAT = 4
_MAGIC = b"IPFCKPT"
_HEADER, _TRAILER = 8, 40


class Damaged(Exception):
    pass


class Piece(msgspec.Struct, frozen=True, array_like=True):
    start: int
    count: int
    digest: bytes


class Contents(msgspec.Struct, frozen=True):
    release: str
    run: RunState = msgspec.field(name="bookmark")
    rows: int
    """Of each cloud."""
    sizes: tuple[int, ...]
    pieces: tuple[Piece, ...]


class _Whole(msgspec.Struct, frozen=True):
    """Before version 4, the version byte was followed by a SHA-256 of the rest, which was the frames of this."""

    run: RunState = msgspec.field(name="bookmark")
    clouds: Sequence[Floats]


_decode: Decoder[Contents] = Decoder(Contents)
_decode_whole: Decoder[_Whole] = Decoder(_Whole)


class Draft:
    """Pieces may come in any order."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._pieces = file, list[Piece]()
        file.write(_MAGIC + bytes([FORMAT]))

    def put(self, start: int, numbers: Floats) -> None:
        data = np.ascontiguousarray(numbers, "<f8").data
        self._file.seek(_HEADER + 8 * start)
        self._file.write(data)
        self._pieces.append(Piece(start, len(numbers), hashlib.sha256(data).digest()))

    def finish(self, run: RunState, rows: int, sizes: Sequence[int]) -> None:
        pieces = tuple(sorted(self._pieces, key=lambda piece: piece.start))
        frames = encode(Contents(__version__, run, rows, tuple(sizes), pieces))
        contents = b"".join(part for frame in frames for part in (len(frame).to_bytes(8, "little"), frame))
        self._file.seek(_HEADER + 8 * rows * sum(sizes))
        self._file.writelines([contents, len(contents).to_bytes(8, "little"), hashlib.sha256(contents).digest()])
        self._file.flush()


class Checkpoint:
    """It raises `Damaged` when it comes upon any damage. `upgraded` brings a cloud of an earlier version up to date."""

    def __init__(self, file: IO[bytes], upgraded: Callable[[Floats, int], Floats]) -> None:
        self._file = file
        header, end = self._read(0, _HEADER), file.seek(0, os.SEEK_END)
        if header[:-1] != _MAGIC or not 1 <= header[-1] <= FORMAT or end < _HEADER + _TRAILER:
            raise Damaged("it is torn, or from a later release")
        try:
            if header[-1] < FORMAT:
                whole = _decode_whole(_frames_in(self._read(40, end - 40, digest=self._read(8, 32))))
                self._file = _rewritten(whole.run, [upgraded(cloud, header[-1]) for cloud in whole.clouds])
                end = self._file.tell()
            trailer = self._read(end - _TRAILER, _TRAILER)
            length = min(int.from_bytes(trailer[:8], "little"), end - _TRAILER, 1 << 26)
            self.contents = _decode(_frames_in(self._read(end - _TRAILER - length, length, digest=trailer[8:])))
        except Malformed as fault:
            raise Damaged(str(fault)) from None

    def _read(self, offset: int, length: int, digest: bytes | None = None) -> bytes:
        try:
            self._file.seek(offset)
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


def _frames_in(data: bytes) -> list[Frame]:
    def frames(rest: memoryview) -> Iterator[Frame]:
        while rest:
            end = 8 + int.from_bytes(rest[:8], "little")
            yield rest[8:end]
            rest = rest[end:]

    return list(frames(memoryview(data)))
