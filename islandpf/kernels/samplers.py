"""Exact binomial, Poisson and gamma draws, a block at a time and in vectors.

Each takes one uniform draw, and hashes its bits for as many more as it needs. So a result depends on its own arguments
and draw alone, whatever else is in the block, and a sampler is an ordinary operation of a model's graph.

A count with a small mean is found by inversion, with sixteen lanes in step. The rest goes by rejection: one pass makes
the quick test that settles most lanes, and the others are packed together for the full test and for further attempts.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from islandpf.arrays import Floats
from islandpf.kernels import jit, lanes, maths
from islandpf.kernels.bits import STACK_DOUBLES, as_bits, as_float, choose, fma, pointer, shift_down, stack_doubles
from islandpf.kernels.blocks import STRIDE
from islandpf.kernels.jit import helper, inline
from islandpf.kernels.random import derive, normal_row, uniform, uniform_row
from islandpf.kernels.special import stirling_tail

INVERTED_BELOW = 40.0
"""A mean. Hörmann's rejection holds from 10 up, but inversion is the quicker until here."""

_LONGEST_WALK = 128  # Only a draw within rounding of 1 gets this far.
_RECIPROCALS = 1.0 / np.arange(1, _LONGEST_WALK + 1)
_REJECTED = -1.0
_LARGEST, _LARGEST_SHAPE = 2.0**53, 1e300
_CHUNK = STACK_DOUBLES

_Pointer = Any
_Sampler = Callable[[_Pointer, _Pointer, _Pointer, _Pointer, int], None]
"""From rows of two arguments in their ranges and a row of draws, to a row of results; for up to a chunk."""
_Attempt = Callable[[float, float, float], tuple[float, bool, bool]]
"""From two arguments and a draw: a candidate, and whether it passes the quick test and the full one."""


@inline
def _whole_vectors(count: int) -> int:
    """A scalar tail would cost more than the rest of a loop."""
    return (count + STRIDE - 1) & -STRIDE


@inline
def _walk(walker: Any, slope: Any, offset: Any, k: int) -> Any:
    """Four steps."""
    gap, term, found = walker
    for step in range(4):
        found = lanes.add_sign_bit(found, gap)
        term = lanes.multiply(term, lanes.add_product(offset, slope, lanes.repeat(_RECIPROCALS[k + step])))
        gap = lanes.add(gap, term)
    return gap, term, found


@helper
def _invert(gaps: _Pointer, terms: _Pointer, slopes: _Pointer, offsets: _Pointer, out: _Pointer, count: int) -> None:
    """Count up until the distribution passes the draw, from P(0) and its gap to the draw.

    P(k) / P(k - 1) is slope / k + offset for both laws.
    """
    for a in range(0, count, 2 * lanes.WIDTH):
        b, k, none = a + lanes.WIDTH, 0, lanes.repeat(2.0**52)
        first = lanes.load_from(gaps, a), lanes.load_from(terms, a), none
        second = lanes.load_from(gaps, b), lanes.load_from(terms, b), none
        while lanes.any_negative(first[0], second[0]) and k < _LONGEST_WALK:
            first = _walk(first, lanes.load_from(slopes, a), lanes.load_from(offsets, a), k)
            second = _walk(second, lanes.load_from(slopes, b), lanes.load_from(offsets, b), k)
            k += 4
        lanes.store_to(out, a, lanes.add(first[2], lanes.repeat(-(2.0**52))))
        lanes.store_to(out, b, lanes.add(second[2], lanes.repeat(-(2.0**52))))


@helper
def _gather(places: _Pointer, count: int, sources: Any, targets: Any) -> None:
    """From three rows into three. The first lane fills up the last vector."""
    for j in range(_whole_vectors(count)):
        i = as_bits(places[j if j < count else 0])
        targets[0][j], targets[1][j], targets[2][j] = sources[0][i], sources[1][i], sources[2][i]


