"""The hot path: select, move, weigh and summarise each island in turn, while it is in the cache.

One call serves many islands and many rows, so Python's cost grows with neither. The islands are described by a table
with the columns below, since numba takes a list of arrays only slowly.
"""

import math

from islandpf.arrays import Floats, Indices, Ints
from islandpf.kernels import blocks, planning, random, weights
from islandpf.kernels.bits import matrix_at
from islandpf.kernels.jit import hot_kernel, kernel, section
from islandpf.kernels.resampling import Scratch
from islandpf.kernels.selection import ACTION, KEEP, PIVOT, select

NUMBER, ADDRESS, ROWS, CAPACITY, SIZE, WEIGHED, TABLE_COLUMNS = range(7)
"""An island's buffer is a row of weights and then its cloud. If WEIGHED, that row is still up to date."""

DONE = -1
_SOUND = 1 << 62

_IN_CACHE = 4096
"""Islands of so many particles in all go through the rows together, and share what a row computes from its data."""


@section
def _move(cloud: Floats, size: int, layout: Ints, work: Floats, shared: Floats, key: int) -> tuple[float, int]:
    """Put the program's outputs in place of the states, and add its last output to the log-weights.

    Return the largest log-weight, or NaN and the first particle of the block that went wrong.
    """
    peak, states = -math.inf, layout[blocks.OUTPUTS] - 1
    for first in range(0, size, layout[blocks.BLOCK]):
        count = min(layout[blocks.BLOCK], size - first)
        start = blocks.run_block(layout, work, shared, cloud, first, count, key)
        if start < 0:
            return math.nan, first
        largest = weights.add_and_peak(cloud[-1][first : first + count], work[start + states][:count])
        if math.isnan(largest):
            return math.nan, first
        peak = max(peak, largest)
        for row in range(states):
            blocks.copy(work[start + row][:count], cloud[row][first:])
    return peak, 0


@section
def _advance(
    island: Ints, plan: Floats, report: Floats, keys: tuple[int, int], layout: Ints, work: Floats, shared: Floats,
    scratch: Scratch,
) -> int:  # fmt: skip
    """One island through one row. Return _SOUND, or what stopped it as `sweep` does."""
    buffer = matrix_at(island[ADDRESS], island[ROWS], island[CAPACITY])
    cloud, linear = buffer[1:], buffer[0][: island[SIZE]]
    if plan[ACTION] != KEEP and not island[WEIGHED]:
        weights.exponentiate(cloud[-1], plan[PIVOT], linear)
    size = select(cloud, linear, plan, keys[0], scratch)
    if size > island[CAPACITY]:
        return size
    island[SIZE] = size
    if len(layout):
        peak, first = _move(cloud, size, layout, work, shared, keys[1])
    else:
        peak, first = weights.peak_of(cloud[-1][:size]), 0
    if math.isnan(peak):
        return -first
    weights.exponentiate(cloud[-1], peak, buffer[0][:size])
    weights.summarise(cloud, buffer[0][:size], peak, report)
    island[WEIGHED] = True
    return _SOUND


@hot_kernel
def sweep(
    table: Ints,
    start: int,
    stop: int,
    plans: Floats,
    reports: Floats,
    seed: int,
    step: int,
    purpose: int,
    step_table: Floats,
    below: float,
    scheme: int,
    layout: Ints,
    work: Floats,
    shared: Floats,
    spare: Floats,
    line: Floats,
    ends: Indices,
    marks: Indices,
) -> tuple[int, int]:
    """Take the islands at places `start` to `stop` through some rows; an empty layout means no move.

    The plans are for the first row, and after each an island makes its own. Its reports lie end to end.

    Return DONE, or the place of the island that stopped at the earliest row, and why: a positive number is the capacity
    that it needs, and any other is minus the first particle of a block on which the model failed. All the islands have
    then reported on the rows before that one.
    """
    scratch, rows, stopped, why = Scratch(spare, line, ends, marks), len(step_table), DONE, 0
    width, together = (
        reports.shape[1] // rows,
        max(_IN_CACHE // max(table[start, CAPACITY], 1), 1) if rows > 1 else stop,
    )
    for first in range(start, stop, together):
        row = 0
        while row < rows:
            if len(layout):
                blocks.prepare(layout, work, shared, step_table[row])
            for place in range(first, min(first + together, stop)):
                island, plan, own = table[place], plans[place], reports[place]
                if row:
                    planning.plan_by_itself(own[(row - 1) * width :], below, scheme, plan)
                keys = (
                    random.key_of(seed, island[NUMBER], step + row, 2 * purpose + random.SELECT),
                    random.key_of(seed, island[NUMBER], step + row, 2 * purpose + random.MOVE),
                )
                fault = _advance(island, plan, own[row * width :][:width], keys, layout, work, shared, scratch)
                if fault != _SOUND:
                    rows, stopped, why = row, place, fault
                    break
            row += 1
    return stopped, why


@kernel
def keep(table: Ints, start: int, stop: int, kept: Floats, back: bool) -> None:
    """Copy each island's cloud into a row of `kept`, or back from there. Its size must be what it was."""
    for place in range(start, stop):
        island, size = table[place], table[place, SIZE]
        cloud = matrix_at(island[ADDRESS], island[ROWS], island[CAPACITY])[1:]
        for row in range(len(cloud)):
            live, copy = cloud[row][:size], kept[place][row * size :][:size]
            blocks.copy(copy if back else live, live if back else copy)
        if back:
            island[WEIGHED] = False
