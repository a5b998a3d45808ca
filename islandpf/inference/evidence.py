"""The evidence for several models, from independent estimates of their likelihoods."""

from typing import NamedTuple

import numpy as np

from islandpf.arrays import Floats


class Evidence(NamedTuple):
    """Each has a row for each observation and a column for each model."""

    loglik: Floats
    loglik_se: Floats
    log_bayes_factor: Floats
    """Against the first model."""
    probability: Floats
    """With all the models equally likely beforehand."""

    @classmethod
    def of(cls, logliks: Floats) -> "Evidence":
        """From log-likelihoods by row, model and replicate.

        It is the likelihood that is unbiased, so that is what is averaged. The error of the logarithm of that
        mean is the larger of two estimates: the delta method's, which fails when one replicate dwarfs the
        others, and the plain one of the mean logarithm.
        """
        count, peak = logliks.shape[-1], logliks.max(axis=-1)
        ratios = np.exp(logliks - peak[..., None])
        loglik = peak + np.log(ratios.mean(axis=-1))
        spread = np.maximum(ratios.std(axis=-1, ddof=1) / ratios.mean(axis=-1), logliks.std(axis=-1, ddof=1))
        odds = np.exp(loglik - loglik.max(axis=1, keepdims=True))
        return cls(loglik, spread / np.sqrt(count), loglik - loglik[:, :1], odds / odds.sum(axis=1, keepdims=True))
