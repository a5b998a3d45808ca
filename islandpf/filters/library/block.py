"""The block particle filter (Rebeschini and van Handel 2015).

Whole particles move, and then each block of components is weighed by its own observations and resampled on
its own. The error then depends on the size of a block and not on that of the state. The price is a bias
that more particles do not remove: the dependence between blocks is cut at every step.

Each island resamples its blocks by itself, and the estimate pools the islands block by block. Islands are never
weighed over time, so each has the bias of a filter of its own size, and more islands do not lessen it.
"""

import functools
from collections.abc import Mapping
from typing import Annotated

import msgspec
import numpy as np

from islandpf.arrays import Floats, Ints
from islandpf.filters import requirements
from islandpf.filters.centre import Centre
from islandpf.filters.fields import STATES, Fields, Shape
from islandpf.filters.islands import Islands, handles
from islandpf.filters.method import Method, Options
from islandpf.filters.orders import Order, Parcels, Report, Rounds
from islandpf.filters.rounds import Nothing, Round
from islandpf.filters.settings import Option
from islandpf.kernels import localised, random, weights
from islandpf.models.dynamics import Dynamics
from islandpf.models.functions import wrap
from islandpf.models.program import ModelProgram
from islandpf.models.signature import Signature, angles, components
from islandpf.models.structure import dependencies

_DEFAULT_SIZE = 4
_SMALL_ISLAND = 200  # On the Nile's flows, the mean is then off by up to a tenth of its sd.
_TOO_SMALL = (
    f"method block is only as accurate as one of its islands, and these hold under {_SMALL_ISLAND} particles each; use "
    "fewer islands or more particles"
)
_COLUMNS = weights.MOMENTS + 2


class Blocks(Options, frozen=True):
    block: Annotated[int, msgspec.Meta(ge=0, le=1 << 20)] = 0
    """Consecutive components in a block. 0 asks for the model's own blocks, or for 4 if it has none."""


def _blocks(signature: Signature, options: Mapping[str, Option]) -> Ints:
    """The block of each component, numbered from 0."""
    if len(signature.blocks) == signature.state_width and not options["block"]:
        return np.unique(signature.blocks, return_inverse=True)[1]
    return np.arange(signature.state_width) // (int(options["block"]) or _DEFAULT_SIZE)


def _local_observations(dynamics: Dynamics, options: Mapping[str, Option]) -> str | None:
    blocks = _blocks(dynamics.signature, options)
    for name, touched in zip(
        components(dynamics.signature.observed), dependencies(dynamics, "observation"), strict=True
    ):
        if len(set(blocks[touched].tolist())) > 1:
            why = f"{name} depends on several" if dynamics.compiled else "only a model that compiles can show that"
            return f"observations that factorise, each depending on one block ({why}; try larger blocks)"
    return None


class ComponentSummaries(Fields):
    summaries: Annotated[Floats, Shape(STATES, _COLUMNS)]
    """A summary of each component by itself, under its block's weights."""


ADVANCE = Round("advance", Nothing, ComponentSummaries)


class BlockCentre(Centre):
    def step(self, index: int, step_data: Floats, estimate: Floats) -> Rounds:
        """The ESS is that of the worst block, and the log-likelihood the sum of the blocks' own."""
        if self.settings.islands > 1 and self.settings.island_size(0) < _SMALL_ISLAND:
            self.warn_once(_TOO_SMALL)
        reports = yield from self.ask(ADVANCE, index, step_data)
        pooled = np.array([self.pooled(each) for each in reports.summaries.transpose(1, 0, 2)])
        leaders = np.unique(_blocks(self.signature, self.settings.options), return_index=True)[1]
        totals = pooled[:, weights.ESS].min(), pooled[leaders, weights.LOG_LIKELIHOOD].sum(), self.settings.particles
        estimate[: weights.ESS], estimate[weights.ESS :] = pooled[:, :2].ravel(), totals


class BlockIslands(Islands):
    cost = 3

    def make_programs(self) -> tuple[ModelProgram, ...]:
        return ()

    @functools.cached_property
    def _layout(self) -> tuple[Ints, list[int]]:
        """(block, component) pairs in order, and the block of each observed component."""
        blocks = _blocks(self.dynamics.signature, self.settings.options)
        owners = [int(blocks[touched[0]]) if touched else 0 for touched in dependencies(self.dynamics, "observation")]
        return np.array(sorted(zip(blocks.tolist(), range(self.width), strict=True))), owners

    @handles(ADVANCE)
    def advance(self, order: Order, parcels: Parcels) -> Report:
        (pairs, owners), angular = self._layout, angles(self.dynamics.signature.states)

        def report(place: int) -> ComponentSummaries:
            moved = np.array(self.move(place, order))
            moved[angular] = wrap(moved[angular])
            size, reports = moved.shape[1], np.empty((self.width, _COLUMNS))
            log_weights = np.zeros((pairs[-1, 0] + 1, size))
            for owner, terms in zip(owners, self.functions.log_terms("observation", moved, order.data), strict=True):
                log_weights[owner] += terms
            key, scratch = self.key(place, order.step, random.SELECT), self.thread_pool.scratch(size)
            cloud = self.store.padded(place)
            localised.resample_blocks(
                moved, log_weights, pairs, key, scratch.spare[:size], scratch.marks, cloud, reports
            )
            return ComponentSummaries(reports)

        return self.counted(order, self.per_island(report))


BLOCK = Method(
    "weighs and resamples each block of the state on its own; biased, but free of the dimension",
    BlockCentre,
    BlockIslands,
    Blocks,
    requirements=(requirements.OBSERVATION_DENSITY, _local_observations),
    unbiased=False,
    particles=4000,
    island_size=1024,
)
