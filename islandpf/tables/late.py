"""Rows that come out of order are held back, and sorted."""

import datetime
import heapq
import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from islandpf.errors import InputError
from islandpf.tables.table import Batch, Line
from islandpf.tables.times import unit_in_seconds


def span_of(late: Any, unit: str) -> float:
    """In the unit of time, from a number of those, a duration, or text such as `90s`."""
    if isinstance(late, datetime.timedelta | np.timedelta64):
        if np.datetime_data(np.timedelta64(late).dtype)[0] in ("M", "Y"):
            raise InputError("--late takes a span of time of a fixed length; give it in days")
        late = f"{np.timedelta64(late) / np.timedelta64(1, 's')}s"
    found = re.fullmatch(r"\s*((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*([a-z]*)\s*", str(late).lower(), re.ASCII)
    if not found or math.isinf(float(found[1])):
        raise InputError(f"--late takes a span of time from 0 up, such as 5 or 90s, not {late!r}")
    return float(found[1]) * (unit_in_seconds(found[2]) / unit_in_seconds(unit) if found[2] else 1.0)


def in_order(batches: Iterable[Batch], span: float) -> Iterator[Batch]:
    """A row goes once its series has had one `span` later. Those at one time keep their order."""
    held: defaultdict[str, list[tuple[float, int, Line]]] = defaultdict(list)
    latest, numbers, batch, failure = dict[str, float](), itertools.count(), None, None
    try:
        for batch in batches:
            due = []
            for line in batch.lines():
                heapq.heappush(heap := held[line.series], (line.row[0], next(numbers), line))
                newest = latest[line.series] = max(latest.get(line.series, -math.inf), line.row[0])
                while heap and heap[0][0] <= newest - span:
                    due.append(heapq.heappop(heap)[-1])
            if due:
                yield batch.with_lines(due)
    except InputError as error:
        failure = error
    if batch is not None and (rest := sorted(itertools.chain(*held.values()))):
        yield batch.with_lines([line for *_, line in rest])
    if failure is not None:
        raise failure
