"""The branching filter on islands (Wang's thesis, sections 2.1.7 and 2.2.6).

An island needs only the average weight to branch its particles, so the law of the whole population does not
depend on where they are. Particles move just to even out the load: by the thesis's rule, 2% of them go
from the heaviest island to the lightest at every step.
"""

import functools
from typing import Annotated

import msgspec
import numpy as np

from islandpf.arrays import Floats
from islandpf.filters.centre import Centre
from islandpf.filters.crew import Crew
from islandpf.filters.islands import Islands
from islandpf.filters.method import Method, Options
from islandpf.filters.orders import Order, Parcels, Route
from islandpf.filters.settings import Settings
from islandpf.kernels import planning, selection
from islandpf.models.dynamics import Dynamics
from islandpf.models.signature import Signature

Radius = Annotated[float, msgspec.Meta(ge=1, le=1e300)]


class FixedRadius(Options, frozen=True):
    r: Radius = 2.25
    """A particle branches unless its weight is within this factor of the average."""


class BranchingCentre(Centre):
    def __init__(self, signature: Signature, settings: Settings, action: int) -> None:
        super().__init__(signature, settings)
        self._action = action

    def radius(self, reports: Floats, estimate: Floats) -> float:
        return float(self.settings.options["r"])

    def decide(self, index: int, reports: Floats, estimate: Floats) -> None:
        particles, memory = self.settings.particles, self.memory
        radius = self.radius(reports, estimate)
        heaviest, lightest = planning.plan_branching(
            reports, self.scales, particles, self._action, radius, memory.plans
        )
        memory.exchange = True
        memory.routes = (Route(heaviest, lightest, amount=round(0.02 * particles)),) if heaviest != lightest else ()


class BranchingIslands(Islands):
    """An island that trades particles branches on its own first, since only branched particles may mix."""

    def __init__(self, dynamics: Dynamics, settings: Settings, numbers: range, crew: Crew) -> None:
        super().__init__(dynamics, settings, numbers, crew)
        self._branched: list[int] = []

    def _branch(self, order: Order, island: int) -> int:
        place = island - self.numbers.start
        if place not in self._branched:
            self.sweep(order, order.each, None, only=place)
            self._branched.append(place)
        return place

    def pack(self, order: Order) -> Parcels:
        parcels = {}
        for route in order.routes:
            if route.source in self.numbers:
                place = self._branch(order, route.source)
                cloud = self.store[place]
                self.store.sizes[place] = left = max(cloud.shape[1] - route.amount, 0)
                parcels[route.source, route.part] = cloud[:, left:]
        return parcels

    def unpack(self, order: Order, parcels: Parcels) -> tuple[Floats, int, int]:
        moved = 0
        for route in order.routes:
            if route.target in self.numbers:
                arrivals = parcels[route.source, route.part]
                self.store.extend(self._branch(order, route.target), arrivals)
                moved += arrivals.shape[1]
        plans = np.array(order.each)
        while self._branched:
            plans[self._branched.pop()] = 0.0
        if order.step % 4 == 0:
            self.store.trim()
        # Each island's weight went up to the coordinator, and the average came down.
        return plans, 2 * len(plans) * order.exchange + moved * self.carried, moved


def _branching(action: int, summary: str) -> Method:
    centre = functools.partial(BranchingCentre, action=action)
    return Method(summary, centre, BranchingIslands, FixedRadius, exchanges=("two-percent",))


RESIDUAL = _branching(selection.BRANCH_RESIDUAL, "branches particles of extreme weight, by independent draws")
COMBINED = _branching(selection.BRANCH_COMBINED, "branches particles of extreme weight, by stratified draws")
