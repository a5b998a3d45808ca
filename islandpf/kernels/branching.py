"""Branching (Kouritzin's filter, as Wang's thesis distributes it).

With weights in units of the average weight, a particle whose weight w lies in (1/r, r) stays as it is.
Any other has floor(w) offspring of weight 1, and one more with probability w - floor(w).
"""

import numpy as np

from islandpf.arrays import Floats, Indices
from islandpf.kernels import maths
from islandpf.kernels.jit import helper, inline
from islandpf.kernels.random import derive, uniform


@inline
def stays(log_weight: float, log_radius: float) -> bool:
    """Whether a particle is close enough to the average weight to be left alone."""
    return abs(log_weight) < log_radius


@helper
def branch_residual(log_weights: Floats, log_radius: float, key: int, offspring: Indices) -> None:
    """Count each particle's offspring, with a uniform draw of its own."""
    for i in range(len(log_weights)):
        drawn = int(maths.exp(log_weights[i]) + uniform(key, i))
        offspring[i] = 1 if stays(log_weights[i], log_radius) else drawn


@helper
def branch_combined(
    log_weights: Floats, log_radius: float, key: int, offspring: Indices, spare: Floats, order: Indices
) -> None:
    """Count each particle's offspring, with one uniform draw from each stratum among those that branch.

    The strata are dealt out at random. In their natural order, early particles would get too few.
    """
    size, branching = len(log_weights), 0
    for i in range(size):
        order[np.uint32(branching)] = i
        branching += not stays(log_weights[i], log_radius)
    shuffle = derive(key, -2)
    for k in range(branching):
        offspring[k] = int(uniform(shuffle, k) * (k + 1))
    for k in range(branching):
        other = offspring[k]
        order[k], order[other] = order[other], order[k]
    for k in range(branching):
        spare[order[k]] = k
    width = 1.0 / max(branching, 1)
    for i in range(size):
        drawn = maths.exp(log_weights[i]) + (spare[i] + uniform(key, i)) * width
        offspring[i] = int(1.0 if stays(log_weights[i], log_radius) else drawn)
