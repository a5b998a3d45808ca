"""The branching filter on islands (Wang's thesis, sections 2.1.7 and 2.2.6).

An island needs only the average weight to branch its particles, so the law of the whole population does not
depend on where they are. Particles move just to even out the load. By the thesis's rule, 2% of them go
from the heaviest island to the lightest at every step; the other rule is in `balance`.
"""

import functools
import itertools
import math
from typing import Annotated

import msgspec
import numpy as np

from islandpf.arrays import Floats
from islandpf.filters.backward_simulation import BackwardSimulation
from islandpf.filters.centre import CentreState
from islandpf.filters.fields import Fields, Number
from islandpf.filters.islands import Islands, handles
from islandpf.filters.library import balance
from islandpf.filters.mc_error import ReplicatingCentre
from islandpf.filters.method import Method, NonNegative, Options
from islandpf.filters.orders import Order, Parcels, Report, Rounds, Route
from islandpf.filters.rounds import ADVANCE, Nothing, Round
from islandpf.filters.settings import Settings
from islandpf.filters.thread_pool import ThreadPool
from islandpf.kernels import planning, random, selection, weights
from islandpf.models.dynamics import Dynamics
from islandpf.models.signature import Signature

Radius = Annotated[float, msgspec.Meta(ge=1, le=1e300)]

_BADLY_UNEVEN = 4.0
_UNEVEN_WARNING = (
    "one island holds over four times its share of the particles, so its worker holds up the others; "
    "--exchange balance keeps the load even"
)


class FixedRadius(Options, frozen=True):
    """A particle branches unless its weight is within a factor r of the average."""

    r: Radius = 2.25

    def radius(self, ess_share: float, log_weight_sd: float) -> float:
        return self.r


class DynamicRadius(Options, frozen=True):
    """r = exp(c s^q), where s is the standard deviation of the log-weights."""

    c: NonNegative = 0.6
    q: Annotated[float, msgspec.Meta(ge=0, le=10)] = 0.25

    def radius(self, ess_share: float, log_weight_sd: float) -> float:
        return math.exp(min(self.c * min(log_weight_sd, 1e30) ** self.q, 700.0))


class EffectiveRadius(Options, frozen=True):
    """r runs from c0, when one particle has all the weight, to c1, when the weights are equal."""

    c0: Radius = 1.0
    c1: Radius = 4.0

    def radius(self, ess_share: float, log_weight_sd: float) -> float:
        return max(self.c0 + (self.c1 - self.c0) * ess_share, 1.0)


class Spread(Fields):
    """Of an island's log-weights that are finite."""

    count: Number
    mean: Number
    squared_deviations: Number


class Offspring(Fields):
    count: Number
    """How large the island would be after branching."""


# After ADVANCE: the first for a dynamic radius, and the second for the rule `balance`.
SPREAD = Round("spread", Nothing, Spread)
COUNT_OFFSPRING = Round("count_offspring", Nothing, Offspring)


class BranchingCentre(ReplicatingCentre):
    def __init__(
        self,
        signature: Signature,
        settings: Settings,
        action: int,
        rule: type[FixedRadius | DynamicRadius | EffectiveRadius],
    ) -> None:
        super().__init__(signature, settings)
        self._action, self._rule = action, rule.of(settings)

    def step(self, index: int, step_data: Floats, estimate: Floats) -> Rounds:
        summaries = yield self.order(ADVANCE, index, step_data, self.state)
        self.pool(summaries, estimate)
        if "moving" in self.state.own:  # Only now is it known what part of their island those particles were.
            source, target, amount = map(int, self.state.own["moving"].tolist())
            self.mc_error.moved(
                source, target, amount / max(summaries.item(source, weights.SIZE) + amount, 1), of_source=True
            )
        self.mc_error.observe(summaries, estimate)
        settings, state, spread = self.settings, self.state, 0.0
        if isinstance(self._rule, DynamicRadius):
            spread = _pooled_sd((yield from self.ask(SPREAD, index, step_data)))
        radius = self._rule.radius(estimate.item(weights.ESS) / estimate.item(weights.PARTICLES), spread)
        heaviest, lightest = planning.plan_branching(
            summaries, self.scales, settings.particles, self._action, radius, state.plans
        )
        state.exchange = True
        if settings.exchange == "balance":
            offspring = yield from self.ask(COUNT_OFFSPRING, index + 1, step_data, decision=CentreState(state.plans))
            state.routes = balance.routes_for(offspring.count.astype(np.int64))
            for route in state.routes:  # Those that have offspring to spare have the average weight.
                self.mc_error.moved(route.source, route.target, route.amount / settings.particles)
        else:
            amount = round(0.02 * settings.particles)
            state.routes = (Route(heaviest, lightest, amount=amount),) if heaviest != lightest else ()
            state.own["moving"] = np.array([heaviest, lightest, amount], float)
            if self.totals.peak_imbalance > _BADLY_UNEVEN and _UNEVEN_WARNING not in self.totals.warnings:
                self.totals.warnings.append(_UNEVEN_WARNING)


