"""The analysis of the local ensemble transform Kalman filter, one component at a time.

With S the whitened anomalies of the observations nearby, each times the root of its weight, and A = I + S'S, a
component's anomalies x become A^(-1/2) x, and its mean moves by x' A^-1 S' d. No matrix need be factorised for that:
both come from the few vectors that Lanczos's method makes of x, in which A is a tridiagonal T. The inverse root of T is
a sum of shifted inverses, from the trapezoidal rule on T^(-1/2) = (2 / pi) * integral of e^u (T + e^2u)^-1 du.

A row of members is padded with zeros to whole lanes.
"""

import math

from islandpf.arrays import Floats, Ints
from islandpf.kernels import lanes
from islandpf.kernels.jit import helper, inline, kernel

_TOLERANCE = 1e-9
"""Of the residual of A^-1 x, beside x."""
_SPACING, _MARGIN = 0.5, 6.0
"""The rule's error is 4 exp(-pi^2 / spacing), and that of summing its tails in closed form exp(-3 margin): 1e-8."""
SHIFTS = 128
"""Enough for eigenvalues up to 10^44."""


@inline
def _dot(a: Floats, b: Floats) -> float:
    total = lanes.repeat(0.0)
    for start in range(0, len(a), lanes.WIDTH):
        total = lanes.add_product(total, lanes.load_all(a, start), lanes.load_all(b, start))
    return float(lanes.total(total))


@inline
def _add(row: Floats, factor: float, other: Floats) -> None:
    factors = lanes.repeat(factor)
    for start in range(0, len(row), lanes.WIDTH):
        lanes.store(row, start, lanes.add_product(lanes.load_all(row, start), factors, lanes.load_all(other, start)))


@inline
def _set(row: Floats, factor: float, other: Floats) -> None:
    factors = lanes.repeat(factor)
    for start in range(0, len(row), lanes.WIDTH):
        lanes.store(row, start, lanes.multiply(factors, lanes.load_all(other, start)))


@inline
def _combine(out: Floats, factors: Floats, rows: Floats, chosen: Ints) -> None:
    """out = factors @ rows[chosen]"""
    for start in range(0, len(out), lanes.WIDTH):
        total = lanes.repeat(0.0)
        for k in range(len(chosen)):
            total = lanes.add_product(total, lanes.repeat(factors[k]), lanes.load_all(rows[chosen[k]], start))
        lanes.store(out, start, total)


@helper
def _lanczos(
    basis: Floats, observed: Floats, near: Ints, weights: Floats, diagonal: Floats, beside: Floats, spare: Floats
) -> int:
    """From the unit vector in the first row of the basis. Fill in the others and T, and return the size of T."""
    size, pivot, residual = 0, 1.0, 1.0
    while True:
        vector, following = basis[size], basis[size + 1]
        for k in range(len(near)):
            spare[k] = weights[k] * _dot(observed[near[k]], vector)
        _combine(following, spare, observed, near)
        stretch = _dot(following, vector)
        for earlier in range(size, -1, -1):  # Against them all, since one sharp observation soon spoils the recurrence.
            _add(following, -_dot(following, basis[earlier]), basis[earlier])
        diagonal[size], beside[size] = 1.0 + stretch, math.sqrt(_dot(following, following))
        pivot = max(diagonal[size] - (beside[size - 1] ** 2 / pivot if size else 0.0), 1.0)
        residual, size = residual * beside[size] / pivot, size + 1
        if not residual > _TOLERANCE or size == len(basis) - 1:
            return size
        _set(following, 1.0 / beside[size - 1], following)


@helper
def _solve_shifted(diagonal: Floats, beside: Floats, shifts: Floats, solutions: Floats) -> None:
    """Column s gets (T + shift s)^-1 e1. Eliminating from the last row up leaves each entry a multiple of the last."""
    for k in range(len(diagonal) - 1, -1, -1):
        own, below, squared = solutions[k], solutions[k + 1], beside[k] ** 2 * (k < len(diagonal) - 1)
        for s in range(len(shifts)):
            own[s] = 1.0 / max(diagonal[k] + shifts[s] - (squared * below[s] if squared else 0.0), 1.0)
    for k in range(1, len(diagonal)):
        own, above, factor = solutions[k], solutions[k - 1], -beside[k - 1]
        for s in range(len(shifts)):
            own[s] *= factor * above[s]


@kernel
def analyse(
    anomalies: Floats,
    observed: Floats,
    innovations: Floats,
    ends: Ints,
    neighbours: Ints,
    weights: Floats,
    inflation: float,
    basis: Floats,
    solutions: Floats,
    room: Floats,
    out: Floats,
) -> None:
    """Fill a row of `out` with each member's distance from the forecast's mean, for each row of anomalies.

    `observed` and the innovations are whitened, over the root of the members less one, and zero where nothing was seen.
    Row i has the `neighbours` and `weights` from `ends[i]` to `ends[i + 1]`. The basis has two rows more than there are
    members, and so has `solutions`, with `SHIFTS` columns. The five rows of `room` are as long as any of these.
    """
    diagonal, beside, spare, nodes, shifts = room[0], room[1], room[2], room[3], room[4]
    lowest = math.exp(-_MARGIN)
    for s in range(SHIFTS):  # The first stands for all those below the second, whose shifts are as good as zero.
        node = lowest * math.exp(_SPACING * (s - 1))
        nodes[s], shifts[s] = (node, node * node) if s else (lowest / math.expm1(_SPACING), 0.0)
    for component in range(len(anomalies)):
        own, result, pull = anomalies[component], out[component], basis[-1]
        near, tapers = neighbours[ends[component] : ends[component + 1]], weights[ends[component] :]
        length = math.sqrt(_dot(own, own))
        for k in range(len(near)):
            spare[k] = tapers[k] * innovations[near[k]]
        _combine(pull, spare, observed, near)
        if not length or not _dot(pull, pull):  # No observation nearby, and so nothing for inflation to make up for.
            reach = 0.0
            for k in range(len(near)):
                reach += _dot(observed[near[k]], observed[near[k]])
            if not length or not reach:
                _set(result, 1.0, own)
                continue
        _set(basis[0], 1.0 / length, own)
        size = _lanczos(basis[:-1], observed, near, tapers, diagonal, beside, spare)
        largest = 1.0
        for k in range(size):
            largest = max(largest, 2 * diagonal[k])
        count = min(2 + int((2 * _MARGIN + 0.5 * math.log(min(largest, 1e300))) / _SPACING), SHIFTS)
        _solve_shifted(diagonal[:size], beside, shifts[:count], solutions)
        shift = 0.0
        _set(result, 0.0, own)
        for k in range(size):
            root = 0.0 if k else 1.0 / (nodes[count - 1] * math.expm1(_SPACING))  # Far above, T is as good as zero.
            for s in range(count):
                root += nodes[s] * solutions[k, s]
            _add(result, inflation * length * root * (2 * _SPACING / math.pi), basis[k])
            shift += length * solutions[k, 0] * _dot(basis[k], pull)
        for member in range(len(result)):
            result[member] += shift
