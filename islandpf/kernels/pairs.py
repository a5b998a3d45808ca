"""The density of a Gaussian mixture at many points: a sum over all pairs of particles.

A tile of points stays in the L1 cache while the mixture's centres go by, and the loop over the tile
vectorises with no sum across lanes. In units chosen so that a term is 2^-(distance squared), its exponent is
a dot product, four coordinates to a pass. Memory is linear in the particles.

A term's relative error is below 10^-9, plus 2^-52 times the squared distance from the centres' mean.
"""

import math

import numpy as np

from islandpf.arrays import Floats
from islandpf.kernels import maths
from islandpf.kernels.bits import fma
from islandpf.kernels.jit import inline, kernel

_TILE = 256
_UNDERFLOWED = 2.0**-900


@inline
def _plus_dot(total: float, points: Floats, row: int, i: int, centre: tuple[float, float, float, float]) -> float:
    total = fma(points[row + 1, i], centre[1], fma(points[row, i], centre[0], total))
    return float(fma(points[row + 3, i], centre[3], fma(points[row + 2, i], centre[2], total)))


@kernel
def _sum_tile(points: Floats, offsets: Floats, centres: Floats, levels: Floats, partial: Floats, sums: Floats) -> None:
    """sums[i] += 2^(offsets[i] + levels[j] + points[:, i] . centres[j]) for every j."""
    for j in range(len(levels)):
        level, exponents = levels[j], offsets
        for row in range(4, len(points), 4):
            centre = centres[j, row], centres[j, row + 1], centres[j, row + 2], centres[j, row + 3]
            for i in range(len(sums)):
                partial[i] = _plus_dot(offsets[i] if row == 4 else partial[i], points, row, i, centre)
            exponents = partial
        centre = centres[j, 0], centres[j, 1], centres[j, 2], centres[j, 3]
        for i in range(len(sums)):
            sums[i] += maths.rough_exp2(_plus_dot(exponents[i] + level, points, 0, i, centre))


class Mixture:
    """Of standard normal distributions around the columns of `centres`, with weights that sum to 1."""

    def __init__(self, centres: Floats, log_weights: Floats) -> None:
        self._middle, self._log_scale = centres.mean(axis=1, keepdims=True), len(centres) / 2 * math.log(2 * math.pi)
        scaled = self._scaled(centres)
        self._centres = np.ascontiguousarray(2 * scaled.T)
        self._levels = np.maximum(log_weights / math.log(2), -1e300) - (scaled * scaled).sum(axis=0)

    def _scaled(self, points: Floats) -> Floats:
        padding = np.zeros((-len(points) % 4, points.shape[1]))
        return np.vstack([(points - self._middle) / math.sqrt(2 * math.log(2)), padding])

    def log_density(self, points: Floats) -> Floats:
        """At each column."""
        scaled, partial = self._scaled(points), np.empty(_TILE)
        offsets, sums = -(scaled * scaled).sum(axis=0), np.zeros(points.shape[1])
        for start in range(0, len(sums), _TILE):
            tile = slice(start, start + _TILE)
            _sum_tile(scaled[:, tile].copy(), offsets[tile], self._centres, self._levels, partial, sums[tile])
        logs = np.log(sums)
        for i in np.flatnonzero(sums < _UNDERFLOWED * len(self._levels)):  # A point far from every centre.
            exponents = (offsets[i] + self._levels + self._centres @ scaled[:, i]) * math.log(2)
            logs[i] = exponents.max() + math.log(np.exp(exponents - exponents.max()).sum())
        return logs - self._log_scale
