"""Particles that are pulled towards the observation by a gain K, and weighed to make up for it.

With x' = f(x) + N(0, Q) and y = H x + N(0, R), a particle is drawn as an EnKF member is: from the transition,
plus K times its perturbed innovation. For K = Q H' (H Q H' + R)^-1 that is the optimal proposal (Doucet,
Godsill and Andrieu 2000). With the gain of the whole forecast it is the weighted EnKF (Papadakis, Mémin,
Cuzol and Gengembre 2010).
"""

from typing import Annotated

import numpy as np

from islandpf.arrays import Floats
from islandpf.filters import gaussian, requirements
from islandpf.filters.backward_simulation import BackwardSimulation
from islandpf.filters.fields import SEEN, STATES, Fields, Shape
from islandpf.filters.gaussian import Factor
from islandpf.filters.islands import handles
from islandpf.filters.library.exchange import EXCHANGES, AheadCentre, ResamplingCentre
from islandpf.filters.library.forecast_moments import FORECAST, Forecast, ForecastMoments, forecast_moments
from islandpf.filters.library.resampling import ResamplingIslands
from islandpf.filters.method import Method
from islandpf.filters.model_functions import state_part
from islandpf.filters.orders import Order, Parcels, Report, Rounds
from islandpf.filters.rounds import ADVANCE, Round, Summary
from islandpf.kernels import random
from islandpf.models.step import DT
from islandpf.models.structure import structure_of


class Gain(Fields):
    gain: Annotated[Floats, Shape(STATES, SEEN)]


PROPOSE = Round("propose", Gain, Summary)
"""The weighted EnKF's round after its forecast."""


class GuidedIslands(ResamplingIslands):
    cost = 5

    def _matrices(self, order: Order, place: int) -> tuple[Floats, Floats, Floats]:
        """Q, H and R, for the components that were observed."""
        seen, functions, states = self.seen(order), self.functions, self.store[place][: self.width]
        return (
            functions.noise_cov(state_part(order.step), states, order.data),
            functions.slopes("observation", order.data)[seen],
            gaussian.restricted(functions.noise_cov("observation", states, order.data), seen),
        )

    def _pull(self, order: Order, place: int, gain: Floats, slopes: Floats) -> tuple[Floats, Floats]:
        """Move an island. Return where f alone takes its particles, and the innovations there."""
        states, functions = self.store[place][: self.width], self.functions
        drifted = functions.noiseless(state_part(order.step), states, order.data)
        innovations = self.innovations(order, functions.noiseless("observation", drifted, order.data))
        innovations = innovations[self.seen(order)]
        noise = self.move(place, order) - drifted
        states += gain @ (innovations - slopes @ noise + self.observation_errors(place, order, 1))
        return drifted, innovations


class OptimalIslands(GuidedIslands):
    @handles(ADVANCE)
    def advance(self, order: Order, parcels: Parcels) -> Report:
        if not structure_of(self.dynamics, state_part(order.step)).additive:
            return super().advance(order, parcels)
        exchanged = self.settle(order, parcels)

        def propose(place: int) -> None:
            q, h, r = self._matrices(order, place)
            predicted = Factor(h @ q @ h.T + r, gaussian.OBSERVATION)
            _, innovations = self._pull(order, place, gaussian.gain(q @ h.T, predicted), h)
            self.store[place][-1] += predicted.log_density(innovations)

        self.for_each(propose)
        return Report(self.summaries(order), exchanged.interactions, exchanged.moved)


class WeightedEnsembleCentre(ResamplingCentre):
    def step(self, index: int, step_data: Floats, estimate: Floats) -> Rounds:
        """A fixed start has no density, nor may a step of no time, so those rows are the bootstrap filter's."""
        if index == 0 or step_data[DT] == 0:
            reports = yield from self.ask(ADVANCE, index, step_data, decision=self.state)
        else:
            forecast = Forecast.of((yield from self.ask(FORECAST, index, step_data, decision=self.state)))
            reports = yield from self.ask(PROPOSE, index, step_data, Gain(forecast.gain()))
        self.pool(reports.summary, estimate)
        self.decide(index, reports.summary, estimate)


class WeightedEnsembleIslands(GuidedIslands):
    @handles(FORECAST)
    def forecast(self, order: Order, parcels: Parcels) -> Report:
        """The gain comes from a trial forecast with draws of its own, which keeps the weights exact."""
        exchanged = self.settle(order, parcels)

        def report(place: int) -> ForecastMoments:
            cloud, key = self.store[place], self.key(place, order.step, random.MOVE, 2)
            return forecast_moments(
                self, order, self.functions.sample("transition", cloud[: self.width], order.data, key), cloud[-1]
            )[0]

        rows = self.per_island(report)
        return Report(rows, exchanged.interactions + rows.size, exchanged.moved)

    @handles(PROPOSE)
    def propose(self, order: Order, parcels: Parcels) -> Report:
        gain = self.sent(PROPOSE, order).gain

        def propose(place: int) -> None:
            cloud, (q, h, r) = self.store[place], self._matrices(order, place)
            kept, (drifted, innovations) = np.eye(self.width) - gain @ h, self._pull(order, place, gain, h)
            transition = Factor(q, gaussian.TRANSITION).log_density(cloud[: self.width] - drifted)
            proposal = Factor(kept @ q @ kept.T + gain @ r @ gain.T, "the proposal's covariance")
            cloud[-1] += self.functions.log_likelihood(
                cloud[: self.width], order.data, self.key(place, order.step, random.MOVE, 3)
            )
            cloud[-1] += transition
            cloud[-1] -= proposal.log_density(cloud[: self.width] - drifted - gain @ innovations)

        self.for_each(propose)
        return self.counted(order, self.summaries(order))


_NEEDS = (
    requirements.modest_size,
    requirements.LINEAR_OBSERVATION,
    requirements.ADDITIVE_TRANSITION,
    requirements.no_angles,
)

OPTIMAL = Method(
    "draws each particle given the observation too",
    AheadCentre,
    OptimalIslands,
    exchanges=EXCHANGES,
    requirements=_NEEDS,
    smoother=BackwardSimulation,
)
WEIGHTED_ENKF = Method(
    "moves particles by an EnKF step, and weighs them to correct it",
    WeightedEnsembleCentre,
    WeightedEnsembleIslands,
    exchanges=EXCHANGES,
    requirements=(*_NEEDS, requirements.TRANSITION_DENSITY),
    smoother=BackwardSimulation,
    particles=10_000,
)
