"""Five unbiased resampling schemes, each in O(n) and nearly free of data-dependent branches.

A scheme lays the particles' expected offspring end to end on a line and throws points at it. Its result is
*marks*: every particle writes its number in the slot of its first offspring, where a childless one is
overwritten by the next. A running maximum of the marks is then the ancestor of each slot.

Lengths are first rounded to a grid on which every sum is exact. So sums can be taken eight at a time, a weight of zero
takes up no room at all, and no particle's expectation is off by more than 2^-33, or 2^-50 of all the offspring.
"""

import math
from typing import NamedTuple

import numpy as np

from islandpf.arrays import Floats, Indices, aligned
from islandpf.kernels import lanes, maths
from islandpf.kernels.bits import as_bits, as_float, choose
from islandpf.kernels.jit import helper, inline, section
from islandpf.kernels.random import uniform, uniform_pair

MULTINOMIAL, STRATIFIED, SYSTEMATIC, RESIDUAL, COMBINED = range(5)

_ONE = 2.0**32
_EXPONENT_BITS = 0x7FF << 52


class Scratch(NamedTuple):
    """One thread's working space."""

    spare: Floats
    line: Floats
    ends: Indices
    """`ends[i]` counts the offspring of particles 0 to i."""
    marks: Indices

    @classmethod
    def holding(cls, particles: int) -> "Scratch":
        """Space for islands of up to this size."""
        length = particles + 2 * lanes.WIDTH
        return cls(aligned(1, length)[0], aligned(1, length)[0], *np.zeros((2, length), np.uint32))


@inline
def _rounder(total: float) -> float:
    """A power of two beyond twice the total. Adding it and taking it away again rounds a length to the grid."""
    return float(4.0 * as_float(as_bits(total + 1.0) & _EXPONENT_BITS))


@helper
def _lay_out(lengths: Floats, scale: float, total: float, line: Floats) -> None:
    """Fill `line`, which may be `lengths`, with the running sum of the scaled lengths. It ends at about `total`."""
    factor, rounder, before = lanes.repeat(scale), lanes.repeat(_rounder(total)), lanes.repeat(0.0)
    for start in range(0, len(lengths), lanes.WIDTH):
        rounded = lanes.subtract(lanes.add_product(rounder, lanes.load(lengths, start, 0.0), factor), rounder)
        sums = lanes.running_sum(rounded)
        lanes.store(line, start, lanes.add(before, sums))
        before = lanes.add(before, lanes.last(sums))


@helper
def mark(ends: Indices, marks: Indices) -> None:
    """The marks of these cumulative numbers of offspring."""
    for slot in range(np.int64(ends[-1])):
        marks[slot] = 0
    whole = (len(ends) - 1) // 4 * 4
    for i in range(0, whole, 4):
        four = ends[i:]
        a, b, c, d = four[0], four[1], four[2], four[3]
        marks[a], marks[b], marks[c], marks[d] = i + 1, i + 2, i + 3, i + 4
    for i in range(whole, len(ends) - 1):
        marks[ends[i]] = i + 1


@helper
def systematic(weights: Floats, scale: float, count: int, draw: float, marks: Indices) -> None:
    """Points a unit apart (Carpenter, Clifford and Fearnhead 1999).

    Rounding may leave the line a little short, and the last particle then gets the last slot. So the line
    stops at the last particle that has any weight. The sum is in fixed point, and hides behind the marks' stores.
    """
    size = len(weights)
    while size > 1 and int(weights[size - 1] * scale * _ONE + 0.5) == 0:
        size -= 1
    for slot in range(count):
        marks[slot] = 0
    position, unit = int(draw * _ONE), scale * _ONE
    for i in range(size):
        marks[np.uint32(position >> 32)] = i
        position += int(weights[i] * unit + 0.5)


@helper
def _stratified(line: Floats, count: int, key: int, ends: Indices) -> None:
    """One point in each unit interval (Kitagawa 1996). It is hashed where needed, not stored."""
    length = line[-1]
    scale = count / length
    for i in range(len(line)):
        position = line[i] * scale
        stratum = np.floor(position)
        below = stratum + choose(uniform(key, as_bits(stratum + 2.0**52)) < position - stratum, 1.0, 0.0)
        ends[i] += np.int32(choose((line[i] == length) | (below > count), float(count), below))


