"""Double resampling (Vergé, Dubarry, Del Moral and Moulines 2015; Wang's thesis, section 2.2).

Whole islands are resampled by their weights, and then the particles within each, both by the same scheme.
With one island this is the single-computer filter, and with no resampling at all the weighted filter.
"""

import functools

from islandpf.arrays import Floats
from islandpf.filters.backward_simulation import BackwardSimulation
from islandpf.filters.islands import Islands
from islandpf.filters.library import jitter
from islandpf.filters.library.exchange import EXCHANGES, AheadCentre
from islandpf.filters.method import Method, NonNegative, Options
from islandpf.filters.orders import Order, Parcels
from islandpf.kernels import random, resampling, selection
from islandpf.models.signature import angles


class Jitter(Options, frozen=True):
    jitter: NonNegative = 0.0
    """The strength of the noise that is added to copies. About 1 suits a model without noise of its own."""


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


class BootstrapIslands(ResamplingIslands):
    @property
    def has_compiled_rows(self) -> bool:
        return self.dynamics.compiled and not self.settings.options.get("jitter")


def _double(scheme: int, summary: str) -> Method:
    centre = functools.partial(AheadCentre, scheme=scheme)
    return Method(summary, centre, BootstrapIslands, Jitter, EXCHANGES, lags=True, smoother=BackwardSimulation)


WEIGHTED = Method(
    "never resamples, so it suits short series only",
    functools.partial(AheadCentre, below=0.0),
    BootstrapIslands,
    lags=True,
    smoother=BackwardSimulation,
)
BOOTSTRAP = _double(resampling.MULTINOMIAL, "resamples by independent draws")
RESIDUAL = _double(resampling.RESIDUAL, "keeps whole expected offspring and draws the rest independently")
STRATIFIED = _double(resampling.STRATIFIED, "resamples by one draw in each stratum")
SYSTEMATIC = _double(resampling.SYSTEMATIC, "resamples by evenly spaced points")
COMBINED = _double(resampling.COMBINED, "keeps whole expected offspring and draws the rest by strata")
