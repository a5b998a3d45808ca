"""One row of backward simulation: each path picks its state among a few candidates.

The first candidate is the parent of the path's later state, and the others are drawn by their weights. Choosing among
them by the transition's density leaves the backward kernel invariant, and the parent is already a draw from that (Bunch
and Godsill 2013; Dau and Chopin 2023). So the cost is linear in the particles and in the paths, with no rejection.

A particle's *label* is its place in its island times the number of islands, plus its island.
"""

import math

import numpy as np

from islandpf.arrays import Floats, Ints
from islandpf.kernels import bits, lanes, maths, random
from islandpf.kernels.blocks import copy
from islandpf.kernels.jit import helper, kernel

CANDIDATES = 3
NONE = -1.0
"""In place of a parent or of an island."""
_LEVELS = 11
"""Of a tree over the largest island."""

SLOT, LABEL, PARENT, LOG_DENSITY, STATE = range(5)
"""The columns of a listing of candidates. Candidate c of path p has the slot c * paths + p."""


def room_for(size: int) -> int:
    """The numbers in the tree over so many running sums."""
    return size // (lanes.WIDTH - 1) + _LEVELS


@helper
def _grow(sums: Floats, tree: Floats) -> None:
    """Each level holds the last of every eight below it. They lie end to end, from the lowest."""
    level, used = sums[:], 0
    while len(level) > lanes.WIDTH:
        above = tree[used:][: -(-len(level) // lanes.WIDTH)]
        for i in range(len(above) - 1):
            above[i] = level[lanes.WIDTH * i + lanes.WIDTH - 1]
        above[-1], level, used = level[-1], above, used + len(above)


@helper
def _search(sums: Floats, tree: Floats, points: Floats, places: Ints) -> None:
    """The first sum that each point does not exceed.

    All the points go down a level at a time, which has no branch to mispredict, and lets their loads overlap.
    """
    span, end = 1, 0
    while len(sums) > lanes.WIDTH * span:
        span *= lanes.WIDTH
        end += -(-len(sums) // span)
    for i in range(len(points)):
        places[i] = 0
    while span:
        length = -(-len(sums) // span)
        level, end, span = tree[end - length : end] if span > 1 else sums[:], end - length, span // lanes.WIDTH
        for i in range(len(points)):
            start = lanes.WIDTH * places[i]
            places[i] = min(start + lanes.count_below(lanes.load(level, start, math.inf), points[i]), length - 1)


@helper
def _gather(values: Floats, places: Ints, out: Floats) -> None:
    for i in range(len(places)):
        out[i] = values[np.uint64(places[i])]


@kernel
def remember(cloud: Floats, weights: Floats, island: int, islands: int, kept: Floats, tree: Floats) -> None:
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
    _grow(sums[:size], tree)


@kernel
def allot(sums: Floats, parents: Floats, key: int, sources: Floats, points: Floats, places: Ints, tree: Floats) -> None:
    """Give each candidate its island, from the running sum of the islands' weights."""
    _grow(sums, tree)
    for path in range(len(parents)):
        sources[0, path] = min(parents[path], parents[path] - len(sums) * np.floor(parents[path] / len(sums)))
    for candidate in range(1, CANDIDATES):
        for path in range(len(parents)):
            points[path] = sums[-1] * random.uniform(key, candidate * len(parents) + path)
        _search(sums, tree, points, places)
        for path in range(len(parents)):
            sources[candidate, path] = places[path]


@kernel
def list_candidates(
    kept: Floats,
    tree: Floats,
    size: int,
    island: int,
    islands: int,
    sources: Floats,
    parents: Floats,
    later: Floats,
    key: int,
    listing: Floats,
    pairs: Floats,
    integers: Ints,
) -> int:
    """Fill in those that an island has, but for their densities. Return how many, or -1 if a parent does not exist.

    A column of `pairs` gets the candidate's state below its path's `later` one, as the transition's density takes them.
    """
    sums, states, paths, count, drawn = kept[-1][:size], len(later), len(parents), 0, 0
    own_paths, places, slots, spare = integers[0], integers[1], integers[2], pairs[0]
    for candidate in range(len(sources)):
        for path in range(paths):
            own_paths[count], slots[count] = path, candidate * paths + path
            count += sources[candidate, path] == island
        drawn = drawn if candidate else count
    if not size:
        return -1 if count else 0
    for row in range(drawn):
        places[row] = parents[own_paths[row]] / islands
        if not 0 <= places[row] < size:
            return -1
    for row in range(drawn, count):
        spare[row] = sums[-1] * random.uniform(key, slots[row])
    _search(sums, tree, spare[drawn:count], places[drawn:count])
    _gather(kept[-2], places[:count], spare)
    for row in range(count):
        listing[row, SLOT], listing[row, LABEL] = slots[row], places[row] * islands + island
        listing[row, PARENT], listing[row, LOG_DENSITY] = spare[row], math.nan
    for component in range(states):
        _gather(later[component], own_paths[:count], pairs[component])
        _gather(kept[component], places[:count], pairs[states + component])
        for row in range(count):
            listing[row, STATE + component] = pairs[states + component, row]
    return count


@kernel
def choose(
    listing: Floats, key: int, states: Floats, labels: Floats, parents: Floats, rows: Ints, odds: Floats
) -> bool:
    """Move each path to one of its candidates, and return whether every one had some. The key is that of `allot`.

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
            gain = own[path] - odds[path]
            own[path] = maths.exp(bits.choose(odds[path] > -math.inf, min(gain, 600.0), -math.inf))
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