@inline
def _passing(points: Floats, below: int, position: float) -> int:
    """How many points lie before a position, given that so many do."""
    found = lanes.WIDTH
    while found == lanes.WIDTH:
        found = lanes.count_below(lanes.load_all(points, below), position)
        below += found
    return below


@inline
def _bisect(points: Floats, count: int, position: float) -> int:
    low, high = 0, count
    while high - low > lanes.WIDTH:
        middle = (low + high) // 2
        low, high = (middle, high) if points[middle] < position else (low, middle)
    return low


@helper
def _multinomial(line: Floats, count: int, key: int, points: Floats, ends: Indices) -> None:
    """Independent points (Gordon, Salmond and Smith 1993), made in order from exponential gaps."""
    pairs = count // 2 + 1
    others = points[pairs:]
    for k in range(pairs):
        points[k], others[k] = uniform_pair(key, k)
    for k in range(2 * pairs):
        points[k] = maths.log_of_draw(points[k])
    _lay_out(points[: count + 1], -1.0, count + 30.0, points)
    scale = points[count] / line[-1] * (1 + 1e-15)  # No rounding may leave a point beyond the end of the line.
    for k in range(count, count + lanes.WIDTH):
        points[k] = math.inf

    # Each search waits for the one before it, so four stretches of the line take turns.
    quarter = len(line) // 4
    second, third, fourth = line[quarter:], line[2 * quarter :], line[3 * quarter :]
    second_ends, third_ends, fourth_ends = ends[quarter:], ends[2 * quarter :], ends[3 * quarter :]
    a, b = 0, _bisect(points, count, second[0] * scale)
    c, d = _bisect(points, count, third[0] * scale), _bisect(points, count, fourth[0] * scale)
    for i in range(quarter):
        a, b = _passing(points, a, line[i] * scale), _passing(points, b, second[i] * scale)
        c, d = _passing(points, c, third[i] * scale), _passing(points, d, fourth[i] * scale)
        ends[i] += a
        second_ends[i] += b
        third_ends[i] += c
        fourth_ends[i] += d
    for i in range(quarter, len(fourth)):
        d = _passing(points, d, fourth[i] * scale)
        fourth_ends[i] += d


@helper
def _grant(weights: Floats, scale: float, line: Floats, ends: Indices) -> None:
    """Count the whole parts of the expectations in `ends` (Liu and Chen 1998), and leave the rest in `line`."""
    factor, before = lanes.repeat(scale), lanes.repeat(0.0)
    for start in range(0, len(weights), lanes.WIDTH):
        expected = lanes.multiply(lanes.load(weights, start, 0.0), factor)
        whole = lanes.floor(expected)
        sums = lanes.running_sum(whole)
        lanes.store(line, start, lanes.subtract(expected, whole))
        lanes.store_whole(ends, start, lanes.add(before, sums))
        before = lanes.add(before, lanes.last(sums))


@section
def resample(scheme: int, weights: Floats, scale: float, count: int, key: int, scratch: Scratch) -> None:
    """Mark exactly `count` offspring, of which a particle expects its weight times `scale`."""
    if scheme == SYSTEMATIC:
        systematic(weights, scale, count, uniform(key, 0), scratch.marks)
        return
    line, ends = scratch.line[: len(weights)], scratch.ends[: len(weights)]
    if scheme >= RESIDUAL:
        _grant(weights, scale, line, ends)
    else:
        for i in range(len(ends)):
            ends[i] = 0
    left = count - int(ends[-1])
    if left:
        _lay_out(line if scheme >= RESIDUAL else weights, 1.0 if scheme >= RESIDUAL else scale, float(count), line)
        if scheme in (STRATIFIED, COMBINED):
            _stratified(line, left, key, ends)
        else:
            _multinomial(line, left, key, scratch.spare, ends)
    mark(ends, scratch.marks)
