"""The hot path: select, move, weigh and summarise each island in turn, while it is in the cache.

One call serves many islands, so Python's cost does not grow with their number. They are described by a
table with the columns below, since numba takes a list of arrays only slowly.
"""

import math

from islandpf.arrays import Floats, Indices, Ints
from islandpf.kernels import blocks, random, weights
from islandpf.kernels.bits import matrix_at
from islandpf.kernels.jit import helper, kernel
from islandpf.kernels.resampling import Scratch
from islandpf.kernels.selection import ACTION, KEEP, PIVOT, select

NUMBER, ADDRESS, ROWS, CAPACITY, SIZE, WEIGHED, TABLE_COLUMNS = range(7)
"""An island's buffer is a row of weights and then its cloud. If WEIGHED, that row is still up to date."""

DONE = -1


@helper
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
        log_weights, increments = cloud[-1][first : first + count], work[start + states]
        for i in range(count):
            log_weights[i] += increments[i]
        largest = weights.peak_of(log_weights)
        if math.isnan(largest):
            return math.nan, first
        peak = max(peak, largest)
        for row in range(states):
            blocks.copy(work[start + row][:count], cloud[row][first:])
    return peak, 0


@kernel
def sweep(
    table: Ints,
    start: int,
    stop: int,
    plans: Floats,
    reports: Floats,
    seed: int,
    step: int,
    purpose: int,
    step_data: Floats,
    layout: Ints,
    work: Floats,
    shared: Floats,
    spare: Floats,
    line: Ints,
    ends: Indices,
    marks: Indices,
) -> tuple[int, int]:
    """Advance the islands in rows `start` to `stop` of the table; an empty layout means no move.

    Return DONE, or the row at which it stopped and why: a positive number is the capacity that the island
    needs, and any other is minus the first particle of a block on which the model failed.
    """
    scratch = Scratch(spare, line, ends, marks)
    if len(layout):
        blocks.prepare(layout, work, shared, step_data)
    for row in range(start, stop):
        island = table[row]
        buffer = matrix_at(island[ADDRESS], island[ROWS], island[CAPACITY])
        cloud, linear, plan = buffer[1:], buffer[0][: island[SIZE]], plans[row]
        if plan[ACTION] != KEEP and not island[WEIGHED]:
            weights.exponentiate(cloud[-1], plan[PIVOT], linear)
        key = random.key_of(seed, island[NUMBER], step, 2 * purpose + random.SELECT)
        size = select(cloud, linear, plan, key, scratch)
        if size > island[CAPACITY]:
            return row, size
        island[SIZE] = size
        if len(layout):
            key = random.key_of(seed, island[NUMBER], step, 2 * purpose + random.MOVE)
            peak, first = _move(cloud, size, layout, work, shared, key)
        else:
            peak, first = weights.peak_of(cloud[-1][:size]), 0
        if math.isnan(peak):
            return row, -first
        weights.exponentiate(cloud[-1], peak, buffer[0][:size])
        weights.summarise(cloud, buffer[0][:size], peak, reports[row])
        island[WEIGHED] = True
    return DONE, 0
