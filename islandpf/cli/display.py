"""Rows, tables and progress, as suits a terminal or a pipe."""

import contextlib
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from islandpf import output_files
from islandpf.arrays import Floats
from islandpf.errors import unknown
from islandpf.tables import writer

_ALWAYS_SHOWN = ("ess", "loglik")


def number(value: float) -> str:
    """Six figures, with the points of most columns in line."""
    size = abs(value)
    if size >= 1e9 or 0 < size < 1e-3:
        return f"{value:.4e}"
    return f"{value:,.{0 if size >= 1e6 else 2 if size >= 100 else 4}f}"


class Readable:
    """Rounded rows under a header, in as many columns as fit the terminal."""

    def __init__(self, file: IO[str], columns: Sequence[str], by: str | None = None) -> None:
        self._file, self._columns = file, columns if by is None else [_named(by, columns[0]), *columns[1:]]
        self._widths = [max(len(name), 9) + 2 for name in columns]
        self._shown: list[int] = []

    def _begin(self, label: str) -> None:
        self._widths[0] = max(len(label), len(self._columns[0]), 6)
        room = shutil.get_terminal_size((120, 24)).columns if self._file.isatty() else sys.maxsize
        others = sorted(range(1, len(self._columns)), key=lambda i: self._columns[i] in writer.COUNTS)
        for i in sorted(others, key=lambda i: self._columns[i] not in _ALWAYS_SHOWN):
            room -= self._widths[i]
            if room >= self._widths[0] or not self._shown:
                self._shown.append(i)
        self._shown.sort()
        if hidden := len(self._columns) - 1 - len(self._shown):
            print(f"({hidden} more columns do not fit; --out FILE gets them all)", file=sys.stderr)
        header = self._line(self._columns[0], [self._columns[i] for i in self._shown])
        self._file.write(f"\x1b[1m{header}\x1b[0m\n" if self._file.isatty() else f"{header}\n")

    def _line(self, label: str, cells: Sequence[str]) -> str:
        padded = (f" {cell}".rjust(self._widths[i]) for i, cell in zip(self._shown, cells, strict=True))
        return label.rjust(self._widths[0]) + "".join(padded)

    def write(self, labels: Sequence[str], rows: Floats, series: Sequence[str] = ()) -> None:
        labels = list(map(_named, series, labels)) or labels
        for label, row in zip(labels, rows.tolist(), strict=True):
            if not self._shown:
                self._begin(label)
            whole = (*writer.COUNTS, "ess")
            cells = [f"{row[i - 1]:,.0f}" if self._columns[i] in whole else number(row[i - 1]) for i in self._shown]
            self._file.write(self._line(label, cells) + "\n")
        self._file.flush()


def _named(series: str, label: str) -> str:
    return f"{_cell(series):<8} {label:>6}"


_FORMATS: dict[str, Callable[[IO[str], Sequence[str], str | None], writer.Writer]] = {
    "csv": writer.Csv,
    "jsonl": writer.JsonLines,
    "table": Readable,
}


@contextlib.contextmanager
def rows_to(
    path: Path | None, form: str | None, columns: Sequence[str], by: str | None = None
) -> Iterator[writer.Writer]:
    """A writer to a file, or else to standard output."""
    if form is not None and form not in _FORMATS:
        raise unknown("format", form, _FORMATS)
    if path is None or str(path) == "-":
        yield _FORMATS[form or ("table" if sys.stdout.isatty() else "csv")](sys.stdout, columns, by)
        return
    with output_files.replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        yield _FORMATS[form or ("jsonl" if path.suffix in (".jsonl", ".ndjson") else "csv")](file, columns, by)


@contextlib.contextmanager
def progress(title: str, wanted: bool = True) -> Iterator[Callable[[int, int | None], None]]:
    """A function to tell how much is done of how much. The bar shows on a terminal only."""
    if not wanted or not sys.stderr.isatty():
        yield lambda done, total: None
        return
    columns = TextColumn(title), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total and max(total, done))


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], title: str = "", file: IO[str] | None = None) -> None:
    """Print a small table. Cells are plain text, never markup; columns of numbers go to the right."""
    listed = [list(row) for row in rows]
    shown = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for place, name in enumerate(header):
        numeric = all(str(row[place]).lstrip("+-")[:1].isdigit() or not row[place] for row in listed)
        shown.add_column(Text(name), justify="right" if numeric else "left", overflow="fold")
    for row in listed:
        shown.add_row(*(Text(_cell(cell)) for cell in row))
    file = file or sys.stdout
    console = Console(file=file, width=None if file.isatty() else 200)
    if title:
        console.print(Text(title, style="bold"))
    with console.capture() as captured:
        console.print(shown)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()), file=file)


def _cell(cell: Any) -> str:
    text = number(cell) if isinstance(cell, float) else f"{cell:,}" if type(cell) is int else str(cell)
    return "".join(c if c.isprintable() else " " for c in text)
