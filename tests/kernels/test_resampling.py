import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from islandpf.kernels import resampling
from tests.support.exact import assert_agrees
from tests.support.jitted import branched, offspring, systematic_offspring

SCHEMES = ["MULTINOMIAL", "STRATIFIED", "SYSTEMATIC", "RESIDUAL", "COMBINED"]
KEYS = np.random.default_rng(0).integers(2**62, size=4000).tolist()

weights = st.lists(st.sampled_from([0.0, 1e-300, 1e-12, 0.1, 1.0]) | st.floats(0, 1), min_size=1, max_size=70)


@pytest.mark.parametrize("scheme", SCHEMES)
@given(weights.filter(lambda w: max(w) > 1e-100), st.integers(1, 90), st.sampled_from(KEYS))
def test_exactly_so_many_offspring_and_none_from_a_zero_weight(scheme, weights, count, key):
    counts, expected = offspring(getattr(resampling, scheme), weights, count, key), np.array(weights)
    expected *= count / expected.sum()
    assert counts.sum() == count
    assert not counts[expected < 1e-200].any()
    if scheme in ("SYSTEMATIC", "RESIDUAL", "COMBINED"):
        assert (counts >= np.floor(expected - 1e-6)).all()


@pytest.mark.parametrize("draw", [0.0, 2.0**-53, 0.5, 1 - 2.0**-53])
def test_extreme_draws_stay_in_range(draw):
    assert systematic_offspring([0.1] * 10, draw).tolist() == [1] * 10
    assert systematic_offspring([0.5, 0.5, 0, 1e-300], draw).tolist() == [2, 2, 0, 0]
    assert systematic_offspring([0, 1, 1, 1, 0, 0, 0], draw)[[0, 4, 5, 6]].sum() == 0


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("count", [3, 37])
def test_mean_offspring_is_count_times_weight(scheme, count):
    shares = np.array([0.5, 0.3, 0.2])
    assert_agrees([offspring(getattr(resampling, scheme), shares, count, key) for key in KEYS], count * shares, 0.06)


def test_multinomial_counts_are_binomial():
    counts = np.concatenate([offspring(resampling.MULTINOMIAL, np.ones(500), 500, key)[::5] for key in KEYS[:500]])
    chances = np.r_[stats.binom.pmf(range(5), 500, 1 / 500), stats.binom.sf(4, 500, 1 / 500)]
    assert stats.chisquare(np.bincount(np.minimum(counts, 5)), chances * len(counts)).pvalue > 1e-3


@pytest.mark.parametrize("combined", [False, True])
def test_branching_keeps_middling_particles_and_is_unbiased_for_the_others(combined):
    counts = [branched([0.1, 0.3, 0.6, 1.9, 2.5, 0.0, 7.25], 2.0, combined, key) for key in KEYS]
    assert_agrees(counts, [0.1, 0.3, 1, 1, 2.5, 0, 7.25], 0.01)


def test_combined_branching_steadies_the_population():
    residual, combined = (
        np.std([branched([0.3] * 100, 2.0, c, key).sum() for key in KEYS[:200]]) for c in (False, True)
    )
    assert combined < 1 < 3 < residual
