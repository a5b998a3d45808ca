"""Particles that are pulled towards the observation by a gain K, and weighed to make up for it.

With x' = f(x) + N(0, Q) and y = H x + N(0, R), a particle is drawn as an EnKF member is: from the transition,
plus K times its perturbed innovation. For K = Q H' (H Q H' + R)^-1 that is the optimal proposal (Doucet,
Godsill and Andrieu 2000). With the gain of the whole forecast it is the weighted EnKF (Papadakis, Mémin,
Cuzol and Gengembre 2010).
"""

import numpy as np

from islandpf.arrays import Floats
from islandpf.filters import gaussian, needs
from islandpf.filters.gaussian import Factor
from islandpf.filters.islands import verb
from islandpf.filters.library.ensemble import Forecast, survey
from islandpf.filters.library.resampling import EXCHANGES, ResamplingCentre, ResamplingIslands
from islandpf.filters.method import Method
from islandpf.filters.orders import Order, Parcels, Report, Rounds
from islandpf.filters.toolkit import arrival
from islandpf.kernels import random
from islandpf.models.structure import form_of


class GuidedIslands(ResamplingIslands):
    cost = 5

    def _matrices(self, order: Order, place: int) -> tuple[Floats, Floats, Floats]:
        """Q, H and R, for the components that were observed."""
        seen, kit, states = self.seen(order), self.toolkit, self.store[place][:-1]
        return (
            kit.noise_cov(arrival(order.step), states, order.given),
            kit.slopes("observation", order.given)[seen],
            gaussian.restricted(kit.noise_cov("observation", states, order.given), seen),
        )

    def _pull(self, order: Order, place: int, gain: Floats, slopes: Floats) -> tuple[Floats, Floats]:
        """Move an island. Return where f alone takes its particles, and the innovations there."""
        states, kit = self.store[place][:-1], self.toolkit
        drifted = kit.noiseless(arrival(order.step), states, order.given)
        innovations = self.innovations(order, kit.noiseless("observation", drifted, order.given))
        innovations = innovations[self.seen(order)]
        noise = self.move(place, order) - drifted
        states += gain @ (innovations - slopes @ noise + self.observation_errors(place, order, 1))
        return drifted, innovations


class OptimalIslands(GuidedIslands):
    @verb
    def advance(self, order: Order, parcels: Parcels) -> Report:
        if not form_of(self.dynamics, arrival(order.step)).additive:
            return super().advance(order, parcels)
        exchanged = self.settle(order, parcels)

        def propose(place: int) -> None:
            q, h, r = self._matrices(order, place)
            predicted = Factor(h @ q @ h.T + r, gaussian.OBSERVATION)
            _, innovations = self._pull(order, place, gaussian.gain(q @ h.T, predicted), h)
            self.store[place][-1] += predicted.log_density(innovations)

        self.for_each(propose)
        return Report(self.reports(order), exchanged.interactions, exchanged.moved)


class WeightedEnsembleCentre(ResamplingCentre):
    def step(self, index: int, given: Floats, estimate: Floats) -> Rounds:
        """The first row is the bootstrap filter's, since a fixed start has no density."""
        if index == 0:
            reports = yield self.order("advance", index, given)
        else:
            forecast = Forecast.of((yield self.order("forecast", index, given)), self.signature, given)
            reports = yield Order("propose", index, gaussian.flat(given, forecast.gain()))
        self.pool(reports, estimate)
        self.decide(index, reports)


class WeightedEnsembleIslands(GuidedIslands):
    @verb
    def forecast(self, order: Order, parcels: Parcels) -> Report:
        """The gain comes from a trial forecast with draws of its own, which keeps the weights exact."""
        exchanged = self.settle(order, parcels)

        def report(place: int) -> Floats:
            cloud, key = self.store[place], self.key(place, order.step, random.MOVE, 2)
            return survey(self, order, self.toolkit.sample("transition", cloud[:-1], order.given, key), cloud[-1])[0]

        rows = self.each(report)
        return Report(rows, exchanged.interactions + rows.size, exchanged.moved)

    @verb
    def propose(self, order: Order, parcels: Parcels) -> Report:
        def propose(place: int) -> None:
            cloud, (q, h, r) = self.store[place], self._matrices(order, place)
            gain = self.added(order).reshape(self.width, len(h))
            kept, (drifted, innovations) = np.eye(self.width) - gain @ h, self._pull(order, place, gain, h)
            transition = Factor(q, gaussian.TRANSITION).log_density(cloud[:-1] - drifted)
            proposal = Factor(kept @ q @ kept.T + gain @ r @ gain.T, "the proposal's covariance")
            cloud[-1] += self.toolkit.log_likelihood(
                cloud[:-1], order.given, self.key(place, order.step, random.MOVE, 3)
            )
            cloud[-1] += transition
            cloud[-1] -= proposal.log_density(cloud[:-1] - drifted - gain @ innovations)

        self.for_each(propose)
        return self.sending(order, self.reports(order))


_NEEDS = (needs.modest_size, needs.LINEAR_OBSERVATION, needs.ADDITIVE_TRANSITION, needs.no_angles)

OPTIMAL = Method(
    "draws each particle given the observation too", ResamplingCentre, OptimalIslands, exchanges=EXCHANGES, needs=_NEEDS
)
WEIGHTED_ENKF = Method(
    "moves particles by an EnKF step, and weighs them to correct it",
    WeightedEnsembleCentre,
    WeightedEnsembleIslands,
    exchanges=EXCHANGES,
    needs=(*_NEEDS, needs.TRANSITION_DENSITY),
    particles=10_000,
)
