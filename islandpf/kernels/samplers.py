"""Exact binomial, Poisson and gamma draws, a block at a time and in vectors.

Each takes one uniform draw, and hashes its bits for as many more as it needs. So a result depends on its own arguments
and draw alone, whatever else is in the block, and a sampler is an ordinary operation of a model's graph.

A count with a small mean is found by inversion, with eight lanes in step. The rest goes by rejection: one pass makes
the quick test that settles most lanes, and the others are packed together for the full test and for further attempts.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from islandpf.arrays import Floats
from islandpf.kernels import jit, lanes, maths
from islandpf.kernels.bits import STACK_DOUBLES, as_bits, choose, fma, pointer, stack_doubles
from islandpf.kernels.jit import helper, inline
from islandpf.kernels.random import box_muller, derive, uniform
from islandpf.kernels.special import stirling_tail

INVERTED_BELOW = 30.0
"""A mean. Hörmann's rejection holds from 10 up, but inversion is the quicker until here."""

_LONGEST_WALK = 160  # Only a draw within rounding of 1 gets this far.
_REJECTED = -1.0
_LARGEST = 2.0**53
_CHUNK = STACK_DOUBLES

_Pointer = Any


@helper
def _invert(gaps: _Pointer, terms: _Pointer, slopes: _Pointer, offsets: _Pointer, out: _Pointer, count: int) -> None:
    """Count up until the distribution passes the draw, from P(0) and its gap to the draw.

    P(k) / P(k - 1) is slope / k + offset for both laws.
    """
    for start in range(0, count, lanes.WIDTH):
        gap, term, found = lanes.load_from(gaps, start), lanes.load_from(terms, start), lanes.repeat(0.0)
        slope, offset, k = lanes.load_from(slopes, start), lanes.load_from(offsets, start), 1.0
        while lanes.any_negative(gap) and k < _LONGEST_WALK:
            found = lanes.plus_one_if_negative(found, gap)
            term = lanes.multiply(term, lanes.add_product(offset, slope, lanes.repeat(1.0 / k)))
            gap, k = lanes.add(gap, term), k + 1.0
        lanes.store_to(out, start, found)


def _rejection(attempt: Callable[[float, float, float], tuple[float, bool, bool]]) -> Callable[..., None]:
    """From two arguments and a draw, `attempt` gives a candidate and whether it passes the quick and the full test."""

    def sample(first: _Pointer, second: _Pointer, draws: _Pointer, out: _Pointer, count: int) -> None:
        """Lanes whose first argument is zero are left alone."""
        for i in range(count):
            candidate, sure, _ = attempt(first[i], second[i], draws[i])
            out[i] = choose(first[i] == 0.0, out[i], choose(sure, candidate, _REJECTED))
        places, found, left = stack_doubles(), stack_doubles(), 0
        for i in range(count):
            places[left] = i
            left += out[i] == _REJECTED
        a, b, u = stack_doubles(), stack_doubles(), stack_doubles()
        for j in range((left + 7) & -8):
            i = int(places[j]) if j < left else 0
            a[j], b[j], u[j] = first[i], second[i], draws[i]
        while left:
            for j in range((left + 7) & -8):  # Whole vectors, since a scalar tail would cost more than the rest.
                candidate, sure, passes = attempt(a[j], b[j], u[j])
                found[j], u[j] = choose(sure | passes, candidate, _REJECTED), uniform(as_bits(u[j]), 1)
            kept = 0
            for j in range(left):
                out[int(places[j])] = found[j]
                places[kept], a[kept], b[kept], u[kept] = places[j], a[j], b[j], u[j]
                kept += found[j] == _REJECTED
            left = kept

    return helper(sample)


