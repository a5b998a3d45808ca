import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from islandpf.kernels.pairs import Mixture


@given(st.integers(1, 10), st.integers(1, 40), st.sampled_from([1, 255, 600]), st.sampled_from([1, 100]))
def test_the_density_is_the_sum_over_all_pairs_even_far_from_every_centre(width, centres, points, spread):
    rng = np.random.default_rng([width, centres])
    means, where = 1e6 + rng.normal(size=(width, centres)), 1e6 + spread * rng.normal(size=(width, points))
    log_weights = np.r_[0.0, rng.choice([-np.inf, -3.0, 0.0], centres - 1)]
    log_weights -= logsumexp(log_weights)
    exact = logsumexp(log_weights - cdist(where.T, means.T, "sqeuclidean") / 2, axis=1) - width / 2 * np.log(2 * np.pi)
    np.testing.assert_allclose(Mixture(means, log_weights).log_density(where), exact, atol=3e-7, rtol=1e-12)
