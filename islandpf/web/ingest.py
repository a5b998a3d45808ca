"""From the body of a request to rows in a stream."""

import contextlib
import io
import logging
import threading
import typing
from collections.abc import Iterator, Mapping
from typing import Any

from islandpf.client.inlet import Conflict, Inlet
from islandpf.errors import Error, InputError, unknown
from islandpf.keywords import declared
from islandpf.tables import observations
from islandpf.tables.reading import Reading
from islandpf.tables.table import Batch, joined
from islandpf.web import limits
from islandpf.web.answers import Refusal, Rows

OPTIONS = {name: setting for name, setting in declared(Reading).items() if name not in ("by", "sheet")}
"""For reading, which a query may give."""

_PACKED = b"\x1f\x8b", b"PK\x03\x04"
_TRUTHS = {"true": True, "1": True, "": True, "false": False, "0": False}


class Notices(logging.Filter):
    """Takes what is logged while a request is served out of the log, for its client."""

    def __init__(self) -> None:
        super().__init__()
        self._own = threading.local()

    def filter(self, record: logging.LogRecord) -> bool:
        kept: list[str] | None = getattr(self._own, "kept", None)
        if kept is not None and record.levelno >= logging.INFO:
            kept.append(record.getMessage())
        return kept is None

    @contextlib.contextmanager
    def kept(self) -> Iterator[list[str]]:
        self._own.kept = kept = list[str]()
        try:
            yield kept
        finally:
            self._own.kept = None


def reading_of(query: Mapping[str, str], unit: str) -> Reading:
    """`unit` is the stream's own, if it has one."""
    options: dict[str, Any] = {"time_unit": unit} if unit else {}
    for name, text in query.items():
        if name not in OPTIONS:
            raise unknown("option", name, ["first", "format", *OPTIONS])
        kinds = typing.get_args(OPTIONS[name].kind)
        if bool in kinds and text not in _TRUTHS:
            raise InputError(f"{name} is true or false, not {text!r}")
        listed = any(typing.get_origin(kind) for kind in kinds)
        options[name] = (
            _TRUTHS[text] if bool in kinds else [part.strip() for part in text.split(",")] if listed else text
        )
    if unit and options["time_unit"] != unit:
        raise Conflict(f"the stream's time_unit is {unit}; leave that out here")
    return Reading(**options)


def post(
    inlet: Inlet, body: bytes, first: int | None, query: Mapping[str, str], csv: bool, notices: list[str]
) -> tuple[int, str, list[bytes]]:
    """The number of the first row, and the kind and the pieces of the answer."""
    if body.startswith(_PACKED):
        raise Refusal(415, "the body is compressed, or a workbook; send CSV or JSON, or give its Content-Encoding")
    opened, batches, count = inlet.attach(), list[Batch](), 0
    first, reading = inlet.accepted if first is None else first, reading_of(query, opened.job.settings.date_unit)
    most = min(limits.ROWS, limits.NUMBERS // (len(opened.columns) + opened.job.signature.step_width))
    with observations.read(io.BytesIO(body), inlet.wanted(first), reading) as source:
        for batch in source.batches:
            batches.append(batch)
            if (count := count + len(batch.rows)) > most:
                raise Refusal(413, f"a body holds up to {most:,} rows for this stream; send them in several")
    notices += filter(None, [batches[-1].warning, opened.notice * inlet.is_new])
    rows = Rows(opened.columns, csv)
    try:
        pieces = [rows.piece(block) for block in inlet.write(joined(batches), first)]
    except Error as error:
        raise Refusal.of(error, first=first, accepted=inlet.accepted, steps=inlet.steps) from None
    return first, rows.kind, [*pieces, rows.end()]
