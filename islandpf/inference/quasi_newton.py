"""Climb a smooth likelihood by BFGS (Nocedal and Wright 2006, chapter 6), with central differences."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from islandpf.arrays import Floats
from islandpf.inference.surface import Climb, Purpose, Surface

_DIFFERENCE, _LONGEST_STEP, _GAIN = 1e-4, 2.0, 1e-7
_MOST_ITERATIONS = 500
_LEAPS = 1, -1, 2, -2, 4, -4, 8, -8, 16, -16

_Height = Callable[[Floats], float]


class SmoothSurface(Surface):
    """One that is `noisy`, as an ensemble's is, is climbed under one seed."""

    def __init__(self, *arguments: Any, noisy: bool) -> None:
        super().__init__(*arguments)
        self.noisy = noisy

    def climb(self, start: Floats, scales: Floats, purpose: Purpose, fixed: int | None = None) -> Climb:
        axes = np.delete(np.diag(scales), [] if fixed is None else fixed, axis=0)
        steps = _ascent(lambda offsets: self.at(start + offsets @ axes, ()), len(axes))
        offsets, logliks = map(np.array, zip(*itertools.islice(steps, _MOST_ITERATIONS), strict=True))
        self._tick(1.0)
        return Climb(path := start + offsets @ axes, logliks, path[-1], scales)


def _ascent(height: _Height, count: int) -> Iterator[tuple[Floats, float]]:
    """Points and their heights, from the origin up."""
    point, level = np.zeros(count), height(np.zeros(count))
    while True:
        yield point, level
        inverse, slopes = None, _slopes(height, point, level)
        while slopes.any():
            direction = slopes / np.linalg.norm(slopes) if inverse is None else inverse @ slopes
            step, gain = _along(height, point, level, direction * min(_LONGEST_STEP / abs(direction).max(), 1.0))
            yield (point := point + step), (level := level + gain)
            if gain < _GAIN:
                break
            change = slopes - (slopes := _slopes(height, point, level))
            if (curvature := step @ change) > 0:
                inverse = np.eye(count) * curvature / (change @ change) if inverse is None else inverse
                turn = np.eye(count) - np.outer(step, change) / curvature
                inverse = turn @ inverse @ turn.T + np.outer(step, step) / curvature
        # Near a bound the map onto the line makes a plateau, whose slopes say nothing of what lies beyond.
        leaps = [point + leap * axis for axis in np.eye(count) for leap in _LEAPS]
        heights = list(map(height, leaps))
        if not max(heights, default=-math.inf) > level + 10 * _GAIN:
            return
        point, level = leaps[int(np.argmax(heights))], max(heights)


def _slopes(height: _Height, point: Floats, level: float) -> Floats:
    """Zero where the filter fails, so that a parameter stays on its own side of a cliff."""
    if level == -math.inf:
        return np.zeros(len(point))
    rises = np.array([height(point + step) - height(point - step) for step in _DIFFERENCE * np.eye(len(point))])
    return np.where(np.isfinite(rises), rises / (2 * _DIFFERENCE), 0.0)


def _along(height: _Height, point: Floats, level: float, step: Floats) -> tuple[Floats, float]:
    """A multiple of a step that leads upwards, and the gain."""
    gain_of = functools.cache(lambda factor: height(point + factor * step) - level)
    factor = 1.0
    while not gain_of(factor) > 0:
        if (factor := factor / 4) < 1e-12:
            return 0 * step, 0.0
    while 2 * factor * abs(step).max() <= _LONGEST_STEP and gain_of(2 * factor) > gain_of(factor):
        factor *= 2
    return factor * step, gain_of(factor)
