"""Python entry points to helpers that only kernels call."""

import numba
import numpy as np

from islandpf.kernels import branching, resampling


@numba.njit
def _resample(scheme, weights, count, key, scratch):
    resampling.resample(scheme, weights, count / weights.sum(), count, key, scratch)


@numba.njit
def _systematic(weights, draw, marks):
    resampling.systematic(weights, len(weights) / weights.sum(), len(weights), draw, marks)


@numba.njit
def _branch(weights, radius, combined, key, scratch):
    return branching.branch(weights, 1.0, radius, combined, key, scratch)


def _counts(marks, size):
    ancestors = np.maximum.accumulate(marks)
    assert ancestors.max() < size
    return np.bincount(ancestors, minlength=size)


def offspring(scheme, weights, count, key):
    scratch = resampling.Scratch.holding(max(count, len(weights)))
    _resample(scheme, np.array(weights, float), count, key, scratch)
    return _counts(scratch.marks[:count], len(weights))


def systematic_offspring(weights, draw):
    marks = np.zeros(len(weights) + 1, np.uint32)
    _systematic(np.array(weights, float), draw, marks)
    return _counts(marks[:-1], len(weights))


def branched(weights, radius, combined, key):
    scratch = resampling.Scratch.holding(len(weights))
    _branch(np.array(weights, float), radius, combined, key, scratch)
    return np.diff(scratch.ends[: len(weights)].astype(int), prepend=0)
