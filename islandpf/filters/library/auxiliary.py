"""The auxiliary particle filter (Pitt and Shephard 1999).

Before they are resampled, particles are favoured by how well the observation suits the place where they
would go without noise; after they have moved, the favour is divided out again. Such a point guess can be far
too sharp, so a share of each particle's favour is left flat, which bounds the final weights. Favours average
1 within an island, so its weight stays as it is and no round is needed.
"""

import functools
import math
from typing import Annotated, Any

import msgspec
import numpy as np

from islandpf.compiler.algebra import Algebra
from islandpf.compiler.values import read
from islandpf.filters import gaussian, recipes
from islandpf.filters.backward_simulation import BackwardSimulation
from islandpf.filters.islands import handles
from islandpf.filters.library.exchange import EXCHANGES, AheadCentre
from islandpf.filters.library.resampling import ResamplingIslands
from islandpf.filters.method import Method, Options
from islandpf.filters.orders import Order, Parcels, Report
from islandpf.filters.rounds import ADVANCE
from islandpf.filters.settings import Settings
from islandpf.kernels import random
from islandpf.models.dynamics import Dynamics
from islandpf.models.program import ModelProgram
from islandpf.models.signature import Signature


class AuxiliaryOptions(Options, frozen=True):
    flat: Annotated[float, msgspec.Meta(gt=0, lt=1)] = 0.2


def _start(dynamics: Dynamics, algebra: Algebra) -> list[Any]:
    state, log_weight = recipes.start(0, dynamics, algebra)
    return [state, 0.0, log_weight]


def _advance(dynamics: Dynamics, algebra: Algebra) -> list[Any]:
    state, log_weight = recipes.advance(0, dynamics, algebra)
    return [state, 0.0, log_weight - read(algebra, "state", len(state))]


class AuxiliaryIslands(ResamplingIslands):
    """A particle carries the logarithm of its favour through the resampling."""

    cost = 3

    @classmethod
    def rows_carried(cls, signature: Signature, settings: Settings) -> int:
        return signature.state_width + 1

    def make_programs(self) -> tuple[ModelProgram, ...]:
        inputs = {_start: self.dynamics.start_rows, _advance: self.carried}
        return tuple(ModelProgram(self.dynamics, recipe, rows, self.carried + 1) for recipe, rows in inputs.items())

    @handles(ADVANCE)
    def advance(self, order: Order, parcels: Parcels) -> Report:
        if order.step == 0:
            return super().advance(order, parcels)
        exchanged, flat = self.settle(order, parcels), AuxiliaryOptions.of(self.settings).flat

        def favour(place: int) -> None:
            cloud, key = self.store[place], self.key(place, order.step, random.MOVE, 2)
            guesses = self.functions.noiseless("transition", cloud[: self.width], order.data, key)
            fit = self.functions.log_likelihood(guesses, order.data, key + 1, checked=False)
            fit[~(fit < math.inf)] = -math.inf  # A guess need not be a state that the model can reach.
            if (total := gaussian.log_sum(cloud[-1] + fit)) > -math.inf:
                fit += gaussian.log_sum(cloud[-1]) - total
                cloud[self.width] = np.logaddexp(math.log(1 - flat) + fit, math.log(flat))
                cloud[-1] += cloud[self.width]

        self.for_each(favour)
        reports = self.sweep(order, self.own_plans(self.summaries(order)), self.programs[1], purpose=1)
        return Report(reports, exchanged.interactions, exchanged.moved)


AUXILIARY = Method(
    "resamples with a look ahead to the observation",
    functools.partial(AheadCentre, below=0.0),
    AuxiliaryIslands,
    AuxiliaryOptions,
    EXCHANGES,
    smoother=BackwardSimulation,
)
