"""Text with a line for each row: CSV, TSV, semicolons, bars, or columns set apart by spaces."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from islandpf.errors import InputError
from islandpf.tables import grid
from islandpf.tables.numbers import readings
from islandpf.tables.reading import Reading
from islandpf.tables.table import Chunks, ModelColumns, Record, Table, plain

Line = tuple[int, str]

_DELIMITERS = ("\t", ";", "|", ",", " ")
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " "}
_ONE_COLUMN = "\0"
_COMMENT = re.compile(r"\s*(#(?!N/?A|DIV/|VALUE!|REF!|NUM!|NAME\?|NULL!|#+\s*$)|//|%|```)", re.IGNORECASE)
_LINES_IN_A_CELL = 200


class _Splitter:
    """Turns lines into records, and remembers a quoted cell that goes on in the next line."""

    def __init__(self, delimiter: str) -> None:
        self._delimiter = delimiter
        self.unfinished: list[Line] = []

    def split(self, text: str) -> list[str]:
        """Raises `csv.Error` if a quotation is left open."""
        spaces = self._delimiter == " "
        if '"' not in text:
            return text.split(None if spaces else self._delimiter) if text.strip(" ") else []
        text = text.replace("\t", " ").strip() if spaces else text
        cells = next(csv.reader([text + "\n"], delimiter=self._delimiter, skipinitialspace=True))
        if cells[-1].endswith("\n"):
            raise csv.Error
        return cells

    def __call__(self, lines: Iterable[Line]) -> list[Record]:
        records: list[Record] = []
        for number, text in lines:
            if self.unfinished:
                number, text = self.unfinished[0][0], "\n".join([*(t for _, t in self.unfinished), text])
            elif not text[:1].isdigit() and _COMMENT.match(text):
                continue
            try:
                records.append((number, self.split(text)))
                self.unfinished = []
            except csv.Error:
                self.unfinished = [(number, text)]
                if text.count("\n") > _LINES_IN_A_CELL:
                    break
        return records

    def all(self, chunks: Iterable[list[Line]]) -> Chunks:
        for lines in chunks:
            yield self(lines)
            if self.unfinished and self.unfinished[0][1].count("\n") > _LINES_IN_A_CELL:
                break
        if self.unfinished:
            raise InputError(f"line {self.unfinished[0][0]}: a quotation mark is never closed; close or remove it")


def read_delimited(chunks: Iterator[list[Line]], reading: Reading, wanted: ModelColumns) -> Table:
    """It reads on only until it has seen one row of data, so a live stream is answered at once."""
    stated = _NAMED.get(reading.delimiter or "", reading.delimiter)
    if stated is not None and (len(stated) != 1 or stated in '"\r\n'):
        raise InputError(f"the delimiter must be one character, or tab or space, not {stated!r}")
    head: list[Line] = []
    delimiter = _ONE_COLUMN
    for lines in chunks:
        head += lines
        if head[0][1].lower().startswith("sep=") and len(head[0][1]) == 5:  # Excel's way of saying it.
            stated, head[0] = stated or head[0][1][4], (1, "")
        delimiter = stated or _delimiter(head[:200], reading, wanted)
        if any(grid.starts_data(cells) for _, cells in _Splitter(delimiter)(head)):
            break
        if len(head) > grid.LOOK_AHEAD:
            raise InputError(f"the first {grid.LOOK_AHEAD:,} lines hold no numbers; check that the file is a table")
    splitter = _Splitter(delimiter)
    table = grid.find_table(splitter(_header_uncommented(head, delimiter)), splitter.all(chunks), reading, wanted)
    table.delimiter = delimiter
    return table


def _header_uncommented(head: list[Line], delimiter: str) -> list[Line]:
    """NumPy writes its header as a comment, straight above the data."""
    comments = list(itertools.takewhile(lambda line: _COMMENT.match(line[1]), head))
    if comments and len(comments) < len(head):
        number, text = comments[-1][0], comments[-1][1].lstrip("#%/ ")
        records = _Splitter(delimiter)([(number, text), head[len(comments)]])
        names, values = (records[0][1], records[1][1]) if len(records) == 2 else ((), ())
        if len(names) == len(values) > 1 and grid.starts_data(values) and not grid.has_values(names):
            return [(number, text), *head[len(comments) :]]
    return head


def _delimiter(head: list[Line], reading: Reading, wanted: ModelColumns) -> str:
    """The first that splits most of the rows with values into several cells."""
    whole = [cells[0] for _, cells in _Splitter(_ONE_COLUMN)(head) if cells]
    splits = {mark: [cells for _, cells in _Splitter(mark)(head) if grid.has_values(cells)] for mark in _DELIMITERS}
    for mark, rows in splits.items():
        # The last rows weigh more, since a title comes first.
        width, count = Counter(len(cells) for cells in reversed(rows)).most_common(1)[0] if rows else (0, 0)
        if wanted.optional and mark in "\t;|," and reading.decimal != mark and any(mark in text for text in whole):
            return mark  # Most rows may be short.
        if width < 2 or 2 * count < sum(map(grid.is_value, whole)):
            continue
        if mark in ", " and _are_single_numbers(whole, mark, reading, wanted):
            continue
        return mark
    # Without values there may still be a header, for the messages to name.
    return (
        _ONE_COLUMN
        if any(splits.values())
        else next((m for m in _DELIMITERS[:-1] if m in "".join(whole[-1:])), _ONE_COLUMN)
    )


def _are_single_numbers(lines: list[str], mark: str, reading: Reading, wanted: ModelColumns) -> bool:
    """Whether the marks in lines such as `1,5` or `1 120` are inside numbers, not between them."""
    if mark == "," and reading.decimal == ",":
        return True
    numbers = [text for text in lines if readings(text)]
    above = list(itertools.takewhile(lambda text: not readings(text), lines))
    split = [text for text in lines[len(above) :] if mark in text.strip()]
    if mark == "," and split and all(re.search(r"\d,\d+\s+[-+\d]", text) for text in split[:-2] or split):
        return True
    if 2 * len(numbers) <= len(lines) - len(above) or not numbers:
        return False
    if above and plain(above[-1]) in grid.names_sought(reading, wanted):
        return True
    if above and mark in above[-1].strip():
        return False
    if any(re.search(rf"^-0{mark}|{mark}0\d", text) for text in numbers) or (above and " " not in above[-1].strip()):
        return True
    if above and mark == "," and all(mark in text for text in numbers):
        raise InputError(f"{numbers[0]!r} could be one number or two; say which with --decimal , or with --delimiter ,")
    return bool(above) or not all(mark in text.strip() for text in numbers)
