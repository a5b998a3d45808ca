"""The marginal particle filter with an EnKF proposal, and its defensive form (Wen, Miao, Wang and Li).

Particles are drawn afresh at each step, and weighed against the whole predictive mixture
p(x) = sum_j w_j N(x; f(x_j), Q) rather than against one parent. A share a of them comes from a Gaussian q, and
the rest from p itself; the weight is g(y | x) p(x) / (a q(x) + (1 - a) p(x)). `marginal` has a = 1, and `dmpf`
takes the a that promises the evenest weights.

Every island needs every f(x_j), so those go to all the workers; each then sums for its own particles. The
first row is the bootstrap filter's, and so is one that no time precedes, as the transition may then have no density.
"""

import functools
import math
from collections.abc import Generator
from typing import Annotated

import msgspec
import numpy as np

from islandpf.arrays import Floats
from islandpf.errors import ModelError
from islandpf.filters import gaussian, requirements
from islandpf.filters.centre import Centre, CentreState
from islandpf.filters.fields import STATES, Fields, Number, Shape
from islandpf.filters.gaussian import Factor, Moments
from islandpf.filters.islands import Islands, handles
from islandpf.filters.library.ensemble_space import all_to_all
from islandpf.filters.library.forecast_moments import Forecast, ForecastMoments, forecast_moments
from islandpf.filters.method import Method, Options
from islandpf.filters.orders import Order, Parcels, Report, Rounds
from islandpf.filters.rounds import ADVANCE, NO_STEP_DATA, SETTLE, Nothing, Round, Summary
from islandpf.filters.settings import Settings
from islandpf.kernels import pairs, planning, random, resampling
from islandpf.models.signature import Signature
from islandpf.models.step import DT

MAX_PARTICLES = 1_000_000

_SHARES = np.linspace(0, 1, 21)
_PROPOSAL = "the proposal's covariance"


class Pilot(Options, frozen=True):
    pilot: Annotated[float, msgspec.Meta(gt=0, le=1)] = 0.25
    """The size of the trial samples that fit q and choose a, as a share of the particles."""


class Proposal(Fields):
    """The Gaussian q."""

    mean: Annotated[Floats, Shape(STATES)]
    cov: Annotated[Floats, Shape(STATES, STATES)]


class MixedProposal(Proposal):
    share: Number


class PilotMoments(Fields):
    """The `Moments` of an island's trial sample."""

    log_mass: Number
    squares: Number
    mean: Annotated[Floats, Shape(STATES)]
    scatter: Annotated[Floats, Shape(STATES, STATES)]


class SecondMoments(Fields):
    logs: Annotated[Floats, Shape(len(_SHARES))]
    """Of the weights, for each share that q might have."""


GATHER = Round("gather", Nothing, ForecastMoments)
REFIT = Round("refit", Proposal, PilotMoments)
COMPARE = Round("compare", Proposal, SecondMoments)
DRAW = Round("draw", MixedProposal, Summary)


class MarginalCentre(Centre):
    columns = ("mixture_weight",)

    def __init__(self, signature: Signature, settings: Settings, defensive: bool) -> None:
        super().__init__(signature, settings)
        self._defensive = defensive
        self._all_to_all = all_to_all(settings)

    def step(self, index: int, step_data: Floats, estimate: Floats) -> Rounds:
        share, width = 0.0, self.signature.state_width
        if index == 0 or step_data[DT] == 0:
            reports = yield from self._bootstrap(index, step_data)
        else:
            forecast = Forecast.of((yield from self.ask(GATHER, index, step_data, decision=self._all_to_all)))
            gain = forecast.gain()
            q = Proposal(forecast.mean + gain @ forecast.innovation, forecast.cov - gain @ forecast.cross.T)
            if len(forecast.noise):
                # Algorithm 3.1: correct the EnKF's Gaussian by importance sampling, if that has the points to.
                pilot = yield from self.ask(REFIT, index, step_data, q)
                refitted = Moments(pilot.log_mass, pilot.squares, pilot.mean, pilot.scatter).pooled()
                if 0 < refitted.squares < 0.1 / (1 + width) and _is_definite(refitted.cov):
                    q = Proposal(refitted.mean, refitted.cov)
                share = 1.0
                if self._defensive:
                    second_moments = yield from self.ask(COMPARE, index, step_data, q)
                    share = float(_SHARES[gaussian.log_sum(second_moments.logs, axis=0).argmin()])
            reports = yield from self.ask(DRAW, index, step_data, MixedProposal(q.mean, q.cov, share))
        self.pool(reports.summary, estimate)
        self.figures = (share,)

    def _bootstrap(self, index: int, step_data: Floats) -> Generator[Order, Floats, Summary]:
        plans = self.no_plans()
        if index:
            summaries = (yield from self.ask(SETTLE, index, NO_STEP_DATA, decision=CentreState(plans))).summary
            self.pooled(summaries)
            planning.plan_apart(summaries, self.scales, self.settings.particles, 0.0, resampling.SYSTEMATIC, plans)
        return (yield from self.ask(ADVANCE, index, step_data, decision=CentreState(plans)))


def _is_definite(cov: Floats) -> bool:
    try:
        return bool(Factor(cov, _PROPOSAL))
    except ModelError:
        return False


