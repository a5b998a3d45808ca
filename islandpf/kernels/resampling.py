"""Five unbiased resampling schemes, each in O(n) and free of data-dependent branches.

A scheme lays the particles' expected offspring end to end on a line and throws points at it. Its result is
*marks*: every particle writes its number in the slot of its first offspring, where a childless one is
overwritten by the next. A running maximum of the marks is then the ancestor of each slot.

Expected offspring are summed in fixed point, as multiples of 2^-32. That sum is exact and three times
quicker than one of doubles, a weight of zero takes up no room at all, and no particle's expectation is off
by more than 2^-33.
"""

import math
from typing import NamedTuple

import numpy as np

from islandpf.arrays import Floats, Indices, Ints, aligned
from islandpf.kernels import lanes, maths
from islandpf.kernels.jit import helper, inline
from islandpf.kernels.random import uniform

MULTINOMIAL, STRATIFIED, SYSTEMATIC, RESIDUAL, COMBINED = range(5)

_ONE = 2.0**32
_FRACTION = 2**32 - 1


class Scratch(NamedTuple):
    """One thread's working space."""

    spare: Floats
    line: Ints
    ends: Indices
    """`ends[i]` counts the offspring of particles 0 to i."""
    marks: Indices

    @classmethod
    def holding(cls, particles: int) -> "Scratch":
        """Space for islands of up to this size."""
        length = particles + lanes.WIDTH
        return cls(aligned(1, length)[0], aligned(1, length)[0].view(np.int64), *np.zeros((2, length), np.uint32))


@inline
def _fixed_point(expected: float) -> int:
    return int(expected * _ONE + 0.5)


@helper
def mark(ends: Indices, marks: Indices) -> None:
    """The marks of these cumulative numbers of offspring."""
    for slot in range(np.int64(ends[-1])):
        marks[slot] = 0
    for i in range(len(ends) - 1):
        marks[ends[i]] = i + 1


@helper
def systematic(weights: Floats, scale: float, count: int, draw: float, marks: Indices) -> None:
    """Points a unit apart (Carpenter, Clifford and Fearnhead 1999).

    Rounding may leave the line a little short, and the last particle then gets the last slot. So the line
    stops at the last particle that has any weight.
    """
    size = len(weights)
    while size > 1 and _fixed_point(weights[size - 1] * scale) == 0:
        size -= 1
    for slot in range(count):
        marks[slot] = 0
    position, unit = int(draw * _ONE), scale * _ONE
    for i in range(size):
        marks[np.uint32(position >> 32)] = i
        position += int(weights[i] * unit + 0.5)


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
def _multinomial(line: Ints, count: int, key: int, scratch: Scratch) -> None:
    """Independent points (Gordon, Salmond and Smith 1993), made in order from exponential gaps."""
    points, guide, ends = scratch.spare, scratch.marks, scratch.ends
    for k in range(count + 1):
        points[k] = uniform(key, k)
    for k in range(count + 1):
        points[k] = maths.log_of_draw(points[k])
    span = 0.0
    for k in range(count + 1):
        span -= points[k]
        points[k] = span
    for k in range(count, count + lanes.WIDTH):
        points[k] = math.inf

    # The guide counts the points before each cell, so that one comparison of eight ends most searches.
    cells, last = 0.5 * count / span, count // 2 + 2
    for cell in range(last):
        guide[cell] = 0
    for k in range(count):
        guide[np.uint32(points[k] * cells + 1.0)] = k + 1
    latest = np.uint32(0)
    for cell in range(last):
        latest = max(latest, guide[cell])
        guide[cell] = latest

    length = line[-1]
    scale = span / length
    for i in range(len(line)):
        position = line[i] * scale
        below, found = np.int64(guide[np.uint32(max(position * cells - 1e-6, 0.0))]), lanes.WIDTH
        while found == lanes.WIDTH:
            found = lanes.count_below(lanes.load_all(points, below), position)
            below += found
        ends[i] += count if line[i] == length else below


@helper
def resample(scheme: int, weights: Floats, scale: float, count: int, key: int, scratch: Scratch) -> None:
    """Mark exactly `count` offspring, of which a particle expects its weight times `scale`."""
    if scheme == SYSTEMATIC:
        systematic(weights, scale, count, uniform(key, 0), scratch.marks)
        return
    line, ends, length, certain = scratch.line[: len(weights)], scratch.ends[: len(weights)], 0, 0
    for i in range(len(line)):
        line[i], ends[i] = _fixed_point(weights[i] * scale), 0
    if scheme >= RESIDUAL:
        # The whole part of an expectation is granted outright (Liu and Chen 1998).
        for i in range(len(line)):
            certain += line[i] >> 32
            length += line[i] & _FRACTION
            ends[i], line[i] = certain, length
    else:
        for i in range(len(line)):
            length += line[i]
            line[i] = length
    if certain < count:
        if scheme in (STRATIFIED, COMBINED):
            _stratified(line, count - certain, key, ends)
        else:
            _multinomial(line, count - certain, key, scratch)
    mark(ends, scratch.marks)
