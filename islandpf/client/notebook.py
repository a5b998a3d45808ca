"""A short table for a notebook to show. Whatever is in it stays text."""

import html
from collections.abc import Callable, Sequence
from typing import Any

_ENDS, _MOST_COLUMNS, _MOST_WARNINGS = 5, 12, 5


def table(
    caption: str, header: Sequence[str], count: int, row: Callable[[int], Sequence[Any]], warnings: Sequence[str] = ()
) -> str:
    """Of many rows, it has the first and the last few."""

    def line(tag: str, cells: Sequence[Any]) -> str:
        shown = cells if len(cells) <= _MOST_COLUMNS else [*cells[: _MOST_COLUMNS - 4], "…", *cells[-3:]]
        texts = (f"{cell:,.6g}" if isinstance(cell, float) else str(cell) for cell in shown)
        return "<tr>" + "".join(f"<{tag}>{_text(text)}</{tag}>" for text in texts) + "</tr>"

    numbers = range(count) if count <= 4 * _ENDS else [*range(_ENDS), None, *range(count - _ENDS, count)]
    body = "".join(line("td", ["…"] * len(header) if number is None else row(number)) for number in numbers)
    notes = "".join(f"<p>Warning: {_text(warning)}</p>" for warning in warnings[:_MOST_WARNINGS])
    return f"<p>{_text(caption)}</p><table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>{notes}"


def _text(text: str) -> str:
    """A notebook would set what lies between two dollars as a formula, unless they are in different elements."""
    return html.escape(text).replace("$", "<span>$</span>")
