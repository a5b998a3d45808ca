"""Weigh and resample each block of the state on its own."""

import math

import numpy as np

from islandpf.arrays import Floats, Indices, Ints
from islandpf.kernels import resampling, weights
from islandpf.kernels.jit import kernel
from islandpf.kernels.random import derive, uniform


@kernel
def resample_blocks(
    moved: Floats,
    log_weights: Floats,
    blocks: Ints,
    key: int,
    linear: Floats,
    ancestors: Indices,
    cloud: Floats,
    reports: Floats,
) -> None:
    """Fill the cloud from the moved particles, and write a report for each component.

    `blocks` lists (block, component) pairs in order of block, and `log_weights` has a row for each block.
    """
    size, current, peak = moved.shape[1], -1, 0.0
    for pair in range(len(blocks)):
        block, component = blocks[pair, 0], blocks[pair, 1]
        if block != current:
            peak = weights.peak_of(log_weights[block])
            weights.exponentiate(log_weights[block], peak, linear)
        weights.summarise(moved[component : component + 1], linear, peak, reports[component])
        if block != current:
            current, stream = block, derive(key, block)
            if peak == -math.inf:
                for i in range(size):
                    ancestors[i] = i
            else:
                scale = size / reports[component, weights.MASS]
                resampling.systematic(linear, scale, size, uniform(stream, -2), ancestors)
            latest = np.uint32(0)
            for i in range(size):
                # Shuffled as they are unmarked: left in order, the blocks would be correlated.
                latest, other = max(latest, ancestors[i]), np.uint32(uniform(stream, i) * (i + 1))
                ancestors[i] = ancestors[other]
                ancestors[other] = latest
        source, target = moved[component], cloud[component]
        for i in range(size):
            target[i] = source[ancestors[i]]
