import itertools

import numpy as np
from scipy import stats

from islandpf.kernels import random


def noise(key, count, first=0, rows=1):
    normals, uniforms = np.empty((rows, count)), np.empty((rows, count))
    random.noise(normals, uniforms, count, key, first, 0)
    return normals, uniforms


def test_draws_have_their_distributions():
    (normals,), (uniforms,) = noise(7, 2 * 10**6)
    assert stats.kstest(normals, "norm").pvalue > 1e-3
    assert stats.kstest(uniforms, "uniform").pvalue > 1e-3
    assert stats.binomtest(int((abs(normals) > 4).sum()), len(normals), 2 * stats.norm.sf(4)).pvalue > 1e-3


def test_streams_rows_and_neighbours_are_uncorrelated():
    count = 10**5
    keys = [random.stream_key(*name) for name in itertools.product((0, 1), repeat=4)]
    rows = np.concatenate([part for key in keys for part in noise(key, count, rows=2)])
    rows = np.concatenate([rows, np.roll(rows[:4], 1, axis=1)])
    assert abs(np.corrcoef(rows) - np.eye(len(rows))).max() < 5 / np.sqrt(count)


def test_a_draw_does_not_depend_on_its_block():
    for whole, part in zip(noise(3, 2000), noise(3, 600, first=1034), strict=True):
        np.testing.assert_array_equal(whole[:, 1034:1634], part)
