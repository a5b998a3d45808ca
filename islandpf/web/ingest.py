"""From the body of a request to rows in a stream."""

import contextlib
import io
import logging
import threading
import typing
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from islandpf.client.inlet import Inlet
from islandpf.client.preparation import check_unit
from islandpf.errors import ClusterError, Error, InputError, unknown
from islandpf.keywords import declared
from islandpf.protocol.messages import LONGEST_TEXT, Conventions
from islandpf.tables import observations
from islandpf.tables.reading import Reading
from islandpf.tables.table import Batch, joined
from islandpf.web import limits
from islandpf.web.answers import Refusal, Rows

OPTIONS = {name: setting for name, setting in declared(Reading).items() if name not in ("by", "sheet")}
"""For reading, which a query may give."""

_NEGATIONS = {setting.flag.partition("/--")[2]: name for name, setting in OPTIONS.items() if "/" in setting.flag}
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


def reading_of(query: Mapping[str, str], conventions: Conventions) -> Reading:
    """An option may be spelt as its flag is, since that is how messages name it."""
    options: dict[str, Any] = {"time_unit": conventions.time_unit or Reading.time_unit}
    for key, text in query.items():
        if (name := _NEGATIONS.get(key) or key.replace("-", "_")) not in OPTIONS:
            raise unknown("option", key, ["first", "format", *OPTIONS])
        kinds = typing.get_args(OPTIONS[name].kind)
        if bool not in kinds:
            options[name] = [part.strip() for part in text.split(",")] if any(map(typing.get_origin, kinds)) else text
        elif text in _TRUTHS:
            options[name] = _TRUTHS[text] != (key in _NEGATIONS)
        else:
            raise InputError(f"{key} is true or false, not {text!r}")
    check_unit(conventions, options["time_unit"])
    return Reading(**options)


def _read(inlet: Inlet, body: bytes, first: int, reading: Reading) -> tuple[Batch, Sequence[str]]:
    """With the names of the observed columns, if later bodies are to be held to them."""
    if body.startswith(_PACKED):
        raise Refusal(415, "the body is compressed, or a workbook; send CSV or JSON, or give its Content-Encoding")
    most = min(limits.ROWS, limits.NUMBERS // (len(inlet.columns) + inlet.job.signature.step_width))
    wanted, batches, count = inlet.wanted(first), list[Batch](), 0
    with observations.read(io.BytesIO(body), wanted, reading) as source:
        for batch in source.batches:
            batches.append(batch)
            if (count := count + len(batch.rows)) > most:
                raise Refusal(413, f"a body holds up to {most:,} rows for this stream; send them in several")
    if not batches:
        raise InputError("no line is one of the readings that --columns names; check their spelling")
    rows = joined(batches)._replace(warning=batches[-1].warning)
    settles = source.named and not wanted.optional and not np.isnan(rows.rows[:, 1 + len(wanted.inputs) :]).all()
    return rows, source.names if settles and max(map(len, source.names)) <= LONGEST_TEXT else ()


def post(
    inlet: Inlet, body: bytes, first: int | None, query: Mapping[str, str], csv: bool, notices: list[str]
) -> tuple[int, str, list[bytes]]:
    """The number of the first row, and the kind and the pieces of the answer.

    The stream is not taken from its writer for a body that cannot be read.
    """
    inlet.look()
    inlet.check_follows(first or 0)
    batch, names = _read(inlet, body, inlet.accepted if first is None else first, reading_of(query, inlet.conventions))
    notices += filter(None, [batch.warning, inlet.attach(names)])
    rows, first = Rows(inlet.columns, csv), inlet.accepted if first is None else first
    try:
        pieces = [rows.piece(block) for block in inlet.write(batch, first)]
    except Error as error:
        again = f". The stream may have some of these rows, so send them again with first={first}"
        error.args = (f"{error}{again * isinstance(error, ClusterError)}",)
        raise Refusal.of(error, first=first, accepted=inlet.accepted, steps=inlet.steps) from None
    return first, rows.kind, [*pieces, rows.end()]
