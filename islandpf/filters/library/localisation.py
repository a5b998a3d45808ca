"""Which observations are near each component of the state, and how much each counts there."""

import functools
import heapq
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from islandpf.arrays import Floats, Ints
from islandpf.errors import InputError
from islandpf.filters.model_functions import ModelFunctions
from islandpf.kernels import random
from islandpf.models.dynamics import Dynamics
from islandpf.models.positions import Axes, Axis
from islandpf.models.structure import dependencies

MAX_PAIRS = 1 << 26
_MOST_DEPENDED_ON, _PROBED_AT_ONCE, _SAMPLED = 256, 256, 50


class Space(ABC):
    source: str
    """What the distances are taken from, in words."""
    everywhere: Ints
    """The components that have no place of their own."""

    def has_place(self, observation: int) -> bool:
        return False

    @abstractmethod
    def around(self, observation: int, support: Sequence[int], radius: float, most: int) -> tuple[Ints, Floats]:
        """The components within a radius of an observation that depends on those in `support`, and how far each is.

        It may stop at the nearest `most`.
        """


class Coordinates(Space):
    def __init__(self, axes: Axes, source: str) -> None:
        self.source, self._periods = source, np.array([[axis.period] for axis in axes])
        self._states, self._observed = np.array([a.states for a in axes]), np.array([a.observed for a in axes])
        self.everywhere = np.flatnonzero(np.isnan(self._states[0]))
        period, first = axes[0].period, self._states[0]
        first = first % period if period < math.inf else first
        self._order = np.argsort(first)[: len(first) - len(self.everywhere)]
        self._sorted = first[self._order]
        """Along the first axis, so that only a slab need be searched."""

    def has_place(self, observation: int) -> bool:
        return not math.isnan(self._observed[0, observation])

    def _slab(self, centre: float, radius: float) -> Ints:
        period = self._periods.item(0)
        if 2 * radius >= period:
            return self._order
        centres = [centre] if period == math.inf else centre % period + np.array([-period, 0, period])
        starts, stops = (np.searchsorted(self._sorted, np.add(centres, reach)) for reach in (-radius, radius))
        return np.concatenate([self._order[start : stop + 1] for start, stop in zip(starts, stops, strict=True)])

    def around(self, observation: int, support: Sequence[int], radius: float, most: int) -> tuple[Ints, Floats]:
        points = self._observed[:, [observation]] if self.has_place(observation) else self._states[:, support]
        points = points[:, ~np.isnan(points[0])]
        near = np.unique(np.concatenate([self._order[:0], *(self._slab(first, radius) for first in points[0])]))
        places, squares = self._states[:, near], np.full(len(near), math.inf)
        for point in points.T:
            gaps = abs(places - point[:, None]) % self._periods
            squares = np.minimum(squares, np.square(np.minimum(gaps, self._periods - gaps)).sum(axis=0))
        distances = np.sqrt(squares)
        return near[distances < radius], distances[distances < radius]


class Dependence(Space):
    """Two components are as far apart as their sets of causes differ. On a lattice, that counts steps."""

    source = "the graph of the transition, with neighbours 1 apart"

    def __init__(self, causes: list[set[int]], everywhere: Ints) -> None:
        self.everywhere, self._edges = everywhere, [dict[int, int]() for _ in causes]
        for one, own in enumerate(causes):
            for other in own - {one}:
                self._edges[one][other] = self._edges[other][one] = len(own ^ causes[other])
        self._unit = float(np.median([min(filter(None, e.values()), default=1) for e in self._edges if e]))

    def around(self, observation: int, support: Sequence[int], radius: float, most: int) -> tuple[Ints, Floats]:
        """Dijkstra's search."""
        reached, frontier, limit = dict[int, int](), [(0, one) for one in sorted(support)], radius * self._unit
        best = dict.fromkeys(support, 0)
        while frontier and len(reached) < most:
            distance, one = heapq.heappop(frontier)
            if one not in reached:
                reached[one] = distance
                for other, length in self._edges[one].items():
                    if distance + length < best.get(other, limit):
                        best[other] = distance + length
                        heapq.heappush(frontier, (distance + length, other))
        return np.array(list(reached), np.int64), np.array(list(reached.values())) / self._unit


def space_of(dynamics: Dynamics) -> Space:
    if "space" not in dynamics.programs:
        dynamics.programs["space"] = _find_space(dynamics)
    space: Space = dynamics.programs["space"]
    return space


def _find_space(dynamics: Dynamics) -> Space:
    count, observed = dynamics.signature.state_width, dynamics.signature.observed_width
    if dynamics.axes:
        return Coordinates(dynamics.axes, "")
    if dynamics.compiled:
        behind = dependencies(dynamics, "transition")
        if sum(map(len, behind)) <= count * _MOST_DEPENDED_ON:
            effects = np.bincount([cause for own in behind for cause in own], minlength=count)
            common = set((everywhere := np.flatnonzero(effects > max(count / 2, 1))).tolist())
            causes = [set() if one in common else {one, *own} - common for one, own in enumerate(behind)]
            if 2 * sum(len(own) > 1 for own in causes) > count:
                return Dependence(causes, everywhere)
    line = Axis(tuple(map(float, range(count))), (math.nan,) * observed, math.inf)
    return Coordinates((line,), "the index of the components, whose ends do not meet")