def _by_mean(small: _Sampler, large: _Sampler) -> _Sampler:
    """For a count whose mean is the product of its two arguments. If need be, each kind of lane is packed together."""

    def sample(first: _Pointer, second: _Pointer, draws: _Pointer, out: _Pointer, count: int) -> None:
        few = 0
        for i in range(count):
            few += first[i] * second[i] < INVERTED_BELOW
        places = stack_doubles(), stack_doubles()
        a, b, u, found, mixed = stack_doubles(), stack_doubles(), stack_doubles(), stack_doubles(), 0 < few < count
        if mixed:
            few = 0
            for i in range(count):
                places[0][few] = places[1][i - few] = as_float(i)
                few += first[i] * second[i] < INVERTED_BELOW
        for kind, some in enumerate((few, count - few)):
            if mixed:
                _gather(places[kind], some, (first, second, draws), (a, b, u))
            rows = (a, b, u, found) if mixed else (first, second, draws, out)
            if some and kind == 0:
                small(*rows, _whole_vectors(some))
            elif some:
                large(*rows, _whole_vectors(some))
            for j in range(some * mixed):
                out[as_bits(places[kind][j])] = found[j]

    return helper(sample)


def _rejection(attempt: _Attempt) -> _Sampler:
    def sample(first: _Pointer, second: _Pointer, draws: _Pointer, out: _Pointer, count: int) -> None:
        unsure = 0
        for i in range(count):
            candidate, sure, _ = attempt(first[i], second[i], draws[i])
            out[i] = choose(sure, candidate, _REJECTED)
            unsure += not sure
        places, found, left = stack_doubles(), stack_doubles(), 0
        for i in range(count if unsure else 0):
            places[left] = as_float(i)
            left += as_bits(out[i]) == as_bits(_REJECTED)
        a, b, u = stack_doubles(), stack_doubles(), stack_doubles()
        _gather(places, left, (first, second, draws), (a, b, u))
        while left:
            for j in range(_whole_vectors(left)):
                candidate, _, passes = attempt(a[j], b[j], u[j])
                found[j] = choose(passes, candidate, _REJECTED)
            for j in range(_whole_vectors(left)):
                u[j] = uniform(as_bits(u[j]), 1)
                candidate, sure, _ = attempt(a[j], b[j], u[j])
                found[j] = choose((found[j] == _REJECTED) & sure, candidate, found[j])
            kept = 0
            for j in range(left):
                out[as_bits(places[j])] = found[j]
                places[kept], a[kept], b[kept], u[kept] = places[j], a[j], b[j], u[j]
                kept += as_bits(found[j]) == as_bits(_REJECTED)
            left = kept

    return helper(sample)


@inline
def _exp(x: float) -> float:
    """Of the logarithm of a chance."""
    return maths.exp_of_moderate(choose(x > -700.0, x, -700.0))


@inline
def _binomial_attempt(n: float, p: float, draw: float) -> tuple[float, bool, bool]:
    """Hörmann's (1993) BTRS, for p up to a half. The ratio to the mode is arranged so that nothing cancels."""
    u, v, sd = draw - 0.5, uniform(as_bits(draw), 0), math.sqrt(n * p * (1.0 - p))
    b, edge = fma(2.53, sd, 1.15), 0.5 - abs(u)
    a = fma(0.0248, b, fma(0.01, p, -0.0873))
    k, mode = np.floor(fma(2.0 * a / edge + b, u, fma(n, p, 0.5))), np.floor((n + 1.0) * p)
    gap, rest, log1p = k - mode, n - k + 1.0, maths.log1p_of_moderate
    ratio = (n - mode + 0.5) * log1p(gap * (1.0 / rest)) - (mode + 0.5) * log1p(gap * (1.0 / (mode + 1.0)))
    ratio += gap * log1p(p * rest * (1.0 / (k + 1.0)) / (1.0 - p) - 1.0)
    ratio += stirling_tail(mode + 1.0) + stirling_tail(n - mode + 1.0) - stirling_tail(k + 1.0) - stirling_tail(rest)
    below = v * fma(2.83, b, 5.1) * sd * edge * edge <= _exp(ratio) * b * fma(b * edge, edge, a)
    return k, (edge >= 0.07) & ((0.92 - v) * b >= 4.2), (k >= 0.0) & (k <= n) & below


