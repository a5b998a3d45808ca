"""What the methods that estimate a Kalman gain from their particles share: the moments of the forecast."""

from typing import NamedTuple

import numpy as np

from islandpf.arrays import Floats
from islandpf.filters import gaussian
from islandpf.filters.gaussian import Factor, Moments
from islandpf.filters.islands import Islands
from islandpf.filters.orders import Order
from islandpf.models.signature import Signature


def forecast_moments(islands: Islands, order: Order, states: Floats, log_weights: Floats) -> tuple[Floats, Floats]:
    """An island's report on its forecast states and their innovations, and those innovations."""
    seen, functions = islands.seen(order), islands.functions
    innovations = islands.innovations(order, functions.noiseless("observation", states, order.data))[seen]
    noise = gaussian.restricted(functions.noise_cov("observation", states, order.data), seen)
    return gaussian.flat(*Moments.of(log_weights, states, innovations), noise), innovations


class Forecast(NamedTuple):
    """The islands' moments as one. It covers only the components that were observed."""

    mean: Floats
    cov: Floats
    innovation: Floats
    cross: Floats
    """The covariance of the state with the observation."""
    spread: Floats
    """The observation's covariance, without its noise."""
    noise: Floats
    predicted: Factor
    """Of the observation's covariance, with its noise."""

    @classmethod
    def of(cls, reports: Floats, signature: Signature, step_data: Floats) -> "Forecast":
        d, m = (
            signature.state_width,
            signature.observed_width - int(np.count_nonzero(np.isnan(step_data[signature.observation_start :]))),
        )
        moments, rest = Moments.pooled(reports, d + m)
        cov, noise = moments.cov, rest[: m * m].reshape(m, m)
        predicted = Factor(cov[d:, d:] + noise, gaussian.OBSERVATION)
        return cls(moments.mean[:d], cov[:d, :d], moments.mean[d:], -cov[:d, d:], cov[d:, d:], noise, predicted)

    def gain(self) -> Floats:
        return gaussian.gain(self.cross, self.predicted)

    def log_likelihood(self) -> float:
        """If the forecast is Gaussian."""
        return float(self.predicted.log_density(self.innovation))
