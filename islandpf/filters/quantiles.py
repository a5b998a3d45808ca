"""Weighted quantiles over all the islands, without gathering or sorting their particles.

It usually takes two rounds: see `kernels.histograms`. The answer is the value of a particle, with less than 10^-4 of
the weight between it and the exact one.
"""

import math
from statistics import NormalDist
from typing import Annotated

import numpy as np

from islandpf.arrays import Floats
from islandpf.errors import ClusterError
from islandpf.filters.centre import Centre
from islandpf.filters.fields import ANY, STATES, Fields, Shape
from islandpf.filters.islands import MISFIT, Islands, handles
from islandpf.filters.orders import Order, Parcels, Report, Rounds
from islandpf.filters.rounds import NO_STEP_DATA, Round
from islandpf.filters.settings import Settings
from islandpf.kernels import histograms, weights
from islandpf.kernels.histograms import BIN, FRAME, MIDDLE, SCALE, START
from islandpf.models.signature import angles

_FINER = 8
"""A survey has this many times as many bins as a bracket."""
_EFFORT = 0.25
"""Of either round, beside a row's."""


class Frames(Fields):
    frames: Annotated[Floats, Shape(STATES, FRAME)]


class Survey(Fields):
    report: Annotated[Floats, Shape(ANY)]


class Brackets(Fields):
    middles: Annotated[Floats, Shape(STATES)]
    brackets: Annotated[Floats, Shape(ANY, 2)]


class Counts(Fields):
    report: Annotated[Floats, Shape(ANY)]


SURVEY = Round("survey", Frames, Survey, has_step_data=False)
COUNT = Round("count", Brackets, Counts, has_step_data=False)


def _bins(settings: Settings, states: int) -> int:
    """In a bracket. With fewer, a report stays small beside its island, and the search may take a round more."""
    most = 64 if states * len(settings.quantiles) <= 64 else 16
    return min(max(settings.particles // settings.islands // 128, 256 // settings.islands, 8), most)


class Search:
    """The centre's half."""

    def __init__(self, centre: Centre) -> None:
        self._centre, self._levels = centre, np.array(centre.settings.quantiles)
        self._angular, states = angles(centre.signature.states), centre.signature.state_width
        self._frames, self._brackets = np.full((states, FRAME), math.nan), np.empty((states * len(self._levels), 2))
        # No distribution has its quantiles further out than so many sds (Cantelli's inequality).
        low, high = self._levels[0], self._levels[-1]
        self._down, up = min(math.sqrt((1 - low) / low), 6.0), min(math.sqrt(high / (1 - high)), 6.0)
        self._bins_in_an_sd = _FINER * _bins(centre.settings, states) / (self._down + up)

    def __call__(self, index: int, estimate: Floats, out: Floats) -> Rounds:
        """Fill in the quantiles of one component after another."""
        centre, levels, frames, brackets = self._centre, self._levels, self._frames, self._brackets
        means, sds = estimate[: weights.ESS : 2], estimate[1 : weights.ESS : 2]
        if centre.gaussian:
            out[:] = (means[:, None] + np.outer(sds, [NormalDist().inv_cdf(q) for q in levels])).ravel()
            return
        frames[:, START], frames[:, SCALE] = means - self._down * sds, self._bins_in_an_sd / np.maximum(sds, 1e-290)
        if self._angular:
            frames[self._angular, MIDDLE] = means[self._angular]
        survey = (yield from centre.ask(SURVEY, index, NO_STEP_DATA, Frames(frames))).report
        centre.pooled(survey[:, : weights.MOMENTS])
        mass, left = histograms.first_brackets(survey, centre.scales, frames, levels, brackets), True
        while left:
            counts = (yield from centre.ask(COUNT, index, NO_STEP_DATA, Brackets(frames[:, MIDDLE], brackets))).report
            left = bool(histograms.narrow(counts, centre.scales, mass, levels, brackets, out))


class IslandQuantiles:
    """The islands' half."""

    def __init__(self, islands: Islands) -> None:
        self._islands, self._bins = islands, _bins(islands.settings, islands.width)

    @handles(SURVEY)
    def survey(self, order: Order, parcels: Parcels) -> Report:
        islands, store, frames = self._islands, self._islands.store, self._islands.sent(SURVEY, order).frames
        reports = np.zeros((len(store), weights.MOMENTS + islands.width * _FINER * self._bins))

        def stretch(start: int, stop: int) -> None:
            scratch = islands.thread_pool.scratch(store.widest)
            histograms.survey(store.table, start, stop, frames, reports, scratch.spare, scratch.marks)

        islands.share(stretch, _EFFORT)
        return Report(reports)

    @handles(COUNT)
    def count(self, order: Order, parcels: Parcels) -> Report:
        islands, store, sent = self._islands, self._islands.store, self._islands.sent(COUNT, order)
        if len(sent.brackets) != islands.width * len(islands.settings.quantiles):
            raise ClusterError(MISFIT)
        reports = np.zeros((len(store), len(sent.brackets) * (1 + BIN * self._bins)))

        def stretch(start: int, stop: int) -> None:
            spare = islands.thread_pool.scratch(store.widest).spare
            histograms.count(store.table, start, stop, sent.middles, sent.brackets, reports, spare)

        islands.share(stretch, _EFFORT)
        return Report(reports)
