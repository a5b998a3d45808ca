"""Which of a table's columns hold the time, the control inputs and the observation."""

import itertools
import logging
import re
from collections.abc import Collection, Sequence
from difflib import get_close_matches
from typing import NamedTuple

from islandpf.errors import InputError, unknown
from islandpf.tables.numbers import is_blank, readings
from islandpf.tables.reading import Reading
from islandpf.tables.table import ModelColumns, Table, plain

log = logging.getLogger("islandpf")

_TIME = re.compile(r"t|time|timestamp|date|datetime|year")
_TIME_LIKE = re.compile(_TIME.pattern + r"|month|day|step|index|row|id|unnamed: 0")


class Chosen(NamedTuple):
    time: int | None
    values: list[int]
    """The control inputs, then the observation."""


def choose(table: Table, reading: Reading, wanted: ModelColumns, keys: Collection[int]) -> Chosen:
    """The `keys` are columns that hold names."""
    time = None if reading.time is None else find(table, reading.time, "time column")
    if wanted.earlier is not None and table.open_ended:
        _add_absent(table, wanted.inputs, [*wanted.inputs, *wanted.observed, *wanted.earlier])
    inputs = [find(table, name, "column for the control input") for name in wanted.inputs]
    count = len(wanted.observed)
    if reading.columns is not None:
        if len(reading.columns) != count:
            raise InputError(
                f"the model observes {_listed(wanted.observed)}, so --columns must name {count}, "
                f"not {len(reading.columns)}"
            )
        observed = _named(table, reading.columns, wanted)
    elif wanted.optional and (ragged := _ragged(table, wanted, {time, *inputs, *keys})) is not None:
        observed = ragged
    elif names := _known_names(table, wanted, {time, *inputs, *keys}):
        observed = _named(table, names, wanted)
    else:
        observed = _remaining(table, {time, *inputs, *keys}, wanted)
    if time is None:
        _mention_times(table, {*inputs, *observed, *keys})
    return Chosen(time, inputs + observed)


def _known_names(table: Table, wanted: ModelColumns, taken: set[int | None]) -> Sequence[str]:
    """Those of earlier pieces, or the model's own. Once a piece has had names, no other piece's are guessed."""
    present = {plain(name) for name in table.names}
    for names in filter(None, [wanted.earlier if table.named else (), wanted.observed]):
        if (any if table.open_ended else all)(plain(name) in present for name in names):
            return names
    others = [name for i, name in enumerate(table.names) if i not in taken and not _TIME_LIKE.fullmatch(plain(name))]
    if wanted.earlier is not None and table.open_ended and not others:
        return wanted.observed
    if wanted.earlier and table.named:
        raise InputError(
            f"the earlier rows had {_listed(wanted.earlier)}, and these have {_listed(table.names)}; "
            "give the same columns, empty if they are missing, or name others with --columns"
        )
    return ()


def _named(table: Table, names: Sequence[str], wanted: ModelColumns) -> list[int]:
    if wanted.earlier is not None and table.open_ended:
        _add_absent(table, [name for name in names if not name.isdecimal()], [*names, *wanted.inputs])
    return [find(table, name, "column") for name in names]


def _add_absent(table: Table, names: Sequence[str], known: Sequence[str]) -> None:
    """A piece may well lack a key altogether. One that seems to be misspelt is left for `find` to refuse."""
    present = {plain(name) for name in table.names}
    strangers = present - set(map(plain, known))
    table.names += [n for n in names if plain(n) not in present and not get_close_matches(plain(n), strangers, 1, 0.8)]


