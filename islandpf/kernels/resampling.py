"""Five unbiased resampling schemes, each in O(n) and free of data-dependent branches.

A scheme lays the particles' expected offspring end to end on a line and throws points at it. Its result is
`ends`: `ends[i]` counts the offspring of particles 0 to i.

Expected offspring are summed in fixed point, as multiples of 2^-32. That sum is exact and three times
quicker than one of doubles, a weight of zero takes up no room at all, and no particle's expectation is off
by more than 2^-33.
"""

import math

import numpy as np

from islandpf.arrays import Floats, Indices, Ints
from islandpf.kernels import lanes, maths
from islandpf.kernels.jit import helper, inline
from islandpf.kernels.random import uniform

MULTINOMIAL, STRATIFIED, SYSTEMATIC, RESIDUAL, COMBINED = range(5)

_ONE = 2.0**32
_FRACTION = 2**32 - 1


@inline
def fixed_point(expected: float) -> int:
    """An expected number of offspring, as `resample` takes it."""
    return int(expected * _ONE + 0.5)


@helper
def ancestors_of(ends: Indices, ancestors: Indices) -> None:
    """The parent of each offspring. `ancestors` needs one place more than there are offspring.

    Every particle writes its number at its first slot, where a childless one is overwritten by the next,
    and a running maximum fills the other slots.
    """
    count = np.int64(ends[-1])
    for slot in range(count):
        ancestors[slot] = 0
    for i in range(len(ends) - 1):
        ancestors[ends[i]] = i + 1
    latest = np.uint32(0)
    for slot in range(count):
        latest = max(latest, ancestors[slot])
        ancestors[slot] = latest


@helper
def systematic(line: Ints, count: int, draw: float, ends: Indices) -> None:
    """Points a unit apart (Carpenter, Clifford and Fearnhead 1999)."""
    length = line[-1]
    scale = count / length
    for i in range(len(line)):
        ends[i] += count if line[i] == length else min(int(line[i] * scale + draw), count)


@helper
def _stratified(line: Ints, count: int, key: int, ends: Indices) -> None:
    """One point in each unit interval (Kitagawa 1996). It is hashed where needed, not stored."""
    length = line[-1]
    scale = count / length
    for i in range(len(line)):
        position = line[i] * scale
        stratum = int(position)
        below = stratum + (uniform(key, stratum) < position - stratum)
        ends[i] += count if line[i] == length else min(below, count)


@helper
def _multinomial(line: Ints, count: int, key: int, ends: Indices, spare: Floats, guide: Indices) -> None:
    """Independent points (Gordon, Salmond and Smith 1993), made in order from exponential gaps."""
    points = spare[:count]
    for k in range(count):
        points[k] = -maths.log_of_normal(uniform(key, k), 0.0)
    span = 0.0
    for k in range(count):
        span += points[k]
        points[k] = span
    span -= maths.log_of_normal(uniform(key, count), 0.0)

    # The guide gives a point just short of each unit interval, so one vector comparison ends most searches.
    cells = count / span
    for cell in range(count + 2):
        guide[cell] = 0
    for k in range(count):
        guide[np.uint32(points[k] * cells) + np.uint32(1)] = k + 1
    latest = np.uint32(0)
    for cell in range(count + 2):
        latest = max(latest, guide[cell])
        guide[cell] = latest

    length = line[-1]
    scale = span / length
    for i in range(len(line)):
        position = line[i] * scale
        below, found = np.int64(guide[np.uint32(position * cells)]), lanes.WIDTH
        while found == lanes.WIDTH:
            found = lanes.count_below(lanes.load(points, below, math.inf), position)
            below += found
        ends[i] += count if line[i] == length else below


@helper
def resample(
    scheme: int, line: Ints, count: int, key: int, ends: Indices, spare: Floats, guide: Indices
) -> None:
    """Draw exactly `count` offspring. `line` holds their `fixed_point` expectations, and is used up.

    `spare` and `guide` are scratch space with `count + 2` places.
    """
    length, certain = 0, 0
    if scheme >= RESIDUAL:
        # The whole part of an expectation is granted outright (Liu and Chen 1998).
        for i in range(len(line)):
            certain += line[i] >> 32
            length += line[i] & _FRACTION
            ends[i], line[i] = certain, length
    else:
        for i in range(len(line)):
            ends[i] = 0
        for i in range(len(line)):
            length += line[i]
            line[i] = length
    if certain == count:
        return
    if scheme == SYSTEMATIC:
        systematic(line, count, uniform(key, 0), ends)
    elif scheme in (STRATIFIED, COMBINED):
        _stratified(line, count - certain, key, ends)
    else:
        _multinomial(line, count - certain, key, ends, spare, guide)
