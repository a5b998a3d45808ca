"""Exact binomial, Poisson and gamma draws, a block at a time and in vectors.

Each takes one uniform draw, and hashes its bits for as many more as it needs. So a result depends on its own arguments
and draw alone, whatever else is in the block, and a sampler is an ordinary operation of a model's graph.
"""

import functools
import math
from typing import Any

import numpy as np

from islandpf.arrays import Floats
from islandpf.kernels import counts, jit, maths
from islandpf.kernels.bits import STACK_DOUBLES, as_bits, as_float, choose, pointer, shift_down, stack_doubles
from islandpf.kernels.blocks import STRIDE
from islandpf.kernels.counts import WALKED_BELOW, Row
from islandpf.kernels.jit import helper, inline
from islandpf.kernels.random import derive, normal_row, uniform, uniform_row

_LARGEST, _LARGEST_SHAPE = 2.0**53, 1e300
_REJECTED = -1.0
_CHUNK = STACK_DOUBLES


@inline
def _is_size(x: float) -> bool:
    return (x >= 0.0) & (x < _LARGEST)


@helper
def _expand(means: Row, chances: Row, draws: Row, out: Row, count: int) -> None:
    """At normal draws by Box and Muller's method."""
    normals = stack_doubles()
    for i in range(count):
        normals[i] = maths.sin_of_half_turn(uniform(as_bits(draws[i]), 0) - 0.5)
    for i in range(count):
        normals[i] *= math.sqrt(-2.0 * maths.log_of_draw(draws[i]))
    counts.expand(means, chances, normals, out, count)


def _binomial(trials: int, chances: int, draws: int, results: int, total: int) -> int:
    """Like the other two, it takes the addresses of rows of doubles, whose length is a multiple of `STRIDE`.

    If a chunk holds both small and large means, each way goes over all of it, with a cheap stand-in for the other's.
    """
    means, rarer, walked = stack_doubles(), stack_doubles(), stack_doubles()
    terms, slopes, offsets = stack_doubles(), stack_doubles(), stack_doubles()
    for start in range(0, total, _CHUNK):
        n, p, u = pointer(trials + 8 * start), pointer(chances + 8 * start), pointer(draws + 8 * start)
        out, count, small = pointer(results + 8 * start), min(_CHUNK, total - start), 0
        for i in range(count):
            sound = _is_size(n[i]) & (p[i] >= 0.0) & (p[i] <= 1.0)
            rarer[i] = choose(sound, choose(p[i] > 0.5, 1.0 - p[i], p[i]), 0.0)
            is_small = (n[i] * rarer[i] < WALKED_BELOW) | (not sound)
            means[i], terms[i] = choose(is_small, _LARGEST, n[i] * rarer[i]), choose(is_small & sound, n[i], 0.0)
            small += is_small
        if small:
            for i in range(count):
                offsets[i] = rarer[i] / (rarer[i] - 1.0)
                slopes[i], terms[i] = (-1.0 - terms[i]) * offsets[i], terms[i] * maths.log1p_of_moderate(-rarer[i])
            for i in range(count):
                terms[i] = maths.exp_of_moderate(terms[i])
            counts.walk(terms, slopes, offsets, u, walked, count)
        if small < count:
            _expand(means, rarer, u, out, count)
        for i in range(count):
            k, sound = choose(means[i] == _LARGEST, walked[i], out[i]), _is_size(n[i]) & (p[i] >= 0.0) & (p[i] <= 1.0)
            k = choose(k < n[i], k, n[i])
            out[i] = choose(sound, choose(p[i] > 0.5, n[i] - k, k), math.nan)
    return 0


def _poisson(rates: int, _: int, draws: int, results: int, total: int) -> int:
    means, zeros, terms, walked = stack_doubles(), stack_doubles(), stack_doubles(), stack_doubles()
    for i in range(min(_CHUNK, total)):
        zeros[i] = 0.0
    for start in range(0, total, _CHUNK):
        rate, u = pointer(rates + 8 * start), pointer(draws + 8 * start)
        out, count, large = pointer(results + 8 * start), min(_CHUNK, total - start), 0
        for i in range(count):
            is_large = (rate[i] >= WALKED_BELOW) & (rate[i] < _LARGEST)
            means[i] = choose(is_large, rate[i], _LARGEST)
            large += is_large
        if large < count:
            for i in range(count):
                terms[i] = maths.exp_of_moderate(choose((rate[i] >= 0.0) & (rate[i] < WALKED_BELOW), -rate[i], 0.0))
            counts.walk(terms, rate, zeros, u, walked, count)
        if large:
            _expand(means, zeros, u, out, count)
        for i in range(count):
            out[i] = choose(_is_size(rate[i]), choose(means[i] == _LARGEST, walked[i], out[i]), math.nan)
    return 0


