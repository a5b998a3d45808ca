"""What the methods that estimate a Kalman gain from their particles share: the moments of the forecast."""

from typing import Annotated, NamedTuple

import numpy as np

from islandpf.arrays import Floats
from islandpf.filters import gaussian
from islandpf.filters.centre import Centre
from islandpf.filters.fields import JOINT, SEEN, Fields, Number, Shape
from islandpf.filters.gaussian import Factor, Moments
from islandpf.filters.islands import Islands
from islandpf.filters.library.divergence import watch_innovations
from islandpf.filters.orders import Order
from islandpf.filters.rounds import Nothing, Round


class ForecastMoments(Fields):
    """The `Moments` of an island's states and innovations together, and the covariance of the observation's noise."""

    log_mass: Number
    squares: Number
    mean: Annotated[Floats, Shape(JOINT)]
    scatter: Annotated[Floats, Shape(JOINT, JOINT)]
    noise: Annotated[Floats, Shape(SEEN, SEEN)]


FORECAST = Round("forecast", Nothing, ForecastMoments)


def forecast_moments(
    islands: Islands, order: Order, states: Floats, log_weights: Floats, innovations: Floats | None = None
) -> tuple[ForecastMoments, Floats]:
    """An island's report on its forecast, and its innovations in the components that were observed."""
    seen, functions = islands.seen(order), islands.functions
    if innovations is None:
        innovations = islands.innovations(order, functions.noiseless("observation", states, order.data))
    noise = gaussian.restricted(functions.noise_cov("observation", states, order.data), seen)
    return ForecastMoments(*Moments.of(log_weights, states, innovations[seen]), noise), innovations[seen]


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
    def of(cls, reports: ForecastMoments) -> "Forecast":
        moments = Moments(reports.log_mass, reports.squares, reports.mean, reports.scatter).pooled()
        cov, noise = moments.cov, reports.noise[0]
        d = len(cov) - len(noise)
        predicted = Factor(cov[d:, d:] + noise, gaussian.OBSERVATION)
        return cls(moments.mean[:d], cov[:d, :d], moments.mean[d:], -cov[:d, d:], cov[d:, d:], noise, predicted)

    def gain(self) -> Floats:
        return gaussian.gain(self.cross, self.predicted)

    def log_likelihood(self) -> float:
        """If the forecast is Gaussian."""
        return float(self.predicted.log_density(self.innovation))

    def watch(self, centre: Centre) -> None:
        """Warn if the ensemble has lost the track."""
        if seen := len(self.innovation):
            watch_innovations(centre, float(np.square(self.predicted.whitened(self.innovation)).mean()), seen)
