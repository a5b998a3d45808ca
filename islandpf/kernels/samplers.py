"""Distributions that need a loop to sample from.

Each takes one uniform draw and uses its bits as the key of as many further draws as it needs. That makes
it a pure function, and so an ordinary operation of a model's graph.
"""

import math

from islandpf.arrays import Floats
from islandpf.kernels.bits import as_bits
from islandpf.kernels.jit import helper, kernel
from islandpf.kernels.random import derive, normal, uniform

_SMALL = 24.0  # Below this mean or count, a direct method beats splitting.


@helper
def _gamma(shape: float, key: int) -> float:
    """Marsaglia and Tsang (2000). A shape below 1 is raised by 1 and the draw scaled back."""
    boost = uniform(key, -2) ** (1.0 / shape) if shape < 1.0 else 1.0
    d = (shape + 1.0 if shape < 1.0 else shape) - 1.0 / 3.0
    attempt = 0
    while True:
        z = normal(key, 3 * attempt)
        v = (1.0 + z / math.sqrt(9.0 * d)) ** 3
        if v > 0.0 and math.log(uniform(key, 3 * attempt + 2)) < 0.5 * z * z + d * (1.0 - v + math.log(v)):
            return float(boost * d * v)
        attempt += 1


@helper
def _binomial(trials: float, chance: float, key: int) -> float:
    """Halve the trials at their median order statistic, a beta variable (Devroye 1986)."""
    successes = 0.0
    while trials > _SMALL:
        rank = float(math.floor(trials / 2.0)) + 1.0
        below = _gamma(rank, derive(key, 0))
        median = below / (below + _gamma(trials + 1.0 - rank, derive(key, 1)))
        if median <= chance:
            successes, trials, chance = successes + rank, trials - rank, (chance - median) / (1.0 - median)
        else:
            trials, chance = rank - 1.0, chance / median
        key = derive(key, 2)
    for trial in range(int(trials)):
        successes += uniform(key, trial) < chance
    return successes


@helper
def gamma(shape: float, draw: float) -> float:
    """A gamma variable of scale 1."""
    return _gamma(shape, derive(as_bits(draw), 0)) if 0.0 < shape < math.inf else math.nan


@helper
def binomial(trials: float, chance: float, draw: float) -> float:
    """The number of successes."""
    if not (0.0 <= trials < 2.0**53 and 0.0 <= chance <= 1.0):
        return math.nan
    return _binomial(trials, chance, derive(as_bits(draw), 0))


@helper
def poisson(rate: float, draw: float) -> float:
    """The events of a unit Poisson process before time `rate`, skipping ahead by gamma waiting times."""
    if not 0.0 <= rate < 2.0**53:
        return math.nan
    key, events = derive(as_bits(draw), 0), 0.0
    while rate > _SMALL:
        ahead = float(math.floor(0.875 * rate))
        wait = _gamma(ahead, derive(key, 0))
        key = derive(key, 1)
        if wait >= rate:
            return events + _binomial(ahead - 1.0, rate / wait, key)
        events, rate = events + ahead, rate - wait
    left, term, count = uniform(key, 0), math.exp(-rate), 0.0
    while left > term > 0.0:
        left, count = left - term, count + 1.0
        term *= rate / count
    return events + count


@kernel
def gamma_each(out: Floats, shape: Floats, draw: Floats) -> None:
    """`gamma` on flat arrays."""
    for i in range(len(out)):
        out[i] = gamma(shape[i], draw[i])


@kernel
def binomial_each(out: Floats, trials: Floats, chance: Floats, draw: Floats) -> None:
    """`binomial` on flat arrays."""
    for i in range(len(out)):
        out[i] = binomial(trials[i], chance[i], draw[i])


@kernel
def poisson_each(out: Floats, rate: Floats, draw: Floats) -> None:
    """`poisson` on flat arrays."""
    for i in range(len(out)):
        out[i] = poisson(rate[i], draw[i])


@kernel
def log_gamma_each(out: Floats, x: Floats) -> None:
    """The logarithm of the gamma function, which these distributions' densities need and NumPy lacks."""
    for i in range(len(out)):
        out[i] = math.lgamma(x[i])
