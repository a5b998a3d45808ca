import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from islandpf.kernels import counts, random, samplers
from islandpf.kernels.bits import pointer

EDGE = counts.WALKED_BELOW
MEANS = [0.1, 3, 10, np.nextafter(EDGE, 0), EDGE, 100, 1e4, 1e6, 1e12]
LAWS = [
    *(("poisson", (mean,), stats.poisson(mean)) for mean in MEANS),
    *(("binomial", (n, mean / n), stats.binom(int(n), mean / n)) for mean in MEANS for n in (np.ceil(2 * mean), 2e12)),
    *(
        ("binomial", (n, p), stats.binom(n, p))
        for n, p in [(1, 0.5), (7, 0.99), (31, 0.501), (33, 0.501), (10**6, 0.9)]
    ),
    *(("gamma", (shape,), stats.gamma(shape)) for shape in (0.1, np.nextafter(1, 0), 1, 2.5, 100, 1e6, 1e14)),
]


def drawn(name, arguments, count, key=1):
    return samplers.sample(name, *map(np.asarray, arguments), random.uniforms(key, 1, count)[0])


@pytest.mark.parametrize("count", [10**5, pytest.param(10**7, marks=pytest.mark.system)])
@pytest.mark.parametrize(("name", "arguments", "law"), LAWS, ids=[f"{name}{np.array(a)}" for name, a, _ in LAWS])
def test_draws_pass_a_chi_square_test_against_scipy(name, arguments, law, count):
    """The cells are of even chance in the bulk, and go into each tail until 20 draws are expected there."""
    tails = np.geomspace(20 / count, 0.01, 20)
    levels = np.r_[tails, np.linspace(0.015, 0.985, 200), 1 - tails[::-1]]
    near_normal = law.std() > 1e4 and name != "gamma"  # SciPy finds no quantiles of so wide a count.
    edges = np.unique(np.floor(stats.norm.ppf(levels, law.mean(), law.std())) if near_normal else law.ppf(levels))
    below = law.cdf(edges) if not near_normal else stats.norm.cdf(edges + 0.5, law.mean(), law.std())
    edges, below = edges[below < 1 - 5 / count], below[below < 1 - 5 / count]
    seen = np.bincount(np.searchsorted(edges, drawn(name, arguments, count)), minlength=len(edges) + 1)
    assert stats.chisquare(seen, count * np.diff(below, prepend=0, append=1)).pvalue > 0.01 / len(LAWS)


@numba.njit
def expanded(rows):
    for row in rows:
        means, chances, normals, out = [pointer(np.int64(one.ctypes.data)) for one in row]
        counts.expand(means, chances, normals, out, row.shape[1])


@pytest.mark.parametrize("mean", [*np.linspace(EDGE, 2 * EDGE, 7), 100.3, 1e3, 1e5])
def test_the_expansion_steps_up_exactly_where_the_distribution_does(mean):
    """No number of draws would show a step that is out by a thousandth, so this looks on both sides of every one."""
    for n in (*np.ceil(mean * np.array([2, 2.4, 3, 5, 20])), np.inf):
        law = stats.poisson(mean) if n == np.inf else stats.binom(int(n), mean / n)
        k = np.arange(law.ppf(1e-9), law.isf(1e-9))
        steps = np.where(k < mean, special.ndtri(law.cdf(k)), -special.ndtri(law.sf(k)))
        normals, right = np.r_[steps - 1e-6, steps + 1e-6], np.r_[k, k + 1]
        rows = np.zeros((-(-len(right) // 16), 4, 16))
        rows[:, 0], rows[:, 1], rows[:, 2] = mean, mean / n, np.resize(normals, (len(rows), 16))
        rows[0, 2, :2], right[:2] = (-8.5, 8.5), (law.ppf(1e-13), law.isf(1e-13))
        expanded(rows)
        found = rows[:, 3].ravel()[: len(right)]
        assert 0 <= found[0] <= right[0] < right[1] <= found[1] <= min(n, mean + 9 * mean**0.5 + 15)
        np.testing.assert_array_equal(found[2:], right[2:])


@given(st.sampled_from(list(samplers.SAMPLERS)), st.integers(1, 700), st.integers(0, 2**32))
def test_a_draw_does_not_depend_on_its_neighbours(name, count, seed):
    rng = np.random.default_rng(seed)
    first = np.where(
        rng.random(count) < 0.1, rng.choice([0, -1, np.nan, np.inf], count), np.ceil(10 ** rng.uniform(0, 4, count))
    )
    operands = [first, rng.choice([0, 1, 0.01, 0.6, 1.5, np.nan], count)][: 1 + (name == "binomial")]
    operands, order = [*operands, random.uniforms(seed, 1, count)[0]], rng.permutation(count)[: count // 2 + 1]
    whole = samplers.sample(name, *operands)
    np.testing.assert_array_equal(samplers.sample(name, *(row[order] for row in operands)), whole[order])
    sound = (first >= 0) & (first < np.inf) & ((operands[1] <= 1) | (name != "binomial"))
    np.testing.assert_array_equal(whole >= 0, sound)
    if name == "binomial":
        certain = sound & np.isin(operands[1], (0, 1))
        np.testing.assert_array_equal(whole[certain], first[certain] * operands[1][certain])
