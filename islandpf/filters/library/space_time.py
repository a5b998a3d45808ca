"""The space-time particle filter (Beskos, Crisan, Jasra, Kamatani and Zhou 2017).

Within a step, each island runs a particle filter along the components: draw the next one, weigh by the
observations that it completes, and resample the old state together with the part of the new one so far.
The island's weight is the product of the mean increments, and whole islands are resampled by it.

Each stage runs the whole model and keeps its own part, so a step costs the square of the state's size.
"""

import functools
import math
from typing import Annotated, Any

import msgspec
import numpy as np

from islandpf.compiler.algebra import Algebra
from islandpf.compiler.values import constant, read
from islandpf.filters import recipes, requirements
from islandpf.filters.backward_simulation import BackwardSimulation
from islandpf.filters.islands import handles
from islandpf.filters.library.exchange import EXCHANGES, AheadCentre
from islandpf.filters.library.resampling import ResamplingIslands
from islandpf.filters.method import Method, Options
from islandpf.filters.orders import Order, Parcels, Report
from islandpf.filters.rounds import ADVANCE
from islandpf.filters.settings import Settings
from islandpf.models.dynamics import Dynamics
from islandpf.models.program import ModelProgram
from islandpf.models.signature import Part
from islandpf.models.structure import dependencies


class Stride(Options, frozen=True):
    stride: Annotated[int, msgspec.Meta(ge=1, le=1 << 20)] = 1
    """Components drawn in each stage."""


def _stage(part: Part, drawn_at: list[int], weighed_at: list[int], dynamics: Dynamics, algebra: Algebra) -> list[Any]:
    stage, new = read(algebra, "given", dynamics.signature.step_width), dynamics.state(algebra)
    old = np.where(stage == 0, new, dynamics.state(algebra, len(new)))
    # Components that are still to come are drawn too, so that the observation is never asked about a stale state.
    new = np.where(
        constant(algebra, drawn_at) >= stage, dynamics.sample(part, algebra, None if part == "initial" else old), new
    )
    terms = dynamics.log_terms("observation", new, dynamics.observed(algebra))
    return [
        new,
        old,
        recipes.nan_if_not_finite(new, np.sum(np.where(constant(algebra, weighed_at) == stage, terms, 0.0))),
    ]


class SpaceTimeIslands(ResamplingIslands):
    @classmethod
    def depth(cls, settings: Settings) -> int:
        return 1

    def make_programs(self) -> tuple[ModelProgram, ...]:
        stride = Stride.of(self.settings).stride
        drawn_at = [component // stride for component in range(self.width)]
        weighed_at = [max(touched, default=0) // stride for touched in dependencies(self.dynamics, "observation")]
        return tuple(
            ModelProgram(
                self.dynamics,
                functools.partial(_stage, part, drawn_at, weighed_at),
                self.carried,
                self.carried + 1,
                extra=1,
            )
            for part in ("initial", "transition")
        )

    @handles(ADVANCE)
    def advance(self, order: Order, parcels: Parcels) -> Report:
        plans, interactions, moved = self.unpack(order, parcels)
        for stage in range(math.ceil(self.width / Stride.of(self.settings).stride)):
            staged = Order(order.name, order.step, np.r_[order.data, stage])
            reports = self.sweep(staged, plans, self.programs[order.step > 0], purpose=stage)
            plans = self.own_plans(reports)
        return Report(reports, interactions, moved)


SPACE_TIME = Method(
    "each island filters along the components, one at a time",
    AheadCentre,
    SpaceTimeIslands,
    Stride,
    EXCHANGES,
    requirements=(
        requirements.INDEPENDENT_TRANSITION,
        requirements.INDEPENDENT_START,
        requirements.OBSERVATION_DENSITY,
    ),
    smoother=BackwardSimulation,
    particles=4000,
    island_size=256,
)
