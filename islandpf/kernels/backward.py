"""One row of backward simulation: each path picks its state among a few candidates.

The first candidate is the parent of the path's later state, and the others are drawn by their weights. Choosing among
them by the transition's density leaves the backward kernel invariant, and the parent is already a draw from that (Bunch
and Godsill 2013; Dau and Chopin 2023). So the cost is linear in the particles and in the paths, with no rejection.

A particle's *label* is its place in its island times the number of islands, plus its island.
"""

import math

from islandpf.arrays import Floats, Ints
from islandpf.kernels import lanes, maths, random
from islandpf.kernels.blocks import copy
from islandpf.kernels.jit import helper, kernel

CANDIDATES = 3
NONE = -1.0
"""In place of a parent or of an island."""

SLOT, LABEL, PARENT, LOG_DENSITY, STATE = range(5)
"""The columns of a listing of candidates. Candidate c of path p has the slot c * paths + p."""


@kernel
def remember(cloud: Floats, weights: Floats, island: int, islands: int, kept: Floats) -> None:
    """Keep the states, the parents' labels and the running sum of the weights; then label the particles anew."""
    size, states, labels = len(weights), len(kept) - 2, cloud[-2]
    for row in range(states):
        copy(cloud[row][:size], kept[row])
    copy(labels[:size], kept[-2])
    for i in range(size):
        labels[i] = i * islands + island
    total, sums = lanes.repeat(0.0), kept[-1]
    for start in range(0, size, lanes.WIDTH):
        total = lanes.add(lanes.last(total), lanes.running_sum(lanes.load(weights, start, 0.0)))
        lanes.store(sums, start, total)


@helper
def _search(sums: Floats, points: Floats, places: Ints) -> None:
    """The first sum above each point. All go a level at a time, which has no branch to mispredict."""
    for i in range(len(points)):
        places[i] = 0
    left = len(sums)
    while left > 1:
        half = left // 2
        for i in range(len(points)):
            places[i] += half * (sums[places[i] + half - 1] <= points[i])
        left -= half


@kernel
def allot(sums: Floats, parents: Floats, key: int, sources: Floats, points: Floats, places: Ints) -> None:
    """Give each candidate its island, from the running sum of the islands' weights."""
    for path in range(len(parents)):
        sources[0, path] = NONE if parents[path] == NONE else int(parents[path]) % len(sums)
    for candidate in range(1, CANDIDATES):
        for path in range(len(parents)):
            points[path] = sums[-1] * random.uniform(key, candidate * len(parents) + path)
        _search(sums, points, places)
        for path in range(len(parents)):
            sources[candidate, path] = places[path]


@kernel
def list_candidates(
    kept: Floats,
    size: int,
    island: int,
    islands: int,
    sources: Floats,
    parents: Floats,
    key: int,
    listing: Floats,
    points: Floats,
    places: Ints,
) -> int:
    """Fill in those that an island has, but for their densities. Return how many, or -1 if a parent does not exist."""
    sums, paths, count, drawn = kept[-1][:size], len(parents), 0, 0
    for candidate in range(len(sources)):
        for path in range(paths):
            if sources[candidate, path] == island:
                slot = listing[count, SLOT] = candidate * paths + path
                if candidate:
                    points[count] = sums[-1] * random.uniform(key, slot) if size else 0.0
                else:
                    places[count], drawn = int(parents[path]) // islands, count + 1
                count += 1
    _search(sums, points[drawn:count], places[drawn:count])
    for row in range(count):
        place, entry = places[row], listing[row]
        if not 0 <= place < size:
            return -1
        entry[LABEL], entry[PARENT], entry[LOG_DENSITY] = place * islands + island, kept[-2, place], math.nan
        for component in range(len(kept) - 2):
            entry[STATE + component] = kept[component, place]
    return count


@kernel
def pair_up(listing: Floats, later: Floats, pairs: Floats) -> None:
    """Each candidate below the later state of its path, as the transition's density takes them."""
    states, paths = later.shape
    for row in range(len(listing)):
        path = int(listing[row, SLOT])
        while path >= paths:
            path -= paths
        for component in range(states):
            pairs[component, row] = later[component, path]
            pairs[states + component, row] = listing[row, STATE + component]


@kernel
def choose(
    listing: Floats, key: int, states: Floats, labels: Floats, parents: Floats, rows: Ints, odds: Floats
) -> bool:
    """Move each path to one of its candidates, and return whether every one had some.

    Where the density of the first is not a number, as that of a state without noise is not, a path takes the first.
    """
    paths = len(labels)
    for slot in range(CANDIDATES * paths):
        rows[slot], odds[slot] = -1, -math.inf
    for row in range(len(listing)):
        if not 0 <= listing[row, SLOT] < CANDIDATES * paths:
            return False
        slot, log_density = int(listing[row, SLOT]), listing[row, LOG_DENSITY]
        rows[slot], odds[slot] = row, log_density if log_density < math.inf else -math.inf
    for candidate in range(1, CANDIDATES):
        own = odds[candidate * paths :]
        for path in range(paths):
            own[path] = maths.exp(min(own[path] - odds[path], 600.0)) if odds[path] > -math.inf else 0.0
    for path in range(paths):
        total, passed = 1.0, 0
        for candidate in range(1, CANDIDATES):
            total += odds[candidate * paths + path]
        point = total * random.uniform(key, path) - 1.0
        for candidate in range(1, CANDIDATES):
            passed, point = passed + (point > 0.0), point - odds[candidate * paths + path]
        row = rows[max(passed, rows[path] < 0) * paths + path]
        if row < 0:
            return False
        labels[path], parents[path] = listing[row, LABEL], listing[row, PARENT]
        for component in range(len(states)):
            states[component, path] = listing[row, STATE + component]
    return True
