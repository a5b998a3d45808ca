"""Weighted quantiles from histograms, which islands can add up and which need no sorting.

A *survey* is a histogram of each component over its whole range. Each level then has a *bracket* of values that holds
its quantile, and a histogram within that gives the answer or a narrower bracket.
"""

import math

import numpy as np

from islandpf.arrays import Floats, Indices, Ints
from islandpf.kernels import lanes, weights
from islandpf.kernels.bits import as_bits, choose, lowest_bit, matrix_at
from islandpf.kernels.jit import helper, inline, kernel, section
from islandpf.kernels.sweep import ADDRESS, CAPACITY, ROWS, SIZE, WEIGHED
from islandpf.kernels.weights import MASS, MOMENTS, PEAK, SQUARES

START, SCALE, MIDDLE, FRAME = range(4)
"""A component's survey has bins of width 1 / SCALE from START on, of which the outer two are open. An angle is taken
within half a turn of MIDDLE, which is NaN for any other component."""

WEIGHT, LEAST, GREATEST, BIN = range(4)
"""A bin within a bracket. An island's bins for a bracket come after its weight below that."""

CLOSE_ENOUGH = 1e-4
"""The most weight between an answer and the exact quantile."""


@inline
def _bin(place: float, bins: int) -> float:
    return float(choose(place > 0.0, choose(place < bins - 1.0, place, bins - 1.0), 0.0))


@section
def _buffer(island: Ints) -> Floats:
    return matrix_at(island[ADDRESS], island[ROWS], island[CAPACITY])


@section
def _values(island: Ints, component: int, middle: float, spare: Floats) -> Floats:
    values: Floats = _buffer(island)[1 + component][: island[SIZE]]
    if math.isnan(middle):
        return values
    for i in range(len(values)):
        spare[i] = values[i] - 2 * math.pi * np.rint((values[i] - middle) * (0.5 / math.pi))
    return spare[: len(values)]


@kernel
def survey(table: Ints, start: int, stop: int, frames: Floats, reports: Floats, spare: Floats, places: Indices) -> None:
    """An island's report is a summary with no moments, and then each component's bins."""
    bins = (reports.shape[1] - MOMENTS) // len(frames)
    for place in range(start, stop):
        island, report = table[place], reports[place]
        linear, log_weights = _buffer(island)[0][: island[SIZE]], _buffer(island)[-1][: island[SIZE]]
        report[weights.SIZE], report[PEAK] = len(linear), weights.peak_of(log_weights)
        if not island[WEIGHED]:
            weights.exponentiate(log_weights, report[PEAK], linear)
        for component in range(len(frames)):
            frame = frames[component]
            values, low, scale = _values(island, component, frame[MIDDLE], spare), frame[START], frame[SCALE]
            for i in range(len(values)):
                places[i] = np.int32(_bin((values[i] - low) * scale, bins))
            histogram = report[MOMENTS + component * bins :]
            for i in range(len(values)):
                histogram[places[i]] += linear[i]
        for k in range(bins):
            report[MASS] += report[MOMENTS + k]
        report[SQUARES] = report[MASS]


@kernel
def first_brackets(reports: Floats, scales: Floats, frames: Floats, levels: Floats, brackets: Floats) -> float:
    """Fill in a row of bounds for each component and level, a little wider than a bin. Return the total weight."""
    bins, mass = (reports.shape[1] - MOMENTS) // len(frames), 0.0
    for island in range(len(reports)):
        mass += scales[island] * reports[island, MASS]
    for component in range(len(frames)):
        start, width, below, level = frames[component, START], 1.0 / frames[component, SCALE], 0.0, 0
        for k in range(bins):
            for island in range(len(reports)):
                below += scales[island] * reports[island, MOMENTS + component * bins + k]
            while level < len(levels) and (below >= levels[level] * mass or k == bins - 1):
                bracket, margin = brackets[component * len(levels) + level], 1e-9 * width + 1e-15 * abs(start)
                bracket[0] = start + k * width - margin if k else -math.inf
                bracket[1] = start + (k + 1) * width + margin if k < bins - 1 else math.inf
                level += 1
    return mass


@inline
def _way_along(value: float, low: float, high: float) -> float:
    """From 0 to 1. On one side of zero it goes by the bits, so that a wide bracket is split by orders of magnitude."""
    if low > 0.0 or high < 0.0:
        return float((as_bits(value) - as_bits(low)) / (as_bits(high) - as_bits(low)))
    return (value - low) / (high - low)


@helper
def _count(values: Floats, linear: Floats, low: float, high: float, report: Floats) -> None:
    bins, below = len(report) // BIN, lanes.repeat(0.0)
    for k in range(bins):
        report[1 + BIN * k + LEAST], report[1 + BIN * k + GREATEST] = math.inf, -math.inf
    for first in range(0, len(values), lanes.WIDTH):
        some = lanes.load(values, first, math.nan)
        below = lanes.add(below, lanes.where_below(some, low, lanes.load(linear, first, 0.0)))
        inside = lanes.within(some, low, high)
        while inside:
            i, inside = first + lowest_bit(inside), inside & (inside - 1)
            if linear[i] > 0.0:
                own = report[1 + BIN * int(_bin(_way_along(values[i], low, high) * bins, bins)) :]
                own[WEIGHT] += linear[i]
                own[LEAST], own[GREATEST] = min(own[LEAST], values[i]), max(own[GREATEST], values[i])
    report[0] = lanes.total(below)


@kernel
def count(
    table: Ints, start: int, stop: int, middles: Floats, brackets: Floats, reports: Floats, spare: Floats
) -> None:
    """After a survey. A bracket of NaN is passed over."""
    levels, width = len(brackets) // len(middles), reports.shape[1] // len(brackets)
    for place in range(start, stop):
        for component in range(len(middles)):
            values, linear = _values(table[place], component, middles[component], spare), _buffer(table[place])[0]
            for row in range(component * levels, (component + 1) * levels):
                if not math.isnan(brackets[row, 0]):
                    report = reports[place][row * width : (row + 1) * width]
                    _count(values, linear[: len(values)], brackets[row, 0], brackets[row, 1], report)


@kernel
def narrow(reports: Floats, scales: Floats, mass: float, levels: Floats, brackets: Floats, found: Floats) -> int:
    """Put each quantile in `found` and NaN in its bracket, or else narrow that. Return how many are still to find."""
    width, left = reports.shape[1] // len(brackets), 0
    for row in range(len(brackets)):
        if math.isnan(brackets[row, 0]):
            continue
        wanted, after, low, high = levels[row % len(levels)] * mass, 0.0, -math.inf, math.inf
        for island in range(len(reports)):
            after += scales[island] * reports[island, row * width]
        for column in range(row * width + 1, (row + 1) * width, BIN):
            weight, least, greatest = 0.0, math.inf, -math.inf
            for island in range(len(reports)):
                if scales[island] > 0.0:
                    own = reports[island][column:]
                    weight += scales[island] * own[WEIGHT]
                    least, greatest = min(least, own[LEAST]), max(greatest, own[GREATEST])
            if least <= greatest:
                after, low, high = after + weight, least, greatest
                if after >= wanted:
                    break
        if low == high or (low > -math.inf and after - wanted < CLOSE_ENOUGH * mass):
            found[row], low, high = high, math.nan, math.nan
        brackets[row, 0], brackets[row, 1] = low, high
        left += not math.isnan(low)
    return left
