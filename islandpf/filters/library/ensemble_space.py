"""What the methods share that work with the members themselves, where covariances would be the larger."""

import math
from typing import NamedTuple

import numpy as np

from islandpf.arrays import Floats
from islandpf.filters import gaussian
from islandpf.filters.centre import CentreState
from islandpf.filters.islands import Islands
from islandpf.filters.orders import EVERYWHERE, NOTHING, Order, Parcels, Report, Route
from islandpf.filters.settings import Settings
from islandpf.models.functions import wrap
from islandpf.models.program import ModelProgram
from islandpf.models.signature import angles

MAX_MEMBERS = 2048
LOG_ROOT_TAU = 0.5 * math.log(2 * math.pi)
NOISE = "the covariance of the observation's noise"

_LEAST_NOISE = 1e-6
"""Beside the members' spread, for an observation that has none."""


def all_to_all(settings: Settings) -> CentreState:
    """The decision that sends every island's parcel to all the others."""
    return CentreState(NOTHING, tuple(Route(island, EVERYWHERE) for island in range(settings.islands)))


class Members(NamedTuple):
    """The whole ensemble's forecast. The last two cover the components that were observed."""

    mean: Floats
    anomalies: Floats
    innovation: Floats
    observed: Floats
    """The anomalies of the observations that the members expect."""


class GatheringIslands(Islands):
    """Each moves its own members, and gets those of all the others."""

    cost = 10

    def make_programs(self) -> tuple[ModelProgram, ...]:
        return ()

    def pack(self, order: Order) -> Parcels:
        def forecast(place: int) -> Floats:
            states = self.move(place, order)
            return np.vstack([states, self.functions.noiseless("observation", states, order.data)[self.seen(order)]])

        return {(number, 0): parcel for number, parcel in zip(self.numbers, self.for_each(forecast), strict=True)}

    def gathered(self, order: Order, parcels: Parcels) -> Members:
        """Angles are put within half a turn of their circular means."""
        everyone, signature = np.hstack([parcels[i, 0] for i in range(self.settings.islands)]), self.dynamics.signature
        seen, angular = self.seen(order), list[int]()
        if observed_angles := angles(signature.observed):
            angular = np.flatnonzero(np.isin(np.arange(signature.observed_width)[seen], observed_angles)).tolist()
        if rows := [*angles(signature.states), *(self.width + row for row in angular)]:
            circular = np.arctan2(np.sin(everyone[rows]).sum(axis=1), np.cos(everyone[rows]).sum(axis=1))[:, None]
            everyone[rows] = circular + wrap(everyone[rows] - circular)
        mean = everyone.mean(axis=1)
        everyone -= mean[:, None]
        innovation = self.observation(order)[seen] - mean[self.width :]
        innovation[angular] = wrap(innovation[angular])
        return Members(mean[: self.width], everyone[: self.width], innovation, everyone[self.width :])

    def usable(self, sds: Floats, members: Members) -> Floats:
        """The sds of independent noise in the components that were observed, none of them zero."""
        if not sds.all():
            sds = np.where(sds, sds, _LEAST_NOISE * members.observed.std(axis=1))
            if not sds.all():
                raise gaussian.singular(gaussian.OBSERVATION)
        return sds

    def columns(self, place: int) -> slice:
        """Of an island's members among all."""
        number, (size, larger) = self.numbers[place], divmod(self.settings.particles, self.settings.islands)
        return slice(start := number * size + min(number, larger), start + self.settings.island_size(number))

    def after_gathering(self, rows: Floats, parcels: Parcels) -> Report:
        """A report that counts what each island got from the others."""
        everything = sum(parcel.size for parcel in parcels.values())
        return Report(rows, rows.size + sum(everything - parcels[number, 0].size for number in self.numbers))
