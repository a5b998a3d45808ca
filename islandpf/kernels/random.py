"""Counter-based random numbers: draw i of a stream is a hash of the stream's key and i.

No generator has a state, so any draw can be made again anywhere, and loops over i vectorise. The hash is
the output function of SplitMix64 (Steele, Lea and Flood 2014).
"""

import math

import numpy as np

from islandpf.arrays import Floats
from islandpf.kernels import maths
from islandpf.kernels.bits import (
    STACK_DOUBLES,
    as_bits,
    as_float,
    fma,
    matrix_at,
    shift_down,
    stack_doubles,
    wrapping_add,
    wrapping_multiply,
)
from islandpf.kernels.jit import helper, inline, kernel

CENTRE = -1
"""The island number under which the coordinator draws."""

# What a stream is for. A method that draws in several rounds of a step adds 2 for each further round.
SIMULATE, MOVE, SELECT = -1, 0, 1

_GOLDEN = 0x9E3779B97F4A7C15 - 2**64
_FIRST = 0xBF58476D1CE4E5B9 - 2**64
_SECOND = 0x94D049BB133111EB - 2**64
_ONE_BITS = 0x3FF0000000000000


@inline
def derive(key: int, counter: int) -> int:
    """64 random bits, which also serve as the key of a further stream."""
    z = wrapping_add(key, wrapping_multiply(counter + 1, _GOLDEN))
    z = wrapping_multiply(z ^ shift_down(z, 30), _FIRST)
    z = wrapping_multiply(z ^ shift_down(z, 27), _SECOND)
    return int(z ^ shift_down(z, 31))


@helper
def key_of(seed: int, island: int, step: int, purpose: int) -> int:
    """The key of one island's stream for one purpose at one step."""
    return derive(derive(derive(derive(seed, 0), island), step), purpose)


@inline
def key_of_turn(key: int, loop: int, turn: int) -> int:
    """The key of the draws in one turn of one of a program's loops."""
    return derive(derive(key, -2 - loop), turn)


@inline
def uniform(key: int, counter: int) -> float:
    """A draw from the 2^52 midpoints of (0, 1): never 0 or 1, so its logarithm is finite."""
    return float(as_float(shift_down(derive(key, counter), 12) | _ONE_BITS) - (1.0 - 2.0**-53))


@inline
def _midpoint(high_bits: int, places: int) -> float:
    """Between 1 and 2: the middle of the interval that so many bits at the top of a word name."""
    return float(as_float((shift_down(high_bits, 64 - places) << (52 - places)) | _ONE_BITS | (1 << (51 - places))))


@inline
def uniform_pair(key: int, counter: int) -> tuple[float, float]:
    """Two draws from the 2^32 midpoints of (0, 1), for the cost of one."""
    bits = derive(key, counter)
    return _midpoint(bits, 32) - 1.0, _midpoint(bits << 32, 32) - 1.0


@inline
def _box_muller(log_draw: float, bits: int) -> tuple[float, float]:
    """The two lowest bits give the signs, and the next 18 an angle within the first quadrant.

    At pi/4 + r, the cosine and sine are (cos r -+ sin r) / sqrt 2, which needs no range reduction.
    """
    sine, cosine = maths.sin_cos_of_draw(fma(_midpoint(bits << 44, 18), math.pi / 2, -0.75 * math.pi))
    radius = as_bits(math.sqrt(-log_draw))
    return as_float(radius ^ (bits << 63)) * (cosine - sine), as_float(radius ^ ((bits & 2) << 62)) * (cosine + sine)


@helper
def _fill_normals(out: Floats, key: int, first: int) -> None:
    """Pairs by Box and Muller's method. 44 bits of a hash give the radius, which reaches 7.9 sd.

    Three short passes overlap better than one.
    """
    radii, turns = stack_doubles(), stack_doubles()
    for start in range(0, len(out), 2 * STACK_DOUBLES):
        some = out[start : start + 2 * STACK_DOUBLES]
        pairs, counter = len(some) // 2, (first + start) // 2
        for pair in range(pairs):
            turns[pair] = as_float(derive(key, counter + pair))
        for pair in range(pairs):
            radii[pair] = maths.log_of_draw(_midpoint(as_bits(turns[pair]), 44) - 1.0)
        for pair in range(pairs):
            some[2 * pair], some[2 * pair + 1] = _box_muller(radii[pair], as_bits(turns[pair]))


@helper
def _fill_uniforms(out: Floats, key: int, first: int) -> None:
    for i in range(len(out)):
        out[i] = uniform(key, first + i)


@kernel
def noise(normals: Floats, uniforms: Floats, count: int, key: int, first: int, skip: int) -> None:
    """Fill `count` columns with the noise of particles `first` onwards (both even), from row `skip` on."""
    for row in range(len(normals)):
        _fill_normals(normals[row][:count], derive(key, 2 * (skip + row)), first)
    for row in range(len(uniforms)):
        _fill_uniforms(uniforms[row][:count], derive(key, 2 * (skip + row) + 1), first)


@kernel
def stream_key(seed: int, island: int, step: int, purpose: int) -> int:
    """`key_of`, for Python."""
    return key_of(seed, island, step, purpose)


@kernel
def turn_key(key: int, loop: int, turn: int) -> int:
    """`key_of_turn`, for Python."""
    return key_of_turn(key, loop, turn)


def normal_row(out: int, key: int, row: int, first: int, count: int) -> int:
    """One row of `noise` at an address, for programs."""
    _fill_normals(matrix_at(out, 1, count)[0], derive(key, 2 * row), first)
    return 0


def uniform_row(out: int, key: int, row: int, first: int, count: int) -> int:
    _fill_uniforms(matrix_at(out, 1, count)[0], derive(key, 2 * row + 1), first)
    return 0


def normals(key: int, rows: int, count: int) -> Floats:
    """Standard normal draws."""
    even = count + count % 2
    drawn = np.empty((rows, even))
    noise(drawn, np.empty((0, even)), even, key, 0, 0)
    return drawn[:, :count]


def uniforms(key: int, rows: int, count: int) -> Floats:
    drawn = np.empty((rows, count))
    noise(np.empty((0, count)), drawn, count, key, 0, 0)
    return drawn
