import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from islandpf.kernels import random, samplers

EDGE = samplers.INVERTED_BELOW
MEANS = [0.1, 3, 10, np.nextafter(EDGE, 0), EDGE, 100, 1e4, 1e6, 1e12]
LAWS = [
    *(("poisson", (mean,), stats.poisson(mean)) for mean in MEANS),
    *(("binomial", (n, mean / n), stats.binom(int(n), mean / n)) for mean in MEANS for n in (np.ceil(2 * mean), 2e12)),
    *(
        ("binomial", (n, p), stats.binom(n, p))
        for n, p in [(1, 0.5), (7, 0.99), (79, 0.501), (81, 0.501), (10**6, 0.9)]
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
    counts = np.bincount(np.searchsorted(edges, drawn(name, arguments, count)), minlength=len(edges) + 1)
    assert stats.chisquare(counts, count * np.diff(below, prepend=0, append=1)).pvalue > 0.01 / len(LAWS)


@pytest.mark.parametrize("mean", [*np.linspace(EDGE, 2 * EDGE, 11), 100.3, 1e3, 1e5])
def test_the_hat_lies_above_the_law_and_the_squeeze_below(mean):
    """No number of draws would show a breach of a thousandth, so this goes through the papers' inequalities."""
    u = np.linspace(-0.4999, 0.4999, 100_001)
    edge, b = 0.5 - abs(u), 0.931 + 2.53 * np.sqrt(mean)
    a, scale = 0.02483 * b - 0.059, 1.01 * (1.1239 + 1.1328 / (b - 3.4))
    chance = stats.poisson.pmf(np.floor((2 * a / edge + b) * u + mean + 0.43), mean) * (a / edge**2 + b) / scale
    assert 0.9077 - 3.6224 / (b - 2) <= chance[edge >= 0.07].min() < chance.max() <= 1
    for n in (np.ceil(2 * mean), np.ceil(5 * mean), 1e9):
        p, law = mean / n, stats.binom(int(n), mean / n)
        b = 1.15 + 2.53 * law.std()
        a, scale = 0.0248 * b + 0.01 * p - 0.0873, (2.83 + 5.1 / b) * law.std() * law.pmf(np.floor((n + 1) * p))
        chance = law.pmf(np.floor((2 * a / edge + b) * u + mean + 0.5)) * (a / edge**2 + b) / scale
        assert 0.92 - 4.2 / b <= chance[edge >= 0.07].min() < chance.max() <= 1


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
