"""What every format is read into, and what the reader makes of it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from islandpf.arrays import Floats
from islandpf.errors import InputError
from islandpf.tables.text import Guess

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
    optional: frozenset[str] = frozenset()
    """The observed columns that a row may end without."""
    dated: bool | None = None
    """Whether the times are dates, if a start time or earlier rows have settled that."""
    timed: bool = False
    """Whether there must be times, as earlier rows had them."""
    earlier: Sequence[str] | None = None
    """If the table is only a piece of a series: what the observed columns were called in other pieces, if anything."""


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
    guess: Guess = field(default_factory=Guess)


class Batch(NamedTuple):
    """Rows of a time (NaN for none), the control inputs and the observation."""

    rows: Floats
    labels: Sequence[str] = ()
    """The times as they are to be echoed, if there are any."""
    warning: str = ""
    """About the data, if it bears on the results."""
    series: Sequence[str] = ()
    """The name of each row's own, if the data has several."""

    def lines(self) -> Iterator["Line"]:
        blank = [""] * len(self.rows)
        return map(Line, self.rows.tolist(), self.labels or blank, self.series or blank)

    def with_lines(self, lines: Sequence["Line"]) -> "Batch":
        """A batch like this one, of other rows."""
        rows, labels, series = zip(*lines, strict=True)
        return Batch(np.array(rows), labels if self.labels else (), self.warning, series if self.series else ())

    def at(self, places: Sequence[int]) -> "Batch":
        """Some rows, as a series by themselves."""
        return Batch(self.rows[places], [self.labels[place] for place in places] if self.labels else ())


class Line(NamedTuple):
    """One row of a batch."""

    row: list[float]
    label: str
    series: str


def joined(batches: Sequence[Batch]) -> Batch:
    labels = [label for batch in batches for label in batch.labels]
    series = [name for batch in batches for name in batch.series]
    return Batch(np.concatenate([batch.rows for batch in batches]), labels, batches[-1].warning, series)


def places_of(series: Sequence[str]) -> dict[str, list[int]]:
    """Where each one's rows are, in the order of their first."""
    places: dict[str, list[int]] = {}
    for place, name in enumerate(series):
        places.setdefault(name, []).append(place)
    return places


def plain(name: object) -> str:
    """A column's name without its letter case and padding."""
    return " ".join(str(name).replace("\ufeff", "").replace("\u200b", "").split()).casefold()


def by_column(inputs: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """Control inputs, with a vector's last axis taken apart into its columns NAME_0, NAME_1 and so on."""
    columns: dict[str, Any] = {}
    for name, values in inputs.items():
        size = sum(f"{name}_{i}" in names for i in range(len(names))) if name not in names else 0
        if not size:
            columns[name] = values
            continue
        parts: Any = np.ma.asarray(values, dtype=object)
        if parts.shape[-1:] != (size,):
            raise InputError(f"the control input {name} has {size} components; give them along its last axis")
        columns |= {f"{name}_{i}": parts[..., i].tolist() for i in range(size)}
    return columns
