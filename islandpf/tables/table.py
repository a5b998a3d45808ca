"""What every format is read into, and what the reader makes of it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from islandpf.arrays import Floats

Record: TypeAlias = tuple[int, Sequence[Any]]
"""A line number and cells, which are text or, in a typed format, numbers, dates and None."""

Chunks: TypeAlias = Iterator[list[Record]]
"""Records as they become available. Asking for the next chunk may wait on a live stream."""


class ModelColumns(NamedTuple):
    """The columns that a model reads."""

    inputs: Sequence[str]
    observed: Sequence[str]
    used: Callable[[Sequence[float], bool], Sequence[bool]] | None = None
    """Which control inputs a row uses, from its observation and whether it is the first. Without this, all."""


@dataclass
class Table:
    names: list[str]
    sample: list[Record]
    """The first records, to judge the columns by. They are not among the chunks."""
    chunks: Chunks
    delimiter: str | None = None
    """Of a text table."""
    named: bool = True
    open_ended: bool = False
    """Whether a column may first appear later, as a key in JSON Lines may. Append its name to have it read."""
    unit: str = "line"
    footers: bool = False
    """Whether people may have written notes and totals below it."""


class Batch(NamedTuple):
    """Rows of a time (NaN for none), the control inputs and the observation."""

    rows: Floats
    labels: Sequence[str] = ()
    """The times as they are to be echoed, if there are any."""
    warning: str = ""
    """About the data, if it bears on the results."""


def plain(name: object) -> str:
    """A column's name without its letter case and padding."""
    return " ".join(str(name).replace("\ufeff", "").replace("\u200b", "").split()).casefold()
