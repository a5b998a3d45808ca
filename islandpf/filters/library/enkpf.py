"""The ensemble Kalman particle filter (Frei and Künsch 2013).

A share g of the likelihood is taken in by an EnKF step, and the rest by weighing the Gaussian mixture that
this step stands for. g = 1 is the EnKF and g = 0 the particle filter. It is bisected over 0, 1/15, ..., 1
until the ESS lies between `tau_low` and `tau_high` of the particles.
"""

from typing import Annotated

import numpy as np

from islandpf.arrays import Floats
from islandpf.filters import gaussian, requirements
from islandpf.filters.fields import SEEN, STATES, Fields, Number, Shape
from islandpf.filters.gaussian import Factor
from islandpf.filters.islands import handles
from islandpf.filters.library.exchange import EXCHANGES, ResamplingCentre
from islandpf.filters.library.forecast_moments import FORECAST, Forecast, ForecastMoments, forecast_moments
from islandpf.filters.library.resampling import ResamplingIslands
from islandpf.filters.method import Fraction, Method, Options
from islandpf.filters.orders import Order, Parcels, Report, Rounds
from islandpf.filters.rounds import Round, Summary
from islandpf.filters.settings import Settings
from islandpf.kernels import weights
from islandpf.models.program import ModelProgram
from islandpf.models.signature import Signature

_LEVELS = 15


class Diversity(Options, frozen=True):
    tau_low: Fraction = 0.25
    tau_high: Fraction = 0.5


class Split(Fields):
    """The matrices for one g. With H the observation's matrix, the mixture's components have covariance Q."""

    g: Number
    first_gain: Annotated[Floats, Shape(STATES, SEEN)]
    kept: Annotated[Floats, Shape(SEEN, SEEN)]
    """I - H K: what is left of an innovation after the first step."""
    weighing: Annotated[Floats, Shape(SEEN, SEEN)]
    """H Q H' + R / (1 - g), the covariance by which that is weighed."""
    second_gain: Annotated[Floats, Shape(STATES, SEEN)]

    @classmethod
    def of(cls, forecast: Forecast, g: float) -> "Split":
        tempered = Factor(g * forecast.spread + forecast.noise, gaussian.OBSERVATION)
        gain, seen_gain = gaussian.gain(g * forecast.cross, tempered), gaussian.gain(g * forecast.spread, tempered)
        shared = forecast.noise @ seen_gain.T / (g or 1.0)  # Q H' = K shared.
        weighing = seen_gain @ shared + forecast.noise / (1 - g or 1.0)
        second = gaussian.gain(gain @ shared, Factor(weighing, gaussian.OBSERVATION)) * (g < 1)
        return cls(g, gain, np.eye(len(seen_gain)) - seen_gain, weighing, second)


# After the forecast, the first is repeated until g is found.
TRY_SPLIT = Round("try_split", Split, Summary)
WEIGH = Round("weigh", Split, Summary)
ANALYSE = Round("analyse", Split, Summary)


class EnkpfCentre(ResamplingCentre):
    columns = ("mixture_weight",)

    def __init__(self, signature: Signature, settings: Settings) -> None:
        super().__init__(signature, settings, below=1.0)
        self.mc_error.abandon()  # The likelihood is the Gaussian forecast's, and the islands share their gain.
        self._tau = Diversity.of(settings)

    def step(self, index: int, step_data: Floats, estimate: Floats) -> Rounds:
        forecast = Forecast.of((yield from self.ask(FORECAST, index, step_data)))
        forecast.watch(self)
        low, high = 0, _LEVELS if len(forecast.noise) else 0
        while low < high:
            middle = (low + high) // 2
            trial = yield from self.ask(TRY_SPLIT, index, step_data, Split.of(forecast, middle / _LEVELS))
            share = self.pooled(trial.summary)[weights.ESS] / self.settings.particles
            low, high = (middle + 1, high) if share < self._tau.tau_low else (low, middle)
            if self._tau.tau_low <= share <= self._tau.tau_high:
                break
        self.figures = (high / _LEVELS,)
        split = Split.of(forecast, high / _LEVELS)
        weighed = yield from self.ask(WEIGH, index, step_data, split)
        self.pool(weighed.summary, estimate)
        ess = estimate[weights.ESS]
        self.decide(index, weighed.summary, estimate)
        analysis = yield from self.ask(ANALYSE, index, step_data, split, self.take_decision())
        self.pool(analysis.summary, estimate, forecast.log_likelihood())
        estimate[weights.ESS] = ess


class EnkpfIslands(ResamplingIslands):
    cost = 10

    def make_programs(self) -> tuple[ModelProgram, ...]:
        return ()

    def _log_weights(self, split: Split, place: int) -> Floats:
        before: Floats = self.store[place][-1]
        if split.g == 1:
            return before
        return before + Factor(split.weighing, gaussian.OBSERVATION).log_density(split.kept @ self.held[place])

    @handles(FORECAST)
    def forecast(self, order: Order, parcels: Parcels) -> Report:
        def report(place: int) -> ForecastMoments:
            moments, self.held[place] = forecast_moments(self, order, self.move(place, order), self.store[place][-1])
            return moments

        return self.counted(order, self.per_island(report))

    @handles(TRY_SPLIT)
    def try_split(self, order: Order, parcels: Parcels) -> Report:
        split = self.sent(TRY_SPLIT, order)

        def report(place: int) -> Summary:
            return Summary(weights.report(self.store.padded(place)[:1], self._log_weights(split, place)))

        return self.counted(order, self.per_island(report))

    @handles(WEIGH)
    def weigh(self, order: Order, parcels: Parcels) -> Report:
        """The particles stay where they are until they have been resampled; their innovations follow from them."""
        split = self.sent(WEIGH, order)

        def weigh(place: int) -> None:
            self.store[place][-1] = self._log_weights(split, place)

        self.for_each(weigh)
        return self.counted(order, self.summaries(order))

    @handles(ANALYSE)
    def analyse(self, order: Order, parcels: Parcels) -> Report:
        exchanged, split = self.settle(order, parcels), self.sent(ANALYSE, order)
        g, seen = split.g, self.seen(order)

        def update(place: int) -> None:
            states = self.store[place][:-1]
            innovations = self.innovations(order, self.functions.noiseless("observation", states, order.data))[seen]
            errors = self.observation_errors(place, order, 1) / np.sqrt(g)
            states += split.first_gain @ (innovations + errors)
            if g < 1:
                left = split.kept @ (innovations + errors) - errors
                states += split.second_gain @ (left + self.observation_errors(place, order, 2) / np.sqrt(1 - g))

        if g > 0:
            self.for_each(update)
        return Report(self.summaries(order), exchanged.interactions, exchanged.moved)


ENKPF = Method(
    "an EnKF step for as much of the likelihood as the weights cannot bear",
    EnkpfCentre,
    EnkpfIslands,
    Diversity,
    EXCHANGES,
    requirements=(requirements.modest_size, requirements.LINEAR_OBSERVATION, requirements.no_angles),
    unbiased=False,
    particles=10_000,
)
