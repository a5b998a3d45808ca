"""Open a file or a pipe as a table, judging its format by its content."""

import contextlib
import functools
import gzip
import io
import itertools
import os
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator
from typing import IO

from islandpf.errors import InputError
from islandpf.tables import binary, delimited, jsons, text
from islandpf.tables.reading import Reading
from islandpf.tables.table import ModelColumns, Table, plain

_BLOCK = 1 << 16
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file",
    b"PAR1": "a Parquet file",
    b"\x89HDF": "an HDF5 file",
    b"%PDF": "a PDF",
    b"BZh": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"(\xb5/\xfd": "compressed with zstd",
}


@contextlib.contextmanager
def opened(path: str | os.PathLike[str] | io.BytesIO, reading: Reading, wanted: ModelColumns) -> Iterator[Table]:
    """`-` is standard input."""
    with contextlib.ExitStack() as stack:
        try:
            if isinstance(path, io.BytesIO):
                file: IO[bytes] = path
            else:
                file = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
        except OSError as fault:
            raise InputError(f"cannot read {path} ({fault.strerror}); check the path") from None
        guess = text.Guess()
        try:
            table = _table(file, reading, wanted, stack, guess)
            table.guess = guess
            yield table
        except InputError as error:
            if guess.made and "--encoding" not in str(error):
                error.args = (f"{error} (the text is not UTF-8; unless it is Windows-1252, give its --encoding)",)
            raise


def _blocks(file: IO[bytes]) -> Iterator[bytes]:
    """Each is whatever had arrived, so a live stream is never waited on for more."""
    read = file.read if file.seekable() else file.read1  # type: ignore[attr-defined]
    try:
        yield from iter(functools.partial(read, _BLOCK), b"")
    except (OSError, EOFError, zlib.error) as fault:
        raise InputError(f"the data cannot be read to its end ({fault}); the file may be cut short") from None


class _Rejoined(io.RawIOBase):
    """A pipe, with the block that was taken from it put back."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks, self._left = blocks, b""

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        self._left = self._left or next(self._blocks, b"")
        taken, self._left = self._left[: len(buffer)], self._left[len(buffer) :]
        buffer[: len(taken)] = taken
        return len(taken)


def _table(
    file: IO[bytes], reading: Reading, wanted: ModelColumns, stack: contextlib.ExitStack, guess: text.Guess
) -> Table:
    blocks = _blocks(file)
    first = next(blocks, b"")
    whole = _Rejoined(itertools.chain([first], blocks))
    if first.startswith(b"\x1f\x8b"):
        return _table(stack.enter_context(gzip.GzipFile(fileobj=whole)), reading, wanted, stack, guess)  # type: ignore[arg-type]
    if first.startswith((b"PK\x03\x04", b"\x93NUMPY")):
        if isinstance(file, gzip.GzipFile) or not file.seekable():
            file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            shutil.copyfileobj(whole, file)
        file.seek(0)
        return binary.read_workbook(file, reading, wanted) if first.startswith(b"PK") else binary.read_npy(file)
    for magic, kind in _OTHER_FORMATS.items():
        if first.startswith(magic):
            raise InputError(f"the data is {kind}; save it as CSV, JSON Lines, .xlsx or .npy")
    pieces = text.decoded(first, blocks, reading.encoding, guess)
    start = next(pieces)
    pieces = itertools.chain([start], pieces)
    if jsons.looks_like_json(start):
        values = len(reading.long or wanted.observed) + (reading.time is not None) + (reading.by is not None)
        names = *wanted.inputs, *(reading.long or reading.columns or wanted.observed), reading.time, reading.by
        return jsons.read_json(pieces, len(wanted.inputs) + values, {plain(name) for name in names if name is not None})
    return delimited.read_delimited(text.lines(pieces), reading, wanted)


def rows_at_a_guess(path: str) -> int | None:
    """For a progress bar: the lines of a text file, judged by its start."""
    if not os.path.isfile(path):
        return None
    with open(path, "rb") as file:
        start = file.read(16 * _BLOCK)
    if not start or b"\0\0" in start[:1024] or start.startswith(b"\x1f\x8b"):
        return None
    return round(start.count(b"\n") * os.path.getsize(path) / len(start)) - 1 or None