@inline
def _poisson_attempt(rate: float, _: float, draw: float) -> tuple[float, bool, bool]:
    """Hörmann's (1993) PTRS. His constants leave the hat and the squeeze up to 1% out, so they are widened by that."""
    u, v = draw - 0.5, uniform(as_bits(draw), 0)
    b, edge = fma(2.53, math.sqrt(rate), 0.931), 0.5 - abs(u)
    a = fma(0.02483, b, -0.059)
    k = np.floor(fma(2.0 * a / edge + b, u, rate + 0.43))
    gap = (k + 1.0) - rate
    chance = _exp(gap - k * maths.log1p_of_moderate(gap / rate) - stirling_tail(k + 1.0))
    height, hat = v * 1.01 * fma(1.1239, b - 3.4, 1.1328) * edge * edge, (b - 3.4) * fma(b * edge, edge, a)
    below = height * height * (2.0 * math.pi) * (k + 1.0) <= (chance * hat) ** 2
    return k, (edge >= 0.07) & ((0.9077 - v) * (b - 2.0) >= 3.6224), (k >= 0.0) & below


@inline
def _gamma_attempt(d: float, _: float, draw: float) -> tuple[float, bool, bool]:
    """Marsaglia and Tsang (2000), where d is the shape less a third and e is a normal draw over 3 sqrt(d).

    The quick test bounds the remainder of the series for log(1 + e), so it fails ever less often as d grows.
    """
    bits = derive(as_bits(draw), 0)
    angle, v = _fraction(bits) - 0.5, _fraction(bits << 32)
    e = math.sqrt(maths.log_of_draw(draw) / (-4.5 * d)) * maths.sin_of_half_turn(angle)
    remainder = (maths.log1p_of_moderate(e) - e) + e * e * (0.5 - e * (1 / 3))
    sure = (1.0 - v) * choose(e < 0.0, 1.0 + e, 1.0) >= 0.75 * d * (e * e) ** 2
    return d * (1.0 + e) ** 3, sure, (e > -1.0) & (v <= _exp(3.0 * d * remainder))


@inline
def _fraction(bits: int) -> float:
    """From the high 32."""
    return float(as_float((shift_down(bits, 32) << 20) | as_bits(1.0)) - (1.0 - 2.0**-33))


@helper
def _invert_binomials(n: _Pointer, p: _Pointer, draws: _Pointer, out: _Pointer, count: int) -> None:
    gaps, terms, slopes, offsets = stack_doubles(), stack_doubles(), stack_doubles(), stack_doubles()
    for i in range(count):
        terms[i], offsets[i] = n[i] * maths.log1p_of_moderate(-p[i]), p[i] / (p[i] - 1.0)
    for i in range(count):
        terms[i] = maths.exp_of_moderate(terms[i])
        gaps[i], slopes[i] = terms[i] - draws[i], (-1.0 - n[i]) * offsets[i]
    _invert(gaps, terms, slopes, offsets, out, count)


@helper
def _invert_poissons(rates: _Pointer, _: _Pointer, draws: _Pointer, out: _Pointer, count: int) -> None:
    gaps, terms, zeros = stack_doubles(), stack_doubles(), stack_doubles()
    for i in range(count):
        terms[i] = maths.exp_of_moderate(-rates[i])
        gaps[i], zeros[i] = terms[i] - draws[i], 0.0
    _invert(gaps, terms, rates, zeros, out, count)


_binomials = _by_mean(_invert_binomials, _rejection(_binomial_attempt))
_poissons = _by_mean(_invert_poissons, _rejection(_poisson_attempt))
_gammas = _rejection(_gamma_attempt)


@inline
def _is_size(x: float) -> bool:
    return (x >= 0.0) & (x < _LARGEST)


