"""A confidence interval from the profile of the likelihood, with the allowance for Monte Carlo error of Ionides, Bretó,
Park, Smith and King (2017)."""

import math
from concurrent.futures import Executor
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from islandpf.arrays import Floats
from islandpf.inference.maximum import Maximum
from islandpf.inference.surface import Surface

_PURPOSE = 100
_FIRST_STEP, _FARTHEST = 0.05, 25.0
_ON_EACH_SIDE, _REPLICATES, _HALVINGS = 8, 4, 12
_SPAN = 0.75
"""The share of the points that each local quadratic is fitted to."""
CLIMBS = 2 * _ON_EACH_SIDE + 12
"""About how many a profile takes."""


class Profile(NamedTuple):
    """Along the line that the parameter's range maps onto. An end is infinite if the likelihood never falls enough."""

    low: float
    high: float
    points: Floats
    logliks: Floats
    grid: Floats
    smoothed: Floats
    cutoff: float


class _Profiler:
    def __init__(self, surface: Surface, top: Maximum, place: int) -> None:
        self._surface, self._top, self._place = surface, top, place
        self.centre, self.scale = float(top.point[place]), float(top.scales[place])

    def at(self, value: float, near: Floats) -> tuple[float, Floats]:
        """The most that the others can make of one value, and where."""
        start, purpose = near.copy(), (_PURPOSE, self._place, int(np.float64(value).view(np.uint64)))
        start[self._place] = value
        end = self._surface.climb(start, self._top.scales, purpose, self._place).end
        return self._surface.estimate(end, _REPLICATES, purpose).loglik, end

    def walk_out(self, sign: int, fall: float) -> dict[float, tuple[float, Floats]]:
        """In steps that double, until the profile has fallen so far."""
        found, step, near = {}, _FIRST_STEP, self._top.point
        while step < 2 * _FARTHEST:
            loglik, near = found[self.centre + sign * step * self.scale] = self.at(
                self.centre + sign * step * self.scale, near
            )
            if loglik < self._top.estimate.loglik - fall:
                break
            step *= 2
        return found

    def crossing(self, found: dict[float, tuple[float, Floats]], level: float) -> float:
        """Of an exact profile, by bisection. What it visits is added to what was found."""
        inside, outside = [self.centre, *found][-2:]
        if found[outside][0] > level:
            return math.copysign(math.inf, outside - self.centre)
        near = found[inside][1] if inside in found else self._top.point
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            loglik, end = found[middle] = self.at(middle, near)
            inside, outside, near = (middle, outside, end) if loglik > level else (inside, middle, near)
        return (inside + outside) / 2


def profile(surface: Surface, top: Maximum, place: int, mass: float, threads: Executor) -> Profile:
    profiler, half_chi_square = _Profiler(surface, top, place), NormalDist().inv_cdf((1 + mass) / 2) ** 2 / 2
    level, fall = top.estimate.loglik - half_chi_square, 2 * half_chi_square + 0.5 + 8 * top.estimate.error
    sides = list(threads.map(profiler.walk_out, (-1, 1), [fall if surface.noisy else half_chi_square] * 2))
    reaches = []
    for side in sides:  # As far as a parabola through the last point would take to fall as far as was wanted.
        before, last = [profiler.centre, *side][-2:]
        share = math.sqrt(min(fall / max(top.estimate.loglik - side[last][0], 1e-9), 1.0))
        reaches.append((last - profiler.centre) * max(share, 0.6 if before != profiler.centre else 0.1))
    ends = None if surface.noisy else list(threads.map(profiler.crossing, sides, [level] * 2))
    found = {profiler.centre: (top.estimate.loglik, top.point)} | sides[0] | sides[1]
    wanted = [profiler.centre + reach * (i + 0.97) / _ON_EACH_SIDE for reach in reaches for i in range(_ON_EACH_SIDE)]
    nearest = [found[min(found, key=lambda known: abs(known - value))][1] for value in wanted]
    found |= dict(zip(wanted, threads.map(profiler.at, wanted, nearest), strict=True))
    shown = (value for value in found if found[value][0] > -math.inf and min(wanted) <= value <= max(wanted))
    points = np.array(sorted(shown))
    logliks = np.array([found[value][0] for value in points.tolist()])
    if ends is not None:
        return Profile(ends[0], ends[1], points, logliks, points, logliks, level)
    edges = [
        v if abs(v - profiler.centre) < _FARTHEST * profiler.scale else math.copysign(math.inf, v - profiler.centre)
        for v in (min(found), max(found))
    ]
    return adjusted(points, logliks, half_chi_square, edges)


def _quadratic(points: Floats, logliks: Floats, at: float) -> tuple[Floats, Floats]:
    """The local fit's value, slope and half its curvature, and their covariance."""
    gaps = points - at
    width = 1.001 * np.sort(abs(gaps))[min(max(int(_SPAN * len(gaps)), 5), len(gaps) - 1)]
    roots = np.maximum(1 - abs(gaps / width) ** 3, 0) ** 1.5
    solver = (
        np.linalg.pinv(np.vander(gaps / width, 3, increasing=True) * roots[:, None]) / width ** np.arange(3)[:, None]
    )
    fit = solver @ (roots * logliks)
    residuals = roots * (logliks - np.polynomial.polynomial.polyval(gaps, fit))
    return fit, solver @ solver.T * (residuals @ residuals) / max(np.count_nonzero(roots) - 3, 1)


def adjusted(points: Floats, logliks: Floats, half_chi_square: float, edges: list[float]) -> Profile:
    """From noisy points of a profile. Where their curve never falls to the cutoff, the interval ends at the `edges`."""
    grid = np.interp(np.linspace(0, len(points) - 1, 200), np.arange(len(points)), points)
    smoothed = np.array([_quadratic(points, logliks, at)[0][0] for at in grid])
    (_, slope, bend), cov = _quadratic(points, logliks, grid[smoothed.argmax()])
    # The variance of the top's place, beside the statistical one. On a flat profile the height's own error bounds it.
    along = np.array([0.0, 1.0, -slope / bend if bend else 0.0])
    share = along @ cov @ along / (-2 * bend) if bend < 0 else math.inf
    scatter = np.std(logliks - np.interp(points, grid, smoothed))
    cutoff = smoothed.max() - half_chi_square - min(half_chi_square * share, 3 * scatter)
    inside = np.flatnonzero(smoothed >= cutoff)
    low, high = edges
    if first := inside[0]:
        low = np.interp(cutoff, smoothed[[first - 1, first]], grid[[first - 1, first]])
    if (last := inside[-1]) < len(grid) - 1:
        high = np.interp(cutoff, smoothed[[last + 1, last]], grid[[last + 1, last]])
    return Profile(float(low), float(high), points, logliks, grid, smoothed, float(cutoff))
