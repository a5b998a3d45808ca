import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

from islandpf.kernels import weights


@given(st.lists(st.integers(0, 40), min_size=1, max_size=6).filter(any), st.sampled_from([0, -1e5, 800]))
def test_pooled_islands_are_one_weighted_sample(sizes, offset):
    rng = np.random.default_rng(sizes)
    values, logs = 1e8 + rng.normal(size=(2, sum(sizes))), offset + 3 * rng.normal(size=sum(sizes))
    parts = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    reports = np.array([weights.report(np.ascontiguousarray(values[:, part]), logs[part]) for part in parts])
    estimate, shares = np.empty(7), np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()

    imbalance = weights.pool(reports, np.empty(len(sizes)), 0.0, estimate)

    mean = (values - 1e8) @ shares
    assert estimate[0:4:2] - 1e8 == pytest.approx(mean, abs=1e-6)
    assert estimate[1:4:2] == pytest.approx(np.sqrt((values - 1e8 - mean[:, None]) ** 2 @ shares), abs=1e-6)
    assert estimate[4:] == pytest.approx([1 / (shares @ shares), logsumexp(logs), sum(sizes)])
    assert imbalance == pytest.approx(max(sizes) / np.mean(sizes))
