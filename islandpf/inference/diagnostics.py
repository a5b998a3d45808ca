"""Rank-normalised split R-hat and bulk ESS (Vehtari, Gelman, Simpson, Carpenter and Bürkner 2021).

Draws have a row for each chain.
"""

import math
from statistics import NormalDist

import numpy as np

from islandpf.arrays import Floats


def _normalised(draws: Floats) -> Floats:
    """Each chain as two halves, and each draw as the normal score of its rank."""
    half = draws.shape[1] // 2
    split = np.vstack([draws[:, :half], draws[:, -half:]])
    _, which, counts = np.unique(split, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    scores = np.array([NormalDist().inv_cdf(p) for p in (ranks - 3 / 8) / (split.size + 1 / 4)])
    return scores[which].reshape(split.shape)


def _variances(chains: Floats) -> tuple[float, float]:
    """Within the chains, and the estimate that also counts the differences between them."""
    within, length = float(chains.var(axis=1, ddof=1).mean()), chains.shape[1]
    return within, within * (length - 1) / length + float(chains.mean(axis=1).var(ddof=1))


def r_hat(draws: Floats) -> float:
    """Infinite if no chain has moved."""
    pairs = [_variances(_normalised(values)) for values in (draws, abs(draws - np.median(draws)))]
    return max(math.sqrt(total / within) if within > 1e-20 else math.inf for within, total in pairs)


def effective_draws(draws: Floats) -> float:
    """The autocorrelations are summed in pairs, while those stay positive and falling (Geyer 1992)."""
    chains = _normalised(draws)
    (within, total), length = _variances(chains), chains.shape[1]
    if within <= 1e-20:
        return 1.0
    spectrum = abs(np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)) ** 2
    correlations = 1 - (within - np.fft.irfft(spectrum)[:, :length].mean(axis=0) / length) / total
    correlations[0] = 1.0
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum() - 1
    return float(chains.size / max(time, 1 / math.log10(chains.size)))