def _ragged(table: Table, wanted: ModelColumns, taken: set[int | None]) -> list[int] | None:
    """A column that short rows may leave out need not be there at all. The one after the last is watched too."""
    present = {plain(name) for name in table.names}
    if not table.named and len(free := [i for i in range(len(table.names)) if i not in taken]) <= len(wanted.observed):
        more = range(len(table.names), len(table.names) + len(wanted.observed) - len(free))
        table.names += [str(i + 1) for i in more]
        return [*free, *more]
    needed = [name for name in wanted.observed if name not in wanted.optional]
    if not all(plain(name) in present for name in needed) or not (
        table.open_ended or plain(min(wanted.optional)) in present
    ):
        return None
    table.names += [name for name in (*wanted.observed, *beyond(wanted)) if plain(name) not in present]
    return [find(table, name, "column") for name in wanted.observed]


def beyond(wanted: ModelColumns) -> list[str]:
    """The names that would follow the last component of each vector that may be short."""
    following = (f"{stem}_{int(number) + 1}" for stem, _, number in (name.rpartition("_") for name in wanted.optional))
    return sorted(set(following) - wanted.optional)


def _mention_times(table: Table, taken: set[int]) -> None:
    """Rows are one unit apart without a time column, which matters if the table says otherwise."""
    for i, name in enumerate(table.names):
        if i not in taken and _TIME.fullmatch(plain(name)):
            times = [readings(cells[i]).get(".") for _, cells in table.sample[:100] if i < len(cells)]
            if any(a is None or b is None or b - a != 1 for a, b in itertools.pairwise(times)):
                log.warning("the rows are taken to be one unit of time apart; to use %s, add --time %s", name, name)
                return


def find(table: Table, name: str, kind: str) -> int:
    """By its name, exactly or in any letter case, or else by its number from 1."""
    exact = [i for i, own in enumerate(table.names) if own == name]
    found = exact or [i for i, own in enumerate(table.names) if plain(own) == plain(name)]
    if len(found) > 1:
        raise InputError(f"{len(found)} columns are called {name!r}; give the number of one, such as {found[0] + 1}")
    if found:
        return found[0]
    if name.isdecimal() and len(name) < 10 and 1 <= int(name) <= len(table.names):
        return int(name) - 1
    error = unknown(kind, name, filter(None, table.names))
    if not table.named:
        raise InputError(f"{error} (the table has no header, so its columns go by number)")
    if not name.isascii():
        raise InputError(f"{error}; if those look garbled, give the file's code page with --encoding")
    if not table.open_ended or "did you mean" in str(error) or kind != "column":
        raise error
    table.names.append(name)
    return len(table.names) - 1


def _remaining(table: Table, taken: set[int | None], wanted: ModelColumns) -> list[int]:
    """The columns left over, if they are just as many as the model observes."""
    names, count = [plain(name) for name in table.names], len(wanted.observed)

    def cells(i: int) -> list[object]:
        return [row[i] for _, row in table.sample[:100] if i < len(row) and not is_blank(row[i])]

    left = [i for i, name in enumerate(names) if i not in taken and not name.startswith("true_") and (name or cells(i))]
    if len(left) == count and not any(_TIME_LIKE.fullmatch(names[i]) for i in left):
        return _announced(table, left, wanted) if table.named and count > 1 else left
    data = [i for i in left if names[i] and not _TIME_LIKE.fullmatch(names[i])]
    if len(data) > count:
        data = [i for i in data if not cells(i) or any(map(readings, cells(i)))]
    if len(data) != count:
        raise InputError(
            f"the model observes {_listed(wanted.observed)} and the table has {_listed(table.names)}; "
            f"say which {'column' if count == 1 else f'{count} columns'} to use with --columns"
        )
    return _announced(table, data, wanted)


def _announced(table: Table, columns: list[int], wanted: ModelColumns) -> list[int]:
    """Of several columns, the order is a guess."""
    names, level = [table.names[i] for i in columns], logging.WARNING if len(columns) > 1 else logging.INFO
    log.log(level, "reading %s as %s; to choose otherwise, give --columns", _listed(names), _listed(wanted.observed))
    return columns


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names if len(names) <= 12 else [*names[:10], "...", names[-1]])