class _Probe:
    """Without a graph, what each observation depends on is found by nudging the components of one state."""

    def __init__(self, dynamics: Dynamics) -> None:
        self._functions, self._signature = ModelFunctions(dynamics), dynamics.signature
        self._state = self._functions.sample("initial", np.zeros((1, 1)), np.ones(self._signature.step_width), 0)
        self._nudges = (1 + abs(self._state)) * (0.01 + 0.1 * random.uniforms(0, len(self._state), 1))

    def _changes(self, nudged: Any, step_data: Floats) -> Floats:
        """In what is expected, for each column of components that are nudged together."""
        states = np.hstack([self._state, self._state + self._nudges * nudged])
        expected = self._functions.noiseless("observation", states, step_data)
        changes = expected[:, 1:] - expected[:, :1]
        return np.where(abs(changes) > 1e-12 * abs(expected[:, :1]), changes, 0.0)

    def fingerprint(self, step_data: Floats) -> Floats:
        """It changes when a sensor moves."""
        return self._changes(True, step_data)

    def supports(self, step_data: Floats) -> list[list[int]]:
        """An observation that shows nothing may depend on all."""
        components = np.arange(len(self._state))
        supports: list[list[int]] = [[] for _ in range(self._signature.observed_width)]
        for first in components[::_PROBED_AT_ONCE].tolist():
            nudged = components[:, None] == components[first : first + _PROBED_AT_ONCE]
            for observation, column in np.argwhere(self._changes(nudged, step_data)).tolist():
                supports[observation].append(first + column)
        return [support or components.tolist() for support in supports]


def taper(reach: Floats) -> Floats:
    """Gaspari and Cohn's (1999, equation 4.10), which falls from 1 at no distance to 0 at a `reach` of 1."""
    r = 2 * reach
    inner = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    outer = (2 - np.minimum(r, 2)) ** 4 * (r**2 + 2 * r - 1 / 2) / (12 * np.maximum(r, 1))
    return np.where(r < 1, inner, outer)


class Neighbourhoods(NamedTuple):
    """Those of component i lie from `ends[i]` to `ends[i + 1]`."""

    ends: Ints
    observations: Ints
    weights: Floats
    unheard: Ints
    """The observations that have a place, and no component near it."""

    @classmethod
    def of(cls, dynamics: Dynamics, supports: Sequence[Sequence[int]], radius: float, reached: int) -> "Neighbourhoods":
        """Without a radius, take that within which a typical observation has `reached` components."""
        space, states, observed = space_of(dynamics), dynamics.signature.state_width, range(len(supports))
        if not radius:
            sample = observed[:: len(observed) // _SAMPLED + 1]
            found = (np.sort(space.around(one, supports[one], math.inf, reached)[1]) for one in sample)
            reaches = [np.append(own, [math.inf] * reached)[reached - 1] for own in found]
            radius = max(float(np.quantile(reaches, 0.5, method="lower")), 1e-300)
        parts, unheard, pairs = [], [], 0
        for one in observed:
            near, distances = space.around(one, supports[one], radius, states)
            if space.has_place(one) and not len(near):
                unheard.append(one)
            if len(space.everywhere):
                placed_too = ~np.isin(near, space.everywhere)
                near = np.append(near[placed_too], space.everywhere)
                distances = np.append(distances[placed_too], np.zeros(len(space.everywhere)))
            parts.append((near, distances))
            if (pairs := pairs + len(near)) > MAX_PAIRS:
                raise InputError(
                    "over 2^26 pairs of a component and an observation are near each other; give a smaller radius"
                )
        if len(unheard) == len(observed):
            nearest = space.around(0, (), math.inf, states)[1].min()
            raise InputError(
                f"no observation has a state within the radius of {radius:.6g}, and the first is {nearest:.6g} from "
                "one; raise --option radius, which is in the unit of the model's positions"
            )
        components, distances = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(components, kind="stable")
        ends = np.searchsorted(components[order], range(states + 1))
        observations = np.repeat(observed, [len(near) for near, _ in parts])[order]
        return cls(ends, observations, taper(distances[order] / radius), np.array(unheard, np.int64))


class Localiser:
    """The neighbourhoods at each step. They are found anew only when an observation comes to read other states."""

    def __init__(self, dynamics: Dynamics, radius: float, reached: int) -> None:
        self._around = functools.partial(Neighbourhoods.of, dynamics, radius=radius, reached=reached)
        self._probe: _Probe | None = None
        self._latest: tuple[Floats, list[list[int]], Neighbourhoods] | None = None
        """A fingerprint, with its supports and their neighbourhoods."""
        count = dynamics.signature.observed_width
        if all(map(space_of(dynamics).has_place, range(count))):
            self._fixed = self._around([()] * count)
        elif dynamics.compiled:
            self._fixed = self._around(dependencies(dynamics, "observation"))
        else:
            self._probe = _Probe(dynamics)

    def at(self, step_data: Floats) -> Neighbourhoods:
        if self._probe is None:
            return self._fixed
        fingerprint, latest = self._probe.fingerprint(step_data), self._latest
        if latest is None or not np.allclose(fingerprint, latest[0], 1e-9, 0):
            supports = self._probe.supports(step_data)
            near = latest[2] if latest is not None and supports == latest[1] else self._around(supports)
            latest = self._latest = fingerprint, supports, near
        return latest[2]
