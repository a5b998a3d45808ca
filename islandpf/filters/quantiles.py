"""Weighted quantiles over all the islands, without gathering their particles.

Each island sorts its own. The quantile of the whole lies between the least and the greatest of the islands'
own quantiles, and each round narrows that bracket by counting the weight below points inside it. The
answer is the value of a particle, with less than 10^-4 of the weight between it and the exact one.
"""

from statistics import NormalDist
from typing import Annotated

import numpy as np

from islandpf.arrays import Floats
from islandpf.filters.centre import Centre
from islandpf.filters.fields import LEVELS, STATES, Fields, Shape
from islandpf.filters.islands import Islands, handles
from islandpf.filters.orders import Order, Parcels, Report, Rounds
from islandpf.filters.rounds import NO_STEP_DATA, Round
from islandpf.kernels import weights
from islandpf.models.functions import wrap
from islandpf.models.signature import angles

_POINTS = 17
_CLOSE_ENOUGH = 1e-4

_AtPoints = Annotated[Floats, Shape(STATES, LEVELS, _POINTS)]


class Means(Fields):
    means: Annotated[Floats, Shape(STATES)]


class OwnQuantiles(Fields):
    summary: Annotated[Floats, Shape(weights.MOMENTS + 2)]
    quantiles: Annotated[Floats, Shape(STATES, LEVELS)]


class Points(Fields):
    points: _AtPoints


class Counts(Fields):
    share_below: _AtPoints
    """Of the island's weight, at or below each point."""
    last_below: _AtPoints
    first_above: _AtPoints


SORT = Round("sort", Means, OwnQuantiles, has_step_data=False)
COUNT_BELOW = Round("count_below", Points, Counts, has_step_data=False)


def search(centre: Centre, index: int, estimate: Floats, out: Floats) -> Rounds:
    """Fill a row for each state component with its quantiles."""
    levels, means = np.array(centre.settings.quantiles), np.array(estimate[: weights.ESS : 2])
    if centre.gaussian:
        out[:] = means[:, None] + np.outer(estimate[1 : weights.ESS : 2], [NormalDist().inv_cdf(q) for q in levels])
        return
    reports = yield from centre.ask(SORT, index, NO_STEP_DATA, Means(means))
    shares = centre.shares(reports.summary)
    alive = shares > 0
    own = reports.quantiles[alive]
    low, high = own.min(axis=0), own.max(axis=0)
    while (low < high).any():
        points = np.minimum(low[..., None] + (high - low)[..., None] * np.linspace(0, 1, _POINTS), high[..., None])
        points[..., -1] = high
        counts = yield from centre.ask(COUNT_BELOW, index, NO_STEP_DATA, Points(points))
        weight = (shares[alive, None, None, None] * counts.share_below[alive]).sum(axis=0)
        first = np.minimum((weight < levels[:, None]).sum(axis=-1, keepdims=True), _POINTS - 1)
        before = np.maximum(first - 1, 0)
        high = np.take_along_axis(counts.last_below[alive].max(axis=0), first, -1)[..., 0]
        low = np.take_along_axis(counts.first_above[alive].min(axis=0), before, -1)[..., 0]
        between = (np.take_along_axis(weight, first, -1) - np.take_along_axis(weight, before, -1))[..., 0]
        low = np.where(between < _CLOSE_ENOUGH, high, np.minimum(low, high))
    out[:] = high


class IslandQuantiles:
    """The islands' half. An angle is taken within half a turn of its circular mean."""

    def __init__(self, islands: Islands) -> None:
        self._islands, self._angles = islands, angles(islands.dynamics.signature.states)
        self._sorted: dict[int, tuple[Floats, Floats]] = {}

    @handles(SORT)
    def sort(self, order: Order, parcels: Parcels) -> Report:
        islands, means = self._islands, self._islands.sent(SORT, order).means[self._angles, None]

        def own_quantiles(place: int) -> OwnQuantiles:
            cloud = islands.store[place]
            values, linear = np.array(cloud[: islands.width]), islands.store.weights(place)
            report = weights.report(values[:1], cloud[-1])
            values[self._angles] = means + wrap(values[self._angles] - means)
            ranks = np.argsort(values, axis=1)
            below = np.cumsum(linear[ranks], axis=1)
            below = np.hstack([np.zeros((len(below), 1)), below / below[:, -1:]])
            # Infinities at both ends give every point a particle at or below it, and one above.
            ends = np.full((len(values), 1), np.inf)
            values = np.hstack([-ends, np.take_along_axis(values, ranks, 1), ends])
            self._sorted[place] = values, below
            found = [v[np.searchsorted(b, islands.settings.quantiles)] for v, b in zip(values, below, strict=True)]
            return OwnQuantiles(report, np.array(found))

        return Report(islands.per_island(own_quantiles))

    @handles(COUNT_BELOW)
    def count_below(self, order: Order, parcels: Parcels) -> Report:
        points = self._islands.sent(COUNT_BELOW, order).points.reshape(self._islands.width, -1)

        def count(place: int) -> Counts:
            values, below = self._sorted[place]
            ranks = np.array([np.searchsorted(v, p, "right") - 1 for v, p in zip(values, points, strict=True)])
            last, following = (np.take_along_axis(values, at, 1) for at in (ranks, ranks + 1))
            return Counts(np.take_along_axis(below, ranks, 1), last, following)

        return Report(self._islands.per_island(count))
