"""Linear algebra that NumPy lacks, or that it spreads over many calls, which small matrices cannot afford."""

import math

from islandpf.arrays import Floats
from islandpf.kernels import maths, weights
from islandpf.kernels.bits import fma
from islandpf.kernels.jit import helper, kernel

_SINGULAR = 1e-14  # A pivot this small beside its diagonal entry is all rounding.


@helper
def add_multiple(row: Floats, factor: float, other: Floats) -> None:
    for i in range(len(row)):
        row[i] = fma(factor, other[i], row[i])


@helper
def _add_four(row: Floats, factors: Floats, sign: float, others: Floats, start: int) -> None:
    """Four rows at a pass, since a pass is bound by loading and storing `row`."""
    p, q, r, s = sign * factors[0], sign * factors[1], sign * factors[2], sign * factors[3]
    a, b, c, d = others[0][start:], others[1][start:], others[2][start:], others[3][start:]
    for i in range(len(row)):
        row[i] = fma(s, d[i], fma(r, c[i], fma(q, b[i], fma(p, a[i], row[i]))))


@helper
def _take_away(row: Floats, factors: Floats, others: Floats, start: int) -> None:
    """row -= factors @ others[:, start:]"""
    whole = len(factors) // 4 * 4
    for k in range(0, whole, 4):
        _add_four(row, factors[k:], -1.0, others[k:], start)
    for k in range(whole, len(factors)):
        add_multiple(row, -factors[k], others[k][start:])


@kernel
def cholesky(cov: Floats, lower: Floats, upper: Floats) -> float:
    """Fill the factor and its transpose, which must hold zeros. Return log det L, or NaN if cov is singular."""
    log_determinant = 0.0
    for a in range(len(cov)):
        row = upper[a][a:]
        for i in range(len(row)):
            row[i] = cov[a, a + i]
        _take_away(row, lower[a][:a], upper, a)
        if not _SINGULAR * cov[a, a] < row[0] < math.inf:
            return math.nan
        pivot = math.sqrt(row[0])
        log_determinant, scale = log_determinant + maths.log(pivot), 1.0 / pivot
        for i in range(len(row)):
            lower[a + i, a] = row[i] = row[i] * scale
    return log_determinant


@kernel
def substitute(triangle: Floats, right: Floats, backwards: bool) -> None:
    """Replace `right` with the solution z of T z = right, for T lower triangular or, backwards, upper."""
    for count in range(len(triangle)):
        a = len(triangle) - 1 - count if backwards else count
        row, first, last = right[a], a + 1 if backwards else 0, len(triangle) if backwards else a
        _take_away(row, triangle[a][first:last], right[first:last], 0)
        scale = 1.0 / triangle[a, a]
        for i in range(len(row)):
            row[i] *= scale


@kernel
def centre(values: Floats, log_weights: Floats, shares: Floats, means: Floats) -> tuple[float, float]:
    """Take each row's weighted mean from it, and scale each column by the root of its share of the weight.

    The rows' products are then the scatter. Return the logarithm of the total weight, and the shares' squares.
    """
    peak = weights.peak_of(log_weights)
    weights.exponentiate(log_weights, peak, shares)
    mass, squares, _ = weights.sums(shares, shares)
    scale = 1.0 / mass if mass else 0.0
    for row in range(len(values)):
        means[row] = weights.sums(shares, values[row])[2] * scale
    for i in range(len(shares)):
        shares[i] = math.sqrt(shares[i] * scale)
    for row in range(len(values)):
        own, mean = values[row], means[row]
        for i in range(len(own)):
            own[i] = (own[i] - mean) * shares[i]
    return peak + maths.log(mass), squares * scale * scale
