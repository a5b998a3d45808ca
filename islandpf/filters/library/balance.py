"""Even out a branching filter's load by moving particles before they are copied.

The load is uneven because a few particles have very many offspring. So those travel, each as one *record*:
the particle, and under it the number of copies that the receiving island is to make.
"""

import itertools
import math

import numpy as np

from islandpf.arrays import Floats, Ints
from islandpf.filters.orders import Route

TOLERATED = 1.25
"""No island is left with more than this many times its share."""


def routes_for(sizes: Ints) -> tuple[Route, ...]:
    """Take each island that would be too large down to its share, and fill the smallest ones up to theirs."""
    share = math.ceil(sizes.mean())
    crowded = np.flatnonzero(sizes > max(TOLERATED * sizes.mean(), share)).tolist()
    takers, room, routes = iter(np.argsort(sizes, kind="stable").tolist()), 0, []
    for source in crowded:
        excess, parts = int(sizes[source]) - share, itertools.count()
        while excess:
            if not room:
                target = next(takers)
                room = share - int(sizes[target])
            amount = min(excess, room)
            routes.append(Route(source, target, next(parts), amount))
            excess, room = excess - amount, room - amount
    return tuple(routes)


def deal(records: Floats, amounts: list[int]) -> tuple[list[Floats], Floats]:
    """Records for each amount of offspring, the largest counts first; and the records that stay behind."""
    ranked = np.argsort(-records[-1], kind="stable")
    ends = np.cumsum(records[-1, ranked])
    starts, left, parcels = ends - records[-1, ranked], records.copy(), []
    for low, high in itertools.pairwise(itertools.accumulate(amounts, initial=0)):
        some = slice(np.searchsorted(ends, low, "right"), np.searchsorted(starts, high))
        parcel = records[:, ranked[some]]
        parcel[-1] = np.minimum(ends[some], high) - np.maximum(starts[some], low)  # A record may be split.
        left[-1, ranked[some]] -= parcel[-1]
        parcels.append(parcel)
    return parcels, left


def copied(records: Floats) -> Floats:
    """The particles that records stand for."""
    return np.repeat(records[:-1], records[-1].astype(np.int64), axis=1)
