"""How to read the data. A field here is a flag of every command that reads, and a key of `reading=` in Python."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

from islandpf.keywords import Setting


@dataclass(frozen=True, kw_only=True)
class Reading:
    """What the user has said about the data. Whatever is None is worked out, or asked for if ambiguous."""

    columns: Annotated[Sequence[str] | None, Setting("The observed columns, in the model's order.", "A,B")] = None
    time: Annotated[str | None, Setting("The time column: numbers or dates.", "COLUMN")] = None
    time_unit: Annotated[str, Setting("Of dt between dates, from milliseconds to years.", "UNIT")] = "days"
    day_first: Annotated[bool | None, Setting("How to read 01/02/2024.", flag="--day-first/--month-first")] = None
    decimal: Annotated[str | None, Setting("The decimal mark, . or ,", "MARK")] = None
    delimiter: Annotated[str | None, Setting("Between cells; also tab or space.", "MARK")] = None
    header: Annotated[bool | None, Setting("Whether a row names the columns.", flag="--header/--no-header")] = None
    blank_lines: Annotated[str | None, Setting("In a file of one column.", "missing|skip")] = None
    encoding: Annotated[str | None, Setting("The code page, such as cp1251.", "NAME")] = None
    sheet: Annotated[str | None, Setting("Of a workbook.", "NAME")] = None
    by: Annotated[str | None, Setting("A filter for each value of this column.", "COLUMN")] = None
    long: Annotated[
        Sequence[str] | None, Setting("Each line is one reading: the columns of its name and its value.", "NAME,VALUE")
    ] = None
    late: Annotated[str | None, Setting("Rows may be this far out of order, such as 5 or 90s.", "SPAN")] = None
