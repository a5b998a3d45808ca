"""Carry out an island's plan: keep its particles, resample them, or let them branch.

A plan is one row of the columns below. Under every action, a particle's expected number of offspring, or
its new weight if it is kept, is exp(log_weight - PIVOT + SHIFT). The two terms stay apart because PIVOT can
be so large that their sum would lose SHIFT.
"""

from typing import NamedTuple

import numpy as np

from islandpf.arrays import Floats, Indices, Ints
from islandpf.kernels import branching, maths, resampling
from islandpf.kernels.bits import matrix_at
from islandpf.kernels.jit import helper, kernel

ACTION, PIVOT, SHIFT, COUNT, LEVEL, PLAN_COLUMNS = range(6)
"""Resampling draws COUNT particles of log-weight LEVEL. For branching, LEVEL is the logarithm of r."""

KEEP, BRANCH_RESIDUAL, BRANCH_COMBINED, RESAMPLE = range(4)
"""The actions. A resampling scheme's action is RESAMPLE plus its number."""


class Scratch(NamedTuple):
    """One thread's working space. Every array has the same length."""

    spare: Floats
    line: Ints
    ends: Indices
    ancestors: Indices

    @classmethod
    def holding(cls, particles: int) -> "Scratch":
        """Space for islands of up to this size."""
        length = particles + 2
        return cls(
            np.zeros(length), np.zeros(length, np.int64), np.zeros(length, np.uint32), np.zeros(length, np.uint32)
        )


@helper
def count_offspring(log_weights: Floats, plan: Floats, key: int, scratch: Scratch) -> int:
    """Fill `scratch.ends` and return the number of offspring. The island itself is not touched."""
    size, action, pivot, shift = len(log_weights), int(plan[ACTION]), plan[PIVOT], plan[SHIFT]
    ends = scratch.ends[:size]
    if action >= RESAMPLE:
        line, count = scratch.line[:size], int(plan[COUNT])
        for i in range(size):
            line[i] = resampling.fixed_point(maths.exp(log_weights[i] - pivot + shift))
        resampling.resample(action - RESAMPLE, line, count, key, ends, scratch.spare, scratch.ancestors)
        return count

    relative = matrix_at(scratch.line.ctypes.data, 1, size)[0]  # Branching has no other use for the line.
    for i in range(size):
        relative[i] = log_weights[i] - pivot + shift
    if action == BRANCH_RESIDUAL:
        branching.branch_residual(relative, plan[LEVEL], key, ends)
    else:
        branching.branch_combined(relative, plan[LEVEL], key, ends, scratch.spare, scratch.ancestors)
    count = 0
    for i in range(size):
        count += int(ends[i])
        ends[i] = count
    return count


@helper
def select(cloud: Floats, size: int, plan: Floats, key: int, scratch: Scratch) -> int:
    """Apply the plan in place and return the new size. If that does not fit, change nothing."""
    log_weights, pivot, shift, level = cloud[-1], plan[PIVOT], plan[SHIFT], plan[LEVEL]
    if plan[ACTION] == KEEP or size == 0:
        for i in range(size):
            log_weights[i] = log_weights[i] - pivot + shift
        return size

    count = int(plan[COUNT])
    if count <= cloud.shape[1]:
        count = count_offspring(log_weights[:size], plan, key, scratch)
    if count > cloud.shape[1]:
        return count
    ancestors, parents, resampled = scratch.ancestors, scratch.spare, plan[ACTION] >= RESAMPLE
    resampling.ancestors_of(scratch.ends[:size], ancestors)
    for row in range(len(cloud) - resampled):
        values = cloud[row]
        for i in range(size):
            parents[i] = values[i]
        for slot in range(count):
            values[slot] = parents[ancestors[slot]]
    if resampled:
        for slot in range(count):
            log_weights[slot] = level
    else:
        for slot in range(count):
            relative = log_weights[slot] - pivot + shift
            log_weights[slot] = relative if branching.stays(relative, level) else 0.0
    return count


@kernel
def _cumulative_offspring(log_weights: Floats, plan: Floats, key: int, scratch: Scratch) -> int:
    return count_offspring(log_weights, plan, key, scratch)


def offspring(log_weights: Floats, plan: Floats, key: int, scratch: Scratch) -> Ints:
    """How many offspring `select` would give each particle."""
    _cumulative_offspring(log_weights, plan, key, scratch)
    counts = scratch.ends[: len(log_weights)].astype(np.int64)
    counts[1:] -= scratch.ends[: len(log_weights)][:-1]
    return counts
