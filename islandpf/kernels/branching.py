"""Branching (Kouritzin's filter, as Wang's thesis distributes it).

With weights in units of the average weight, a particle whose weight w lies in (1/r, r) stays as it is.
Any other has floor(w) offspring of weight 1, and one more with probability w - floor(w).
"""

import numpy as np

from islandpf.arrays import Floats
from islandpf.kernels.jit import helper, inline
from islandpf.kernels.random import derive, uniform
from islandpf.kernels.resampling import Scratch


@inline
def stays(weight: float, radius: float) -> bool:
    """Whether a particle is close enough to the average weight to be left alone."""
    return (weight < radius) & (weight * radius > 1.0)


@helper
def _deal_strata(weights: Floats, scale: float, radius: float, key: int, scratch: Scratch) -> int:
    """Number the branching particles in random order, in `scratch.spare`, and return how many there are.

    In their natural order, early particles would get too few offspring.
    """
    order, swaps, branching = scratch.marks, scratch.ends, 0
    for i in range(len(weights)):
        order[np.uint32(branching)] = i
        branching += not stays(weights[i] * scale, radius)
    for k in range(branching):
        swaps[k] = int(uniform(key, k) * (k + 1))
    for k in range(branching):
        order[k], order[swaps[k]] = order[swaps[k]], order[k]
    for k in range(branching):
        scratch.spare[order[k]] = k
    return branching


@helper
def branch(weights: Floats, scale: float, radius: float, combined: bool, key: int, scratch: Scratch) -> int:
    """Fill `scratch.ends` and return the number of offspring. `scale` is 1 over the average weight.

    Residual branching gives each particle a uniform draw of its own. Combined branching takes one draw
    from each stratum.
    """
    ends, strata, size = scratch.ends, scratch.spare, len(weights)
    if combined:
        width = 1.0 / max(_deal_strata(weights, scale, radius, derive(key, -2), scratch), 1)
        for i in range(size):
            weight = weights[i] * scale
            ends[i] = int(1.0 if stays(weight, radius) else weight + (strata[i] + uniform(key, i)) * width)
    else:
        for i in range(size):
            weight = weights[i] * scale
            ends[i] = int(1.0 if stays(weight, radius) else weight + uniform(key, i))
    count = 0
    for i in range(size):
        count += int(ends[i])
        ends[i] = count
    return count