class MarginalIslands(Islands):
    cost = 1000

    def pack(self, order: Order) -> Parcels:
        def drifted(cloud: Floats) -> Floats:
            return np.vstack([self.functions.noiseless("transition", cloud[:-1], order.data), cloud[-1]])

        return {(number, 0): drifted(self.store[place]) for place, number in enumerate(self.numbers)}

    @handles(GATHER)
    def gather(self, order: Order, parcels: Parcels) -> Report:
        everyone = np.hstack([parcels[number, 0] for number in range(self.settings.islands)])
        self._centres, log_weights = everyone[:-1], everyone[-1] - everyone[-1].max()
        log_weights -= gaussian.log_sum(log_weights)
        self._cumulative = np.cumsum(np.exp(log_weights))
        own = np.hstack([cloud[:-1] for cloud in self.save()])
        self._noise = Factor(self.functions.noise_cov("transition", own, order.data), gaussian.TRANSITION)
        self._mixture = pairs.Mixture(self._noise.whitened(self._centres), log_weights)

        def report(place: int) -> ForecastMoments:
            size = int(self.store.sizes[place])
            return forecast_moments(
                self, order, self._predictive(size, self.key(place, order.step, random.MOVE, 1)), np.zeros(size)
            )[0]

        rows, arrived = self.per_island(report), len(self.store) * everyone.shape[1] - int(self.store.sizes.sum())
        return Report(rows, rows.size + arrived * len(everyone), arrived)

    def _predictive(self, count: int, key: int) -> Floats:
        points = (np.arange(count) + random.uniforms(key, 1, 1)[0]) * (self._cumulative[-1] / max(count, 1))
        parents = np.minimum(np.searchsorted(self._cumulative, points), len(self._cumulative) - 1)
        return np.asarray(self._centres[:, parents] + self._noise.lower @ random.normals(key, self.width, count))

    def _sample(
        self, order: Order, proposal: Proposal, place: int, count: int, share: float, purpose: int
    ) -> tuple[Floats, Floats, Floats]:
        """Draws from the mixture with this share of q, their log-likelihoods, and log(q / p) at each."""
        mean, cov = proposal.mean[:, None], proposal.cov
        from_q = round(share * count)
        states = self._predictive(count - from_q, self.key(place, order.step, random.SELECT, purpose))
        odds = np.zeros(count)
        if from_q:
            q, key = Factor(cov, _PROPOSAL), self.key(place, order.step, random.MOVE, purpose)
            states = np.hstack([mean + q.lower @ random.normals(key, self.width, from_q), states])
            log_scale = self._noise.log_determinant
            odds = q.log_density(states - mean) - self._mixture.log_density(self._noise.whitened(states)) + log_scale
        key = self.key(place, order.step, random.MOVE, purpose + 3)
        return states, self.functions.log_likelihood(states, order.data, key), odds

    def _pilot_size(self, place: int) -> int:
        return 2 * math.ceil(Pilot.of(self.settings).pilot * int(self.store.sizes[place]) / 2)

    @handles(REFIT)
    def refit(self, order: Order, parcels: Parcels) -> Report:
        proposal = self.sent(REFIT, order)

        def report(place: int) -> PilotMoments:
            states, fit, odds = self._sample(order, proposal, place, self._pilot_size(place), 1.0, 2)
            return PilotMoments(*Moments.of(fit - odds, states))

        return self.counted(order, self.per_island(report))

    @handles(COMPARE)
    def compare(self, order: Order, parcels: Parcels) -> Report:
        """For draws with a = 1/2, the mean of w(a) w(1/2) is the second moment that the weights would have at a."""
        proposal = self.sent(COMPARE, order)

        def report(place: int) -> SecondMoments:
            _, fit, odds = self._sample(order, proposal, place, self._pilot_size(place), 0.5, 3)
            return SecondMoments(gaussian.log_sum(2 * fit - _log_mixed(odds, 0.5) - _log_mixed(odds, _SHARES[:, None])))

        return self.counted(order, self.per_island(report))

    @handles(DRAW)
    def draw(self, order: Order, parcels: Parcels) -> Report:
        proposal = self.sent(DRAW, order)

        def draw(place: int) -> None:
            cloud, size, share = self.store[place], int(self.store.sizes[place]), proposal.share
            cloud[:-1], fit, odds = self._sample(order, proposal, place, size, share, 4)
            cloud[-1] = fit - _log_mixed(odds, round(share * size) / size)

        self.for_each(draw)
        return self.counted(order, self.summaries(order))


def _log_mixed(odds: Floats, share: Floats | float) -> Floats:
    """log(a q / p + 1 - a)."""
    return np.asarray(np.logaddexp(np.log(share) + odds, np.log(1 - np.asarray(share))))


def _method(defensive: bool, summary: str) -> Method:
    return Method(
        summary,
        functools.partial(MarginalCentre, defensive=defensive),
        MarginalIslands,
        Pilot,
        requirements=(
            *(requirements.modest_size, requirements.ADDITIVE_OBSERVATION, requirements.ADDITIVE_TRANSITION),
            *(requirements.TRANSITION_DENSITY, requirements.no_angles),
        ),
        particles=4000,
        most_particles=MAX_PARTICLES,
        island_size=1250,
    )


MARGINAL = _method(False, "draws from an EnKF's Gaussian, and weighs against all the previous particles")
DEFENSIVE = _method(True, "mixes that Gaussian with the bootstrap proposal, in a share chosen at each step")
