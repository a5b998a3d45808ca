"""The centre of double resampling: when whole islands are exchanged, and which."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from islandpf.arrays import Floats
from islandpf.filters.mc_error import ReplicatingCentre
from islandpf.filters.orders import Rounds, Route, View
from islandpf.filters.rounds import ADVANCE
from islandpf.filters.settings import Settings
from islandpf.kernels import planning, pooling, resampling, weights
from islandpf.kernels.resampling import Scratch
from islandpf.models.signature import Signature

EXCHANGES = ("ess", "always", "epsilon", "never")


class ResamplingCentre(ReplicatingCentre):
    """Islands that are not resampled carry their weights over, as particles do."""

    def __init__(
        self,
        signature: Signature,
        settings: Settings,
        scheme: int = resampling.SYSTEMATIC,
        below: float | None = None,
    ) -> None:
        super().__init__(signature, settings)
        self.rule = settings.resample_below if below is None else below, scheme
        self._least_ess = {"ess": settings.islands / 2, "never": 0.0}.get(settings.exchange, math.inf)
        """Of the islands' weights, below which they are exchanged."""
        self._scratch, self._shares = Scratch.holding(settings.islands), np.zeros(settings.islands)
        self._sources = np.zeros(settings.islands, np.int64)

    def decide(self, index: int, summaries: Floats, estimate: Floats) -> None:
        """Put in `state` how the islands that gave these summaries, just pooled, are to be resampled."""
        self.mc_error.observe(summaries, estimate)
        ess = planning.plan_apart(summaries, self.scales, self.settings.particles, *self.rule, self.state.plans)
        self.state.routes, self.state.exchange = (), False
        if ess < self._least_ess:
            self._exchange(index, summaries)

    def _exchange(self, index: int, summaries: Floats) -> None:
        settings, state = self.settings, self.state
        planning.plan_exchange(
            summaries, self.scales, settings.particles, *self.rule, settings.exchange == "epsilon", settings.seed,
            index, self._scratch, self._shares, state.plans, self._sources,
        )  # fmt: skip
        self.mc_error.exchanged(self._sources)
        sources = enumerate(self._sources.tolist())
        state.routes, state.exchange = tuple(Route(source, slot) for slot, source in sources if source != slot), True


class AheadCentre(ResamplingCentre):
    """For islands that need nothing from it between exchanges. Each has its own scale: see `kernels.pooling`."""

    def __init__(self, signature: Signature, settings: Settings, **rule: Any) -> None:
        super().__init__(signature, settings, **rule)
        self.summaries = np.zeros((settings.islands, weights.MOMENTS + 2 * signature.state_width))
        if self._least_ess < math.inf:
            self.view = View(ADVANCE.name, self.summaries.shape[1])
        self._limits = float(self.collapsed), self._least_ess, self.mc_error.most_disagreement
        self._ess, self._calm, self._last_calm = float(settings.islands), 0, math.inf
        """That of the islands; the rows since an exchange, and those between the last two."""

    @functools.cached_property
    def _offsets(self) -> Floats:
        """A checkpoint of version 1 or 2 has none, since its islands share one scale."""
        return self.kept("offsets", np.zeros((2, self.settings.islands)))

    def step(self, index: int, step_data: Floats, estimate: Floats) -> Rounds:
        self.skim((yield self.order(ADVANCE, index, step_data, self.state)), 0, estimate[None])
        self.review(index, estimate)

    def skim(self, reports: Floats, first: int, estimates: Floats) -> int:
        count, imbalance, self._ess, variance, doubt = pooling.pool_rows(
            reports, first, estimates, self._offsets, self.summaries, self.scales, self.state.plans,
            *self.mc_error.arrays, self.settings.particles, *self.rule, self._limits, self.mc_error.doubted,
        )  # fmt: skip
        self._calm += count
        self._skimmed = reports, first + count - 1, imbalance, variance, doubt
        return count

    def review(self, index: int, estimate: Floats) -> None:
        reports, row, imbalance, variance, doubt = self._skimmed
        self.check(estimate, imbalance)
        self.mc_error.judge(estimate, variance, doubt)
        self.state.routes, self.state.exchange = (), False
        if self._ess < self._least_ess:
            if reports.shape[1] > (width := self.summaries.shape[1]):
                reports = reports[:, row * width : (row + 1) * width].copy()
            self._exchange(index, reports)
            self._offsets[pooling.NEXT], self._calm, self._last_calm = 0.0, 0, self._calm

    def horizon(self) -> float:
        """The variance of the islands' log-weights grows in step with the rows. Outliers come as often as they did."""
        if self._least_ess <= 1:
            return math.inf
        variance, limit = (math.log(self.settings.islands / ess) for ess in (self._ess, self._least_ess))
        by_drift = self._calm * (limit / variance - 1) if variance > 0 and self._calm else math.inf
        return min(by_drift, 2 * max(self._calm, self._last_calm))

    def settle(self, index: int) -> Rounds:
        if self.state.exchange:
            self._offsets[pooling.NOW] = 0.0
        return super().settle(index)

    def pooled(self, summaries: Floats) -> Floats:
        common = np.array(summaries)
        common[:, weights.PEAK] += self._offsets[pooling.NOW]
        return super().pooled(common)

    def joined(self, clouds: Sequence[Floats]) -> Floats:
        particles = super().joined(clouds)
        particles[-1] += np.repeat(self._offsets[pooling.NOW], [cloud.shape[1] for cloud in clouds])
        return particles