@inline
def _binomial_attempt(n: float, p: float, draw: float) -> tuple[float, bool, bool]:
    """Hörmann's (1993) BTRS, for p up to a half. The ratio to the mode is arranged so that nothing cancels."""
    u, v, sd = draw - 0.5, uniform(as_bits(draw), 0), math.sqrt(n * p * (1.0 - p))
    b, edge = fma(2.53, sd, 1.15), 0.5 - abs(u)
    a = fma(0.0248, b, fma(0.01, p, -0.0873))
    k, mode = np.floor(fma(2.0 * a / edge + b, u, fma(n, p, 0.5))), np.floor((n + 1.0) * p)
    gap, rest = k - mode, n - k + 1.0
    ratio = (n - mode + 0.5) * maths.log1p(gap / rest) - (mode + 0.5) * maths.log1p(gap / (mode + 1.0))
    ratio += gap * maths.log(p * rest / ((1.0 - p) * (k + 1.0)))
    ratio += (stirling_tail(mode + 1.0) + stirling_tail(n - mode + 1.0)) - (
        stirling_tail(k + 1.0) + stirling_tail(rest)
    )
    height = v * fma(2.83, b, 5.1) * sd * edge * edge / (b * fma(b * edge, edge, a))
    return k, (edge >= 0.07) & ((0.92 - v) * b >= 4.2), (k >= 0.0) & (k <= n) & (maths.log(height) <= ratio)


@inline
def _poisson_attempt(rate: float, _: float, draw: float) -> tuple[float, bool, bool]:
    """Hörmann's (1993) PTRS. His constants leave the hat and the squeeze up to 1% out, so they are widened by that."""
    u, v = draw - 0.5, uniform(as_bits(draw), 0)
    b, edge = fma(2.53, math.sqrt(rate), 0.931), 0.5 - abs(u)
    a = fma(0.02483, b, -0.059)
    k = np.floor(fma(2.0 * a / edge + b, u, rate + 0.43))
    gap = (k + 1.0) - rate
    log_chance = gap - k * maths.log1p(gap / rate) - stirling_tail(k + 1.0)
    scale = 1.01 * fma(1.1239, b - 3.4, 1.1328) * math.sqrt(2.0 * math.pi * (k + 1.0))
    height = v * scale * edge * edge / ((b - 3.4) * fma(b * edge, edge, a))
    return k, (edge >= 0.07) & ((0.9077 - v) * (b - 2.0) >= 3.6224), (k >= 0.0) & (maths.log(height) <= log_chance)


@inline
def _gamma_attempt(d: float, _: float, draw: float) -> tuple[float, bool, bool]:
    """Marsaglia and Tsang (2000), where d is the shape less a third."""
    z, v = box_muller(maths.log_of_draw(draw), derive(as_bits(draw), 2))[0], uniform(as_bits(draw), 0)
    e = z / math.sqrt(9.0 * d)
    bound = fma(d, 3.0 * (maths.log1p(e) - e) - e * e * (3.0 + e), 0.5 * z * z)
    return d * (1.0 + e) ** 3, (e > -1.0) & (v < 1.0 - 0.0331 * (z * z) ** 2), (e > -1.0) & (maths.log(v) < bound)


_binomials, _poissons, _gammas = map(_rejection, (_binomial_attempt, _poisson_attempt, _gamma_attempt))


def _binomial(trials: int, chances: int, draws: int, results: int, total: int) -> int:
    """Like the other two, it takes the addresses of rows of doubles, whose length is a multiple of 8."""
    gaps, terms, slopes, offsets = stack_doubles(), stack_doubles(), stack_doubles(), stack_doubles()
    many, rarer, found = stack_doubles(), stack_doubles(), stack_doubles()
    for start in range(0, total, _CHUNK):
        n, p, u = pointer(trials + 8 * start), pointer(chances + 8 * start), pointer(draws + 8 * start)
        out, count, large = pointer(results + 8 * start), min(_CHUNK, total - start), 0
        for i in range(count):
            rarer[i], found[i] = choose(p[i] > 0.5, 1.0 - p[i], p[i]), 0.0
            many[i] = choose((n[i] * rarer[i] >= INVERTED_BELOW) & (n[i] > 0.0) & (n[i] < _LARGEST), n[i], 0.0)
            large += many[i] != 0.0
        if large < count:
            for i in range(count):
                terms[i], odds = maths.exp(n[i] * maths.log1p(-rarer[i])), rarer[i] / (1.0 - rarer[i])
                gaps[i], slopes[i], offsets[i] = (
                    choose(many[i] == 0.0, terms[i] - u[i], 0.0),
                    (n[i] + 1.0) * odds,
                    -odds,
                )
            _invert(gaps, terms, slopes, offsets, found, count)
        if large:
            _binomials(many, rarer, u, found, count)
        for i in range(count):
            k, sound = choose(found[i] < n[i], found[i], n[i]), (n[i] >= 0.0) & (n[i] < _LARGEST) & (rarer[i] >= 0.0)
            out[i] = choose(sound, choose(p[i] > 0.5, n[i] - k, k), math.nan)
    return 0


