"""The evidence for several models, from independent estimates of their likelihoods."""

import math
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
        others, and the plain one of the mean logarithm. A replicate may have found a likelihood of zero, and a model
        all of whose replicates have is ruled out; but not every model may be.
        """
        count, peak = logliks.shape[-1], logliks.max(axis=-1)
        possible = peak > -math.inf
        ratios = np.where(possible[..., None], np.exp(logliks - np.where(possible, peak, 0.0)[..., None]), 1.0)
        loglik = peak + np.log(ratios.mean(axis=-1))
        error = np.maximum(ratios.std(axis=-1, ddof=1) / ratios.mean(axis=-1), spread(logliks)) / np.sqrt(count)
        odds = np.exp(loglik - loglik.max(axis=1, keepdims=True))
        factor = np.subtract(loglik, loglik[:, :1], out=np.full(loglik.shape, -math.inf), where=possible)
        return cls(loglik, error, factor, odds / odds.sum(axis=1, keepdims=True))


def spread(logliks: Floats) -> Floats:
    """The sd along the last axis, of those that are finite."""
    return np.asarray(np.ma.filled(np.ma.masked_invalid(logliks).std(axis=-1, ddof=1), 0.0))
