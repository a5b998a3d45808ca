"""Climb a particle filter's likelihood by IF2 (Ionides, Nguyen, Atchadé, Stoev and King 2015).

The particles' parameters take a random walk through the series, again and again, with ever smaller steps. The steps are
sized by how far the walk would go over the whole series, so that one schedule suits series of any length, and the
parameters of the initial state need none of their own.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from islandpf.arrays import Floats
from islandpf.errors import InputError, ModelError
from islandpf.inference.surface import Climb, Purpose, Surface
from islandpf.models.random_walk import HOPELESS

Iterate = Callable[[Floats, Floats, int], Floats]
"""From a swarm, the sds of each iteration and a seed: as `filters.whole_series.iterate`."""

_FIRST_REACH, _NEARBY_REACH = 1.0, 0.3
_LAST_REACH = 0.2
"""Over the root of the number of rows, as a parameter's standard error is."""
_AT_A_CALL, _AVERAGED = 5, 0.2
_RESCALED_AT = 0.2, 0.6
_TRIAL, _STEEP = 20, 50.0
"""A parameter whose log-likelihood falls by the second over so many last reaches is known to about twice that reach."""


class NoisySurface(Surface):
    noisy = True

    def __init__(self, *arguments: Any, iterate: Iterate, particles: int, rows: int, iterations: int) -> None:
        super().__init__(*arguments)
        self._iterate, self._particles, self._rows, self._iterations = iterate, particles, rows, iterations
        self._last_reach = _LAST_REACH / math.sqrt(max(rows, 16))

    def climb(self, start: Floats, scales: Floats, purpose: Purpose, fixed: int | None = None) -> Climb:
        near, rng, moving = fixed is not None, self.generator(purpose), np.arange(len(start)) != fixed
        if not moving.any():
            return Climb(start[None], np.zeros(1), start, scales)
        count = math.ceil(self._iterations / 3) if near else self._iterations
        reaches = np.outer(np.geomspace(_NEARBY_REACH if near else _FIRST_REACH, self._last_reach, count), scales)
        swarm = start + reaches[0] * moving * rng.normal(size=(self._particles, len(start)))
        trace, due = np.append(start, -math.inf)[None], [] if near else [share * count for share in _RESCALED_AT]
        for first in range(0, count, _AT_A_CALL):
            if due and first >= due[0]:
                scales, due = self._rescaled(trace[-1, :-1], scales, (*purpose, first)), due[1:]
                reaches[first:] = np.geomspace(reaches[first], self._last_reach * scales, count - first)
            sds = reaches[first : first + _AT_A_CALL] * moving / math.sqrt(self._rows)
            try:
                outcome = self._iterate(swarm, sds, int(rng.integers(2**63)))
                swarm, trace = outcome[: len(swarm), :-1], np.vstack([trace, outcome[len(swarm) :]])
            except (ModelError, InputError) as error:
                self.failure = str(error)
                self._tick(1 - first / count)
                break
            self._tick(len(sds) / count)
        logliks = np.where(trace[:, -1] > HOPELESS / 2, trace[:, -1], -math.inf)
        end = np.where(moving, trace[-math.ceil(_AVERAGED * (len(trace) - 1)) :, :-1].mean(axis=0), start)
        return Climb(trace[:, :-1], logliks, end, scales)

    def _rescaled(self, point: Floats, scales: Floats, purpose: Purpose) -> Floats:
        """Shorter where the data pin a parameter down far more closely than its range suggests."""
        level, scales = self.at(point, purpose, rough=True), scales.copy()
        for place, axis in enumerate(np.eye(len(point)) * (level > -math.inf)):
            for _ in range(8 * bool(axis.any())):
                step = _TRIAL * self._last_reach * scales * axis
                falls = [level - self.at(point + sign * step, purpose, rough=True) for sign in (1, -1)]
                fall = min(falls) if math.inf in falls else sum(falls) / 2
                if not fall > _STEEP:
                    break
                scales[place] *= max(0.8 * math.sqrt(_STEEP / fall), 0.05)
        return scales
