"""Binomial and Poisson quantiles, a row at a time. With p = 0 and the mean held, the first law becomes the second.

Below a mean of `WALKED_BELOW`, sixteen lanes count up from zero in step. From there on, a Cornish-Fisher expansion
gives the quantile of a normal draw to within a known error. Only where that leaves the whole number in doubt are the
probabilities added up. This is the way of Giles (2016) for the Poisson law.
"""

import math
from typing import Any, TypeAlias

import numpy as np

from islandpf.kernels import lanes, special
from islandpf.kernels.bits import choose, fma, stack_doubles
from islandpf.kernels.jit import helper, inline

Row: TypeAlias = Any
"""A pointer to as many doubles as a function is told, which is a multiple of 16 and at most `STACK_DOUBLES`."""

WALKED_BELOW = 16.0

_LONGEST_WALK = 80  # Only a draw within rounding of 1 gets this far.
_RECIPROCALS = 1.0 / np.arange(1, _LONGEST_WALK + 1)
_NEGLIGIBLE = 1e-16
_LEAST_DOUBT = 1e-10  # A normal draw is no more accurate itself.


@inline
def _four_steps(walker: Any, slope: Any, offset: Any, k: int) -> Any:
    gap, term, found = walker
    for step in range(4):
        found = lanes.add_sign_bit(found, gap)
        term = lanes.multiply(term, lanes.add_product(offset, slope, lanes.repeat(_RECIPROCALS[k + step])))
        gap = lanes.add(gap, term)
    return gap, term, found


@helper
def walk(terms: Row, slopes: Row, offsets: Row, draws: Row, out: Row, count: int) -> None:
    """The quantiles of uniform draws. `terms` is P(0), and P(k) / P(k - 1) is slope / k + offset."""
    for a in range(0, count, 2 * lanes.WIDTH):
        b, k, none = a + lanes.WIDTH, 0, lanes.repeat(2.0**52)
        first, second = lanes.load_from(terms, a), lanes.load_from(terms, b)
        first = lanes.subtract(first, lanes.load_from(draws, a)), first, none
        second = lanes.subtract(second, lanes.load_from(draws, b)), second, none
        while lanes.any_negative(first[0], second[0]) and k < _LONGEST_WALK:
            first = _four_steps(first, lanes.load_from(slopes, a), lanes.load_from(offsets, a), k)
            second = _four_steps(second, lanes.load_from(slopes, b), lanes.load_from(offsets, b), k)
            k += 4
        lanes.store_to(out, a, lanes.subtract(first[2], none))
        lanes.store_to(out, b, lanes.subtract(second[2], none))


@helper
def expand(means: Row, chances: Row, normals: Row, out: Row, count: int) -> None:
    """The quantiles at standard normal draws, for chances up to a half."""
    doubts, doubtful = stack_doubles(), 0
    for i in range(count):
        mean, p, w = means[i], chances[i], normals[i]
        sd, whole, pq, square = math.sqrt(mean * (1.0 - p)), np.floor(mean), p * (1.0 - p), w * w
        over_sd = 1.0 / sd
        skew = fma(1.0 - 2.0 * p, square, 2.0 + 2.0 * p) * (1 / 6)
        rest = fma(-1.0 - 2.0 * pq, square, fma(14.0, pq, -2.0)) * (1 / 72) * over_sd
        gap = fma(sd + rest, w, (mean - whole) + skew)
        error = fma(fma(square, 1 / 100, 1 / 80), square, 1 / 40) * over_sd * over_sd
        in_doubt = (abs(gap - np.rint(gap)) < error) & (error > _LEAST_DOUBT)
        out[i], doubts[i] = whole + np.floor(gap), choose(in_doubt, 1.0, 0.0)
        doubtful += in_doubt
    i = 0
    while doubtful:
        if doubts[i] != 0.0:
            out[i], doubtful = _add_up(means[i], chances[i], normals[i], out[i]), doubtful - 1
        i += 1


@helper
def _add_up(mean: float, p: float, normal: float, guess: float) -> float:
    """The quantile, from the probabilities on both sides of a guess, each as a multiple of the guess's own."""
    slope, offset = (mean + p) / (1.0 - p), -p / (1.0 - p)
    k = max(guess, 0.0) if guess * p < mean else np.floor(mean)
    below, term, j = 0.0, 1.0, k
    while j > 0.0 and term > _NEGLIGIBLE * below:
        term *= j / fma(offset, j, slope)
        below, j = below + term, j - 1.0
    total, term, j = below + 1.0, 1.0, k + 1.0
    while term > _NEGLIGIBLE * total:
        term *= slope / j + offset
        total, j = total + term, j + 1.0
    target, term = 0.5 * special.erfc(-math.sqrt(0.5) * normal) * total, 1.0
    while below + term < target and k < j - 2.0:
        below, k = below + term, k + 1.0
        term *= slope / k + offset
    while below >= target and k > 0.0 and term > _NEGLIGIBLE * target:
        term *= k / fma(offset, k, slope)
        below, k = below - term, k - 1.0
    return float(k)