@inline
def _fraction(bits: int) -> float:
    """From the high 32."""
    return float(as_float((shift_down(bits, 32) << 20) | as_bits(1.0)) - (1.0 - 2.0**-33))


@inline
def _gamma_attempt(d: float, draw: float) -> tuple[float, bool, bool]:
    """Marsaglia and Tsang's (2000) candidate, and whether it passes a quick test and the full one.

    d is the shape less a third, and e a normal draw over 3 sqrt(d). The quick test bounds the remainder of the series
    for log(1 + e), so it fails ever less often as d grows.
    """
    bits = derive(as_bits(draw), 0)
    angle, v = _fraction(bits) - 0.5, _fraction(bits << 32)
    e = math.sqrt(maths.log_of_draw(draw) / (-4.5 * d)) * maths.sin_of_half_turn(angle)
    remainder = (maths.log1p_of_moderate(e) - e) + e * e * (0.5 - e * (1 / 3))
    sure = (1.0 - v) * choose(e < 0.0, 1.0 + e, 1.0) >= 0.75 * d * (e * e) ** 2
    return d * (1.0 + e) ** 3, sure, (e > -1.0) & (v <= maths.weight(3.0 * d * remainder))


@helper
def _settle_gammas(shapes: Row, draws: Row, out: Row, count: int) -> None:
    """Pack the lanes that failed the quick test, for the full one and for further attempts."""
    places, d, u, found, left = stack_doubles(), stack_doubles(), stack_doubles(), stack_doubles(), 0
    for i in range(count):
        places[left] = as_float(i)
        left += as_bits(out[i]) == as_bits(_REJECTED)
    for j in range((left + STRIDE - 1) & -STRIDE):  # Whole vectors, since a scalar tail would cost more than the rest.
        i = as_bits(places[j if j < left else 0])
        d[j], u[j] = shapes[i], draws[i]
    while left:
        for j in range((left + STRIDE - 1) & -STRIDE):
            candidate, _, passes = _gamma_attempt(d[j], u[j])
            found[j], u[j] = choose(passes, candidate, _REJECTED), uniform(as_bits(u[j]), 1)
        kept = 0
        for j in range(left):
            out[as_bits(places[j])] = found[j]
            places[kept], d[kept], u[kept] = places[j], d[j], u[j]
            kept += as_bits(found[j]) == as_bits(_REJECTED)
        left = kept


def _gamma(shapes: int, _: int, draws: int, results: int, total: int) -> int:
    """Of scale 1. A shape below 1 is raised by 1, and the draw scaled back."""
    d, logs = stack_doubles(), stack_doubles()
    for start in range(0, total, _CHUNK):
        shape, u = pointer(shapes + 8 * start), pointer(draws + 8 * start)
        out, count, odd, unsure = pointer(results + 8 * start), min(_CHUNK, total - start), 0, 0
        for i in range(count):
            usual = (shape[i] >= 1.0) & (shape[i] < _LARGEST_SHAPE)
            d[i] = choose(usual, shape[i], choose(abs(shape[i]) < 1.0, abs(shape[i]), 0.0) + 1.0) - 1.0 / 3.0
            odd += not usual
        for i in range(count):
            candidate, sure, _passes = _gamma_attempt(d[i], u[i])
            out[i] = choose(sure, candidate, _REJECTED)
            unsure += not sure
        if unsure:
            _settle_gammas(d, u, out, count)
        if odd:
            for i in range(count):
                logs[i] = choose(shape[i] < 1.0, maths.log_of_draw(uniform(as_bits(u[i]), 3)) / abs(shape[i]), 0.0)
            for i in range(count):
                sound = (shape[i] >= 0.0) & (shape[i] < _LARGEST_SHAPE)
                out[i] = choose(sound, out[i] * maths.weight(logs[i]), math.nan)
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
