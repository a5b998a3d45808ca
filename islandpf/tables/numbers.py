"""Numbers as people write them."""

import math
import re
from collections.abc import Iterable
from typing import Any

MISSING = frozenset({"", "na", "n/a", "nan", "-nan", "null", "none", "#n/a", "#na", "<na>", "nat", "\\n", "-", "."})

_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", **dict.fromkeys("$€£¥\u200b\u200e\u200f\ufeff")})
_SIGNS |= {wide: wide - 0xFEE0 for wide in range(0xFF0B, 0xFF1A)}  # Full-width signs, marks and digits.
_GROUPED = {
    decimal: re.compile(
        rf"[+-]?(?:[1-9]\d{{0,2}}(?:[{marks}]\d{{2,3}})*[{marks}]\d{{3}}|\d*)(?:[{decimal}]\d*)?(?:[eEdD][+-]?\d+)?"
    )
    for decimal, marks in ((".", ", '\u2019\u00a0\u202f\u2009"), (",", ". '\u2019\u00a0\u202f\u2009"))
}
_PLAIN = re.compile(r"-?\d+(\.(?:\d{1,2}|\d{4,}))?(?:e[+-]?\d+)?", re.ASCII)
"""Most numbers. A point with three digits after it may mark thousands."""


class NotANumber(ValueError):
    """Its message completes the sentence "'cell' ..."."""


def _tidy(text: str) -> str:
    text = text.translate(_SIGNS).strip().removeprefix("'")
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    text = f"-{text[:-1]}" if text.endswith("-") else text
    return f"-{text[1:-1]}" if text.startswith("(") and text.endswith(")") else text


def _read(text: str, decimal: str) -> float | None:
    if not _GROUPED[decimal].fullmatch(text):
        return None
    try:
        return float(re.sub(rf"[^\d{decimal}eE+-]", "", text.lower().replace("d", "e")).replace(",", "."))
    except ValueError:
        return None


def readings(cell: Any) -> dict[str, float]:
    """The cell's value under each decimal mark that it can be read with."""
    if not isinstance(cell, str):
        try:
            return dict.fromkeys(".,", float(cell))
        except (TypeError, ValueError, OverflowError):
            return {}
    if found := _PLAIN.fullmatch(cell):
        return dict.fromkeys("." if found[1] else ".,", float(cell))
    text = _tidy(cell)
    return {decimal: value for decimal in ".," if (value := _read(text, decimal)) is not None}


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def is_missing(cell: Any) -> bool:
    return cell is None or str(cell).strip().casefold() in MISSING


class Numbers:
    """Reads one file's numbers. The first that can be read only one way settles the decimal mark.

    Until then, 1.234 and 1,234 are read by `presumed`, or refused if that mark is not theirs.
    """

    def __init__(self, decimal: str | None, presumed: str, sample: Iterable[Any] = ()) -> None:
        self.decimal, self._presumed = decimal, presumed
        if decimal is None:
            shown = {mark for cell in sample if len(marks := readings(cell)) == 1 for mark in marks}
            self.decimal = shown.pop() if len(shown) == 1 else presumed if shown else None

    def __call__(self, cell: Any) -> float:
        """NaN if the cell is missing."""
        if type(cell) is str and (self.decimal == "." or "." not in cell) and "_" not in cell:
            try:
                return float(cell)
            except ValueError:
                pass
        if is_missing(cell):
            return math.nan
        values = readings(cell)
        if not values:
            raise NotANumber("is not a number; correct it, or leave the cell empty if it is missing")
        if self.decimal is None:
            if len(values) == 1:
                (self.decimal,) = values
            elif values["."] != values[","] and isinstance(cell, str):
                if self._presumed not in cell:
                    raise NotANumber(
                        f"could be {values['.']:g} or {values[',']:g}; say which with --decimal . or --decimal ,"
                    )
                self.decimal = self._presumed
        if self.decimal is not None and self.decimal not in values:
            raise NotANumber(f"is not a number with the decimal mark '{self.decimal}'; correct it, or give --decimal")
        return values[self.decimal or "."]


def show(number: float) -> str:
    """In full precision, and without a point if it is whole."""
    return repr(number).removesuffix(".0")