def _poisson(rates: int, _: int, draws: int, results: int, total: int) -> int:
    gaps, terms, zeros, many, found = (
        stack_doubles(),
        stack_doubles(),
        stack_doubles(),
        stack_doubles(),
        stack_doubles(),
    )
    for start in range(0, total, _CHUNK):
        rate, u = pointer(rates + 8 * start), pointer(draws + 8 * start)
        out, count, large = pointer(results + 8 * start), min(_CHUNK, total - start), 0
        for i in range(count):
            many[i], zeros[i], found[i] = (
                choose((rate[i] >= INVERTED_BELOW) & (rate[i] < _LARGEST), rate[i], 0.0),
                0.0,
                0.0,
            )
            large += many[i] != 0.0
        if large < count:
            for i in range(count):
                terms[i] = maths.exp(-rate[i])
                gaps[i] = choose(many[i] == 0.0, terms[i] - u[i], 0.0)
            _invert(gaps, terms, rate, zeros, found, count)
        if large:
            _poissons(many, zeros, u, found, count)
        for i in range(count):
            out[i] = choose((rate[i] >= 0.0) & (rate[i] < _LARGEST), found[i], math.nan)
    return 0


def _gamma(shapes: int, _: int, draws: int, results: int, total: int) -> int:
    """Of scale 1. A shape below 1 is raised by 1, and the draw scaled back."""
    d, found = stack_doubles(), stack_doubles()
    for start in range(0, total, _CHUNK):
        shape, u = pointer(shapes + 8 * start), pointer(draws + 8 * start)
        out, count, small = pointer(results + 8 * start), min(_CHUNK, total - start), 0
        for i in range(count):
            raised = choose(shape[i] < 1.0, shape[i] + 1.0, shape[i])
            d[i], found[i] = choose((shape[i] > 0.0) & (shape[i] < math.inf), raised - 1.0 / 3.0, 0.0), math.nan
            small += shape[i] < 1.0
        _gammas(d, d, u, found, count)
        if small:
            for i in range(count):
                shrunk = maths.exp(maths.log(uniform(as_bits(u[i]), 3)) / shape[i])
                found[i] *= choose(shape[i] < 1.0, shrunk, 1.0)
        for i in range(count):
            out[i] = found[i]
    return 0


SAMPLERS = {"binomial": _binomial, "poisson": _poisson, "gamma": _gamma}


@functools.cache
def compiled(name: str) -> Any:
    """A C function, which a model's code calls by its address. So each is compiled once, and only if it is wanted."""
    return jit.c_function(SAMPLERS[name])


def sample(name: str, *operands: Floats) -> Floats:
    """For arrays: the law's arguments, then the draws."""
    shape = np.broadcast_shapes(*(operand.shape for operand in operands))
    rows = np.zeros((4, -(-math.prod(shape) // lanes.WIDTH) * lanes.WIDTH))
    for row, operand in zip(rows, (operands[0], *operands[-2:]), strict=False):
        row[: math.prod(shape)].reshape(shape)[...] = operand
    compiled(name).ctypes(*(row.ctypes.data for row in rows), rows.shape[1])
    return rows[3, : math.prod(shape)].reshape(shape)