def _pooled_sd(spread: Spread) -> float:
    counts, means, squares = spread.count, spread.mean, spread.squared_deviations
    mean = math.fsum(counts / counts.sum() * means)
    return math.sqrt(sum((squares + counts * (means - mean) ** 2).tolist()) / counts.sum())


class BranchingIslands(Islands):
    """An island that trades particles branches on its own first, since only branched particles may mix."""

    grows = True

    def __init__(self, dynamics: Dynamics, settings: Settings, numbers: range, thread_pool: ThreadPool) -> None:
        super().__init__(dynamics, settings, numbers, thread_pool)
        self._branched: set[int] = set()
        self._in_records = settings.exchange == "balance"

    @handles(SPREAD)
    def spread(self, order: Order, parcels: Parcels) -> Report:
        store, scratch = self.store, self.thread_pool.scratch
        return Report(
            self.per_island(lambda place: Spread(*weights.spread_of(store[place][-1], scratch(store.widest).spare)))
        )

    @handles(COUNT_OFFSPRING)
    def count_offspring(self, order: Order, parcels: Parcels) -> Report:
        return Report(self.per_island(lambda place: Offspring(self._count(order, place))), interactions=len(self.store))

    def _count(self, order: Order, place: int) -> int:
        key, scratch = self.key(place, order.step, random.SELECT), self.thread_pool.scratch(self.store.widest)
        return selection.count_branches(self.store.weights(place), order.per_island[place], key, *scratch)

    def _records(self, order: Order, place: int) -> Floats:
        """The island's particles with the log-weights and the numbers of their offspring."""
        cloud, plan = self.store[place], order.per_island[place]
        self._count(order, place)
        counts = np.diff(self.thread_pool.scratch(0).ends[: cloud.shape[1]], prepend=0)
        records = np.vstack([cloud, counts])
        selection.weigh_branches(records[-2], self.store.weights(place), plan)
        return records[:, counts > 0]

    def _branch(self, order: Order, place: int) -> None:
        if place not in self._branched:
            self.sweep(order, order.per_island, None, only=place)
            self._branched.add(place)

    def pack(self, order: Order) -> Parcels:
        parcels: dict[tuple[int, int], Floats] = {}
        for source, routes in itertools.groupby(order.routes, lambda route: route.source):
            if source not in self.numbers:
                continue
            place, amounts = source - self.numbers.start, [route.amount for route in routes]
            if self._in_records:
                leaving, staying = balance.deal(self._records(order, place), amounts)
                self.store[place] = balance.copied(staying)
                self._branched.add(place)
            else:
                self._branch(order, place)
                leaving = [self.store.cut(place, amounts[0])]
            parcels |= {(source, part): parcel for part, parcel in enumerate(leaving)}
        return parcels

    def unpack(self, order: Order, parcels: Parcels) -> tuple[Floats, int, int]:
        # Each island's weight went up to the coordinator, and the average came down.
        interactions, moved = 2 * len(self.store) * order.exchange, 0
        for route in order.routes:
            if route.target in self.numbers:
                place, parcel = route.target - self.numbers.start, parcels[route.source, route.part]
                self._branch(order, place)
                self.store.extend(place, balance.copied(parcel) if self._in_records else parcel)
                # As in the thesis, a particle's weight is not counted; a record's number of copies is.
                interactions, moved = interactions + parcel[1:].size, moved + parcel.shape[1]
        plans = np.array(order.per_island)
        while self._branched:
            plans[self._branched.pop()] = 0.0
        if order.step % 4 == 0:
            self.store.trim()
        return plans, interactions, moved


def _method(action: int, rule: type[FixedRadius | DynamicRadius | EffectiveRadius], summary: str) -> Method:
    centre = functools.partial(BranchingCentre, action=action, rule=rule)
    return Method(
        summary, centre, BranchingIslands, rule, ("two-percent", "balance"), lags=True, smoother=BackwardSimulation
    )


RESIDUAL = _method(selection.BRANCH_RESIDUAL, FixedRadius, "branches particles of extreme weight, by independent draws")
COMBINED = _method(selection.BRANCH_COMBINED, FixedRadius, "branches particles of extreme weight, by stratified draws")
DYNAMIC = _method(selection.BRANCH_RESIDUAL, DynamicRadius, "residual branching, with r from the log-weights' spread")
EFFECTIVE = _method(selection.BRANCH_COMBINED, EffectiveRadius, "combined branching, with r from the ESS")
