"""The covariance of each pair of the state's components. An angle counts by its distance from the circular mean."""

import itertools
from typing import Annotated

import numpy as np

from islandpf.arrays import Floats
from islandpf.filters.centre import Centre
from islandpf.filters.collectors import Collector
from islandpf.filters.fields import ANY, STATES, Fields, Shape
from islandpf.filters.gaussian import Moments
from islandpf.filters.islands import Islands, handles
from islandpf.filters.orders import Order, Parcels, Report, Rounds, View
from islandpf.filters.rounds import Round, Summary
from islandpf.kernels import weights
from islandpf.models.functions import wrap
from islandpf.models.signature import Signature, angles, components

MAX_STATES = 256


class CircularMeans(Fields):
    means: Annotated[Floats, Shape(ANY)]


class Scatter(Summary):
    cov: Annotated[Floats, Shape(STATES, STATES)]
    """Within the island."""


VIEW_COVARIANCE = Round("view_covariance", CircularMeans, Scatter)


def columns_of(signature: Signature) -> tuple[str, ...]:
    """In the order of `np.triu_indices`. The diagonal is left to the sds."""
    return tuple(f"{a}_{b}_cov" for a, b in itertools.combinations(components(signature.states), 2))


class Covariance(Collector):
    def __init__(self, centre: Centre) -> None:
        super().__init__(centre)
        width, self._angular = centre.signature.state_width, angles(centre.signature.states)
        self.columns, self._pairs = columns_of(centre.signature), np.triu_indices(width, 1)
        self.views = None if self._angular else (View(VIEW_COVARIANCE.name, weights.MOMENTS + (2 + width) * width),)

    def ask(self, index: int, step_data: Floats, estimate: Floats, out: Floats) -> Rounds:
        centre, circular = self.centre, CircularMeans(estimate[: weights.ESS : 2][self._angular])
        reports = yield from centre.ask(VIEW_COVARIANCE, index, step_data, circular)
        mean = centre.pooled(reports.summary)[: weights.ESS : 2]
        shares, gaps = centre.scales * reports.summary[:, weights.MASS], reports.summary[:, weights.MOMENTS :: 2] - mean
        cov = np.tensordot(shares, reports.cov, 1) + (shares * gaps.T) @ gaps
        out[:] = cov[self._pairs] / shares.sum()


class IslandCovariance:
    def __init__(self, islands: Islands) -> None:
        self._islands = islands

    @handles(VIEW_COVARIANCE)
    def view_covariance(self, order: Order, parcels: Parcels) -> Report:
        islands, angular = self._islands, angles(self._islands.dynamics.signature.states)
        means = islands.sent(VIEW_COVARIANCE, order).means

        def report(place: int) -> Scatter:
            states, log_weights = np.array(islands.store[place][: islands.width]), islands.store[place][-1]
            states[angular] = wrap(states[angular] - means[:, None])
            return Scatter(weights.report(states, log_weights), Moments.of(log_weights, states).scatter)

        return Report(islands.per_island(report))
