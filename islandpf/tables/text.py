"""From bytes to text to lines, in constant memory, and never waiting for more than the next line."""

import codecs
import re
from collections.abc import Iterator

from islandpf.errors import InputError

MAX_LINE = 16 << 20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LINE_END = re.compile(r"\r*\n|\r")


def _as_windows(fault: UnicodeError) -> tuple[str, int]:
    """What is not UTF-8 is taken for Windows-1252. Digits are the same in every code page."""
    assert isinstance(fault, UnicodeDecodeError)
    return fault.object[fault.start : fault.end].decode("cp1252", "replace"), fault.end


codecs.register_error("islandpf.windows", _as_windows)


class Guess:
    """Whether some of the text that has been read was not UTF-8, with nothing to say what it is."""

    made = False


def decoded(first: bytes, rest: Iterator[bytes], encoding: str | None, guess: Guess) -> Iterator[str]:
    """The text, by its byte-order mark if it has one."""
    marked = next((name for mark, name in _MARKS if first.startswith(mark)), None)
    if not marked and not encoding and b"\0" in first[:4] and len(first) > 1:
        marked = "utf-16-le" if first[0] else "utf-16-be"
    try:
        bytes(4).decode(marked or encoding or "utf-8", "islandpf.windows")  # Not every codec is one for files.
        decoder = codecs.getincrementaldecoder(marked or encoding or "utf-8")("islandpf.windows")
    except (LookupError, ValueError):
        raise InputError(f"unknown encoding {encoding!r}; use a name such as utf-8, cp1251 or shift_jis") from None
    block: bytes | None = first
    strict = codecs.getincrementaldecoder("utf-8")()
    while block is not None:
        try:
            guess.made |= not (marked or encoding or guess.made) and "\x1b$" in strict.decode(block)  # As in ISO 2022.
        except UnicodeDecodeError:
            guess.made = True
        # Files that were joined together have marks in the middle; DOS ended files with ^Z.
        yield decoder.decode(block).replace("\ufeff", "").replace("\x1a", "")
        block = next(rest, None)
    yield decoder.decode(b"", final=True)


def lines(pieces: Iterator[str]) -> Iterator[list[tuple[int, str]]]:
    """The numbered lines that each piece of text completes."""
    number, partial, after_return = 1, "", False
    for piece in pieces:
        if after_return:
            piece = re.sub(r"\A\r*\n", "", piece)
        after_return = piece.endswith("\r")
        *whole, partial = _LINE_END.split(partial + piece)
        if len(partial) > MAX_LINE:
            raise InputError(f"line {number} is longer than {MAX_LINE >> 20} MiB; check that the file is a table")
        if whole:
            yield list(enumerate(whole, number))
            number += len(whole)
    if partial.strip("\0"):
        yield [(number, partial.rstrip("\0"))]
