"""Carry out an island's plan: keep its particles, resample them, or let them branch.

A plan is one row of the columns below. Under every action, a particle's expected number of offspring, or
its new weight if it is kept, is exp(log_weight - PIVOT + SHIFT). PIVOT is the island's largest log-weight,
and stays apart from SHIFT because it can be so large that their sum would lose SHIFT.
"""

import numpy as np

from islandpf.arrays import Floats, Indices
from islandpf.kernels import branching, maths, resampling
from islandpf.kernels.blocks import copy
from islandpf.kernels.jit import helper, kernel, section
from islandpf.kernels.resampling import Scratch

ACTION, PIVOT, SHIFT, COUNT, LEVEL, PLAN_COLUMNS = range(6)
"""Resampling draws COUNT particles of log-weight LEVEL. For branching, LEVEL is the radius r."""

KEEP, BRANCH_RESIDUAL, BRANCH_COMBINED, RESAMPLE = range(4)
"""The actions. A resampling scheme's action is RESAMPLE plus its number."""


@helper
def _weigh_branches(log_weights: Floats, weights: Floats, plan: Floats) -> None:
    pivot, shift, radius = plan[PIVOT], plan[SHIFT], plan[LEVEL]
    scale = maths.exp(shift)
    for i in range(len(weights)):
        log_weights[i] = log_weights[i] - pivot + shift if branching.stays(weights[i] * scale, radius) else 0.0


@helper
def _copy_offspring(rows: Floats, size: int, marks: Indices, parents: Floats) -> None:
    """The first row's pass also turns the marks into ancestors."""
    values, ancestor = rows[0], np.uint32(0)
    copy(values[:size], parents)
    for slot in range(len(marks)):
        ancestor = max(ancestor, marks[slot])
        marks[slot], values[slot] = ancestor, parents[ancestor]
    for row in range(1, len(rows)):
        values = rows[row]
        copy(values[:size], parents)
        for slot in range(len(marks)):
            values[slot] = parents[marks[slot]]


@section
def select(cloud: Floats, weights: Floats, plan: Floats, key: int, scratch: Scratch) -> int:
    """Apply the plan in place and return the new size. If that does not fit, change nothing.

    `weights` holds exp(log_weight - PIVOT) for each particle.
    """
    size, action, pivot, shift, level = len(weights), int(plan[ACTION]), plan[PIVOT], plan[SHIFT], plan[LEVEL]
    log_weights, scale, ancestors, parents = cloud[-1], maths.exp(shift), scratch.marks, scratch.spare
    if action == KEEP or size == 0:
        for i in range(size):
            log_weights[i] = log_weights[i] - pivot + shift
        return size

    if action >= RESAMPLE:
        count = int(plan[COUNT])
        if count > cloud.shape[1]:
            return count
        resampling.resample(action - RESAMPLE, weights, scale, count, key, scratch)
        for slot in range(count):
            log_weights[slot] = level
    else:
        count = branching.branch(weights, scale, level, action == BRANCH_COMBINED, key, scratch)
        if count > cloud.shape[1]:
            return count
        resampling.mark(scratch.ends[:size], ancestors)
        _weigh_branches(log_weights, weights, plan)

    _copy_offspring(cloud[: len(cloud) - (action >= RESAMPLE)], size, ancestors[:count], parents)
    return count


@kernel
def weigh_branches(log_weights: Floats, weights: Floats, plan: Floats) -> None:
    """Give each particle the log-weight that its offspring would have under a plan to branch."""
    _weigh_branches(log_weights, weights, plan)


@kernel
def count_branches(
    weights: Floats, plan: Floats, key: int, spare: Floats, line: Floats, ends: Indices, marks: Indices
) -> int:
    """Fill `ends` as `select` would under a plan to branch, and return the number of offspring."""
    scratch, combined = Scratch(spare, line, ends, marks), plan[ACTION] == BRANCH_COMBINED
    return branching.branch(weights, maths.exp(plan[SHIFT]), plan[LEVEL], combined, key, scratch)
