"""Filters that take a whole series by themselves, in one process or on one worker, as inference needs them."""

import contextlib
from collections.abc import Iterator
from typing import Annotated

import msgspec
import numpy as np

from islandpf import machine
from islandpf.arrays import Floats, Ints
from islandpf.errors import InputError
from islandpf.filters.local_run import LocalRun
from islandpf.filters.settings import Settings
from islandpf.filters.thread_pool import ThreadPool
from islandpf.kernels import random
from islandpf.models.dynamics import Dynamics
from islandpf.models.random_walk import RandomWalk
from islandpf.models.step import INDEX, INPUTS
from islandpf.models.varying import MAX_UNKNOWNS, Slot

_ROWS_AT_ONCE = 1024


class Search(msgspec.Struct, frozen=True):
    """Some iterations of IF2 (Ionides, Nguyen, Atchadé, Stoev and King 2015), on the line that each range maps onto."""

    slots: Annotated[tuple[Slot, ...], msgspec.Meta(min_length=1, max_length=MAX_UNKNOWNS)]
    bounds: tuple[tuple[float, float], ...]
    swarm: Floats
    """A row of parameters for each particle."""
    sds: Floats
    """A row for each iteration: those of each parameter's step at one row of the data."""

    def check(self, inputs: tuple[str, ...], settings: Settings) -> None:
        count = len(self.slots)
        shapes = len(self.bounds), self.swarm.shape, self.sds.shape[1:], inputs[:count], settings.method
        if shapes != (count, (settings.particles, count), (count,), tuple(s.input for s in self.slots), "systematic"):
            raise InputError("the search does not fit its filter; run the same release on every machine")


def _each_series(
    dynamics: Dynamics, settings: Settings, step_table: Floats, thread_pool: ThreadPool
) -> Iterator[tuple[LocalRun, Floats]]:
    """A filter for each of those that lie end to end, with a seed of its own."""
    for number, series in enumerate(np.split(step_table, np.flatnonzero(step_table[:, INDEX] == 0)[1:])):
        seed = random.stream_key(settings.seed, number, 0, random.SIMULATE) % 2**63 if number else settings.seed
        local = LocalRun(dynamics, msgspec.structs.replace(settings, seed=seed), thread_pool)
        with contextlib.closing(local.islands):
            yield local, series


def _filtered(local: LocalRun, step_table: Floats) -> float:
    rows, totals = np.empty((min(len(step_table), _ROWS_AT_ONCE), len(local.run.columns))), local.run.totals
    while totals.steps < len(step_table):
        local.advance(step_table[totals.steps :][: len(rows)], rows)
    return totals.loglik


@machine.filtering()
def log_likelihood(dynamics: Dynamics, settings: Settings, step_table: Floats, thread_pool: ThreadPool) -> float:
    """Of one series or of several, with nothing else kept."""
    return sum(_filtered(*each) for each in _each_series(dynamics, settings, step_table, thread_pool))


@machine.filtering()
def iterate(
    dynamics: Dynamics, settings: Settings, step_table: Floats, search: Search, thread_pool: ThreadPool
) -> Floats:
    """The rows of the new swarm, and then its median after each iteration. A last column has that one's log-likelihood.

    Unlike the mean, the median stays on a ridge that bends. The swarm goes through several series one after another
    (Bretó, Ionides and King 2020).
    """
    walk = dynamics.programs.setdefault(search.bounds, RandomWalk(dynamics, search.bounds))
    swarm, step_table, trace = search.swarm.T, step_table.copy(), []
    for iteration, sds in enumerate(search.sds):
        step_table[:, INPUTS : INPUTS + len(sds)], loglik = sds, 0.0
        own = msgspec.structs.replace(settings, seed=random.stream_key(settings.seed, 0, iteration, 0) % 2**63)
        for local, series in _each_series(walk, own, step_table, thread_pool):
            for place, cloud in enumerate(local.islands.save()):
                cloud[walk.parameters] = swarm[:, place :: settings.islands]
            loglik += _filtered(local, series)
            cloud = local.run.centre.joined(local.islands.save())
            key = local.islands.key(0, len(series) + 1, random.SELECT)
            swarm = cloud[walk.parameters][:, _ancestors(cloud[-1], key)]
        trace.append([*np.median(swarm, axis=1), loglik])
    return np.vstack([np.pad(swarm.T, [(0, 0), (0, 1)]), *trace])


def _ancestors(log_weights: Floats, key: int) -> Ints:
    sums = np.cumsum(np.exp(log_weights - log_weights.max()))
    points = (np.arange(len(sums)) + random.uniforms(key, 1, 1)[0]) * (sums[-1] / len(sums))
    return np.asarray(np.minimum(np.searchsorted(sums, points), len(sums) - 1))
