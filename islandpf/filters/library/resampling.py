"""Double resampling (Vergé, Dubarry, Del Moral and Moulines 2015; Wang's thesis, section 2.2).

Whole islands are resampled by their weights, and then the particles within each, both by the same scheme.
With one island this is the single-computer filter, and with no resampling at all the weighted filter.
"""

import functools

import numpy as np

from islandpf.arrays import Floats
from islandpf.filters.islands import Islands
from islandpf.filters.library import jitter
from islandpf.filters.mc_error import ReplicatingCentre
from islandpf.filters.method import Method, NonNegative, Options
from islandpf.filters.orders import Order, Parcels, Rounds, Route
from islandpf.filters.rounds import ADVANCE
from islandpf.filters.settings import Settings
from islandpf.kernels import planning, random, resampling, selection
from islandpf.kernels.resampling import Scratch
from islandpf.models.signature import Signature, angles

EXCHANGES = ("ess", "always", "epsilon", "never")


class Jitter(Options, frozen=True):
    jitter: NonNegative = 0.0
    """The strength of the noise that is added to copies. About 1 suits a model without noise of its own."""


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
        self._scheme, self._below = scheme, settings.resample_below if below is None else below
        self._scratch, self._shares = Scratch.holding(settings.islands), np.zeros(settings.islands)
        self._sources = np.zeros(settings.islands, np.int64)

    def step(self, index: int, step_data: Floats, estimate: Floats) -> Rounds:
        summaries = yield self.order(ADVANCE, index, step_data, self.state)
        self.pool(summaries, estimate)
        self.decide(index, summaries, estimate)

    def decide(self, index: int, summaries: Floats, estimate: Floats) -> None:
        """Put in `state` how the islands that gave these summaries, just pooled, are to be resampled."""
        self.mc_error.observe(summaries, estimate)
        settings, state, rule, scales = self.settings, self.state, self.settings.exchange, self.scales
        particles, below, scheme = settings.particles, self._below, self._scheme
        state.routes, state.exchange = (), rule in ("always", "epsilon")
        if not state.exchange:
            ess = planning.plan_apart(summaries, scales, particles, below, scheme, state.plans)
            state.exchange = rule == "ess" and 2 * ess < settings.islands
        if state.exchange:
            planning.plan_exchange(
                summaries, scales, particles, below, scheme, rule == "epsilon", settings.seed, index,
                self._scratch, self._shares, state.plans, self._sources,
            )  # fmt: skip
            self.mc_error.exchanged(self._sources)
            sources = enumerate(self._sources.tolist())
            state.routes = tuple(Route(source, slot) for slot, source in sources if source != slot)


class ResamplingIslands(Islands):
    """A slot whose island has died takes a copy of another, and then resamples it by its own draws."""

    def unpack(self, order: Order, parcels: Parcels) -> tuple[Floats, int, int]:
        moved = 0
        for route in order.routes:
            if route.target in self.numbers:
                cloud = self.store[route.target - self.numbers.start] = parcels[route.source, route.part]
                moved += cloud.shape[1]
        # The thesis counts every slot as filled, even one whose island stays where it is.
        interactions = sum(self.store.sizes.tolist()) * self.carried if order.exchange else 0
        return self._jittered(order) if self.settings.options.get("jitter") else order.per_island, interactions, moved

    def _jittered(self, order: Order) -> Floats:
        """Carry out the plans, with noise for the copies."""
        strength, angular = Jitter.of(self.settings).jitter, angles(self.dynamics.signature.states)

        def kernel(place: int) -> Floats | None:
            cloud, resampled = self.store[place], order.per_island[place, selection.ACTION] >= selection.RESAMPLE
            return jitter.kernel_of(cloud[: self.width], cloud[-1], angular, strength) if resampled else None

        def perturb_copies(place: int) -> None:
            if kernels[place] is not None:
                jitter.perturb_copies(
                    self.store[place][: self.width], kernels[place], self.key(place, order.step, random.MOVE, 1)
                )

        kernels = self.for_each(kernel)
        self.sweep(order, order.per_island, None)
        self.for_each(perturb_copies)
        return self.no_plans


def _double(scheme: int, summary: str) -> Method:
    centre = functools.partial(ResamplingCentre, scheme=scheme)
    return Method(summary, centre, ResamplingIslands, Jitter, EXCHANGES, smooths=True)


WEIGHTED = Method(
    "never resamples, so it suits short series only",
    functools.partial(ResamplingCentre, below=0.0),
    ResamplingIslands,
    smooths=True,
)
BOOTSTRAP = _double(resampling.MULTINOMIAL, "resamples by independent draws")
RESIDUAL = _double(resampling.RESIDUAL, "keeps whole expected offspring and draws the rest independently")
STRATIFIED = _double(resampling.STRATIFIED, "resamples by one draw in each stratum")
SYSTEMATIC = _double(resampling.SYSTEMATIC, "resamples by evenly spaced points")
COMBINED = _double(resampling.COMBINED, "keeps whole expected offspring and draws the rest by strata")