def _binomial(trials: int, chances: int, draws: int, results: int, total: int) -> int:
    """Like the other two, it takes the addresses of rows of doubles, whose length is a multiple of `STRIDE`."""
    safe, rarer = stack_doubles(), stack_doubles()
    for start in range(0, total, _CHUNK):
        n, p, u = pointer(trials + 8 * start), pointer(chances + 8 * start), pointer(draws + 8 * start)
        out, count = pointer(results + 8 * start), min(_CHUNK, total - start)
        for i in range(count):
            sound = _is_size(n[i]) & (p[i] >= 0.0) & (p[i] <= 1.0)
            safe[i], rarer[i] = choose(sound, n[i], 0.0), choose(sound, choose(p[i] > 0.5, 1.0 - p[i], p[i]), 0.0)
        _binomials(safe, rarer, u, out, count)
        for i in range(count):
            k, sound = choose(out[i] < n[i], out[i], n[i]), _is_size(n[i]) & (p[i] >= 0.0) & (p[i] <= 1.0)
            out[i] = choose(sound, choose(p[i] > 0.5, n[i] - k, k), math.nan)
    return 0


def _poisson(rates: int, _: int, draws: int, results: int, total: int) -> int:
    safe, ones = stack_doubles(), stack_doubles()
    for start in range(0, total, _CHUNK):
        rate, u = pointer(rates + 8 * start), pointer(draws + 8 * start)
        out, count = pointer(results + 8 * start), min(_CHUNK, total - start)
        for i in range(count):
            safe[i], ones[i] = choose(_is_size(rate[i]), rate[i], 0.0), 1.0
        _poissons(safe, ones, u, out, count)
        for i in range(count):
            out[i] = choose(_is_size(rate[i]), out[i], math.nan)
    return 0


def _gamma(shapes: int, _: int, draws: int, results: int, total: int) -> int:
    """Of scale 1. A shape below 1 is raised by 1, and the draw scaled back."""
    d, logs = stack_doubles(), stack_doubles()
    for start in range(0, total, _CHUNK):
        shape, u = pointer(shapes + 8 * start), pointer(draws + 8 * start)
        out, count, odd = pointer(results + 8 * start), min(_CHUNK, total - start), 0
        for i in range(count):
            usual = (shape[i] >= 1.0) & (shape[i] < _LARGEST_SHAPE)
            d[i] = choose(usual, shape[i], choose(abs(shape[i]) < 1.0, abs(shape[i]), 0.0) + 1.0) - 1.0 / 3.0
            odd += not usual
        _gammas(d, d, u, out, count)
        if odd:
            for i in range(count):
                logs[i] = uniform(as_bits(u[i]), 3)
            for i in range(count):
                logs[i] = choose(shape[i] < 1.0, maths.log_of_draw(logs[i]) / abs(shape[i]), 0.0)
            for i in range(count):
                sound = (shape[i] >= 0.0) & (shape[i] < _LARGEST_SHAPE)
                out[i] = choose(sound, out[i] * maths.exp(logs[i]), math.nan)
    return 0


SAMPLERS = {"binomial": _binomial, "poisson": _poisson, "gamma": _gamma}


@functools.cache
def compiled(name: str) -> Any:
    """A C function, which a model's code calls by its address. So each is compiled once, and only if it is wanted."""
    return jit.c_function({**SAMPLERS, "normal": normal_row, "uniform": uniform_row}[name])


def sample(name: str, *operands: Floats) -> Floats:
    """For arrays: the law's arguments, then the draws."""
    shape = np.broadcast_shapes(*(operand.shape for operand in operands))
    rows = np.zeros((4, -(-math.prod(shape) // STRIDE) * STRIDE))
    for row, operand in zip(rows, (operands[0], *operands[-2:]), strict=False):
        row[: math.prod(shape)].reshape(shape)[...] = operand
    compiled(name).ctypes(*(row.ctypes.data for row in rows), rows.shape[1])
    return rows[3, : math.prod(shape)].reshape(shape)
