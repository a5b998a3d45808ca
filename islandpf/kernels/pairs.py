"""The density of a Gaussian mixture at many points: a sum over all pairs of particles.

A tile of points stays in the L1 cache while the mixture's centres go by, and the loop over the tile
vectorises with no sum across lanes. In units chosen so that a term is 2^-(distance squared), its exponent is
a dot product, four coordinates to a pass. Memory is linear in the particles.

A term's relative error is below 3 10^-7, plus 2^-52 times the squared distance from the centres' mean.
"""

import math

import numpy as np

from islandpf.arrays import Floats, aligned
from islandpf.kernels import maths
from islandpf.kernels.bits import fma
from islandpf.kernels.jit import inline, kernel

_TILE = 512
_FLOOR = -1000.0
_UNDERFLOWED = -600.0


@inline
def _four(centre: Floats, row: int) -> tuple[float, float, float, float]:
    return centre[row], centre[row + 1], centre[row + 2], centre[row + 3]


@inline
def _plus_dot(total: float, points: Floats, row: int, i: int, centre: tuple[float, float, float, float]) -> float:
    total = fma(points[row + 1, i], centre[1], fma(points[row, i], centre[0], total))
    return float(fma(points[row + 3, i], centre[3], fma(points[row + 2, i], centre[2], total)))


@kernel
def _sum_tile(points: Floats, offsets: Floats, centres: Floats, partial: Floats, far: bool, sums: Floats) -> None:
    """sums[i] += 2^(offsets[i] + points[:, i] . centres[j]) for every j. Two centres share each load of a point.

    Unless some pairs are `far` apart, no exponent needs holding above the floor.
    """
    for j in range(0, len(centres), 2):
        firsts = seconds = offsets
        for row in range(4, len(points), 4):
            one, other = _four(centres[j], row), _four(centres[j + 1], row)
            for i in range(len(sums)):
                partial[row // 4 % 2, i] = _plus_dot(firsts[i], points, row, i, one)
                partial[row // 4 % 2 + 2, i] = _plus_dot(seconds[i], points, row, i, other)
            firsts, seconds = partial[row // 4 % 2], partial[row // 4 % 2 + 2]
        one, other = _four(centres[j], 0), _four(centres[j + 1], 0)
        if far:
            for i in range(len(sums)):
                x, y = _plus_dot(firsts[i], points, 0, i, one), _plus_dot(seconds[i], points, 0, i, other)
                sums[i] = maths.plus_exp2(maths.plus_exp2(sums[i], max(x, _FLOOR)), max(y, _FLOOR))
        else:
            for i in range(len(sums)):
                x, y = _plus_dot(firsts[i], points, 0, i, one), _plus_dot(seconds[i], points, 0, i, other)
                sums[i] = maths.plus_exp2(maths.plus_exp2(sums[i], x), y)


class Mixture:
    """Of standard normal distributions around the columns of `centres`, with weights that sum to 1."""

    def __init__(self, centres: Floats, log_weights: Floats) -> None:
        self._middle, self._log_scale = centres.mean(axis=1, keepdims=True), len(centres) / 2 * math.log(2 * math.pi)
        if len(log_weights) % 2:  # Split the last centre in two.
            centres, log_weights = np.hstack([centres, centres[:, -1:]]), np.r_[log_weights, log_weights[-1]]
            log_weights[-2:] -= math.log(2)
        scaled, powers = self._scaled(centres), np.maximum(log_weights / math.log(2), -1e300)
        levels = powers - (squares := (scaled * scaled).sum(axis=0))
        self._near = float((np.sqrt(np.maximum(powers - _FLOOR, 0.0)) - np.sqrt(squares)).min())
        """No term of a point within this distance of the middle is below the floor."""
        self._centres = np.ascontiguousarray(_padded(2 * scaled, levels).T)

    def _scaled(self, points: Floats) -> Floats:
        return np.asarray((points - self._middle) / math.sqrt(2 * math.log(2)))

    def log_density(self, points: Floats) -> Floats:
        """At each column."""
        scaled, partial, (sums, own) = self._scaled(points), aligned(4, _TILE), aligned(2, _TILE)
        offsets, scaled, logs = -(scaled * scaled).sum(axis=0), _padded(scaled, 1.0), np.empty(points.shape[1])
        tile = aligned(len(scaled), _TILE)
        for start in range(0, len(logs), _TILE):
            some, count = slice(start, start + _TILE), min(_TILE, len(logs) - start)
            tile[:, :count], own[:count], sums[:] = scaled[:, some], offsets[some], 0.0
            _sum_tile(tile, own, self._centres, partial, math.sqrt(-own[:count].min()) >= self._near, sums[:count])
            logs[some] = np.log(sums[:count])
        for i in np.flatnonzero(logs < _UNDERFLOWED):  # A point far from every centre.
            exponents = (offsets[i] + self._centres @ scaled[:, i]) * math.log(2)
            logs[i] = exponents.max() + math.log(np.exp(exponents - exponents.max()).sum())
        return logs - self._log_scale


def _padded(coordinates: Floats, last: Floats | float) -> Floats:
    """One more coordinate carries each centre's own term into the dot product; zeros make up a multiple of 4."""
    padded = np.zeros((len(coordinates) // 4 * 4 + 4, coordinates.shape[1]))
    padded[: len(coordinates)], padded[len(coordinates)] = coordinates, last
    return padded
