"""A run's own Monte Carlo error, from the differences between its islands, and when not to trust it."""

import math

import numpy as np

from islandpf.arrays import Floats, Ints
from islandpf.filters.centre import Centre
from islandpf.filters.orders import NOTHING
from islandpf.filters.settings import Settings
from islandpf.kernels import lineages, weights
from islandpf.models.signature import Signature

_TABLE, _TOTALS = "lineages", "lineage totals"

# The islands disagree if the error of a mean stays over 4.5% of its sd, with 40 particles doing the work of one.
_MOST_DISAGREEMENT, _MOST_PARTICLES_FOR_ONE = 0.002, 40

_DISAGREE = (
    "the islands disagree about the state far more than the ESS suggests, so the estimates, their sds and the "
    "log-likelihood may be well off, by more than their standard errors; this comes of a state with little noise, so "
    "try --option jitter=1, a Kalman-type --method or many more particles, or fit a constant as a parameter"
)
_UNEVEN = (
    "a few islands have nearly all the weight, so the log-likelihood may be well off, by more than its standard error; "
    "use more particles or, on a long series, a resampling method with --exchange ess"
)
_INBRED = (
    "islands are replaced so fast that they all share a recent ancestor, so the standard errors may be too small; use "
    "--method systematic with --exchange ess, or larger islands"
)
_DOUBTS = {lineages.DISAGREE: _DISAGREE, lineages.UNEVEN: _UNEVEN, lineages.INBRED: _INBRED}
_UNKNOWN = NOTHING, np.zeros(0)


class MonteCarloError:
    """It keeps all that it knows in the centre's state.

    A variance from a few islands is itself uncertain, so standard errors are widened by Student's t: two of them then
    cover 95% for any number of islands. Eight islands cost a fifth.
    """

    def __init__(self, centre: Centre) -> None:
        self._centre, freedom = centre, max(centre.settings.islands - 1, 1)
        self._widening = 1 + 1.25 / freedom + 1.53 / freedom**2 + 1.6 / freedom**3
        self.most_disagreement = max(_MOST_DISAGREEMENT, _MOST_PARTICLES_FOR_ONE / centre.settings.particles)
        self.doubted = 0
        """The bits of the doubts that it is known to have warned of."""
        if (count := centre.settings.islands) > 1:  # A run from a checkpoint gets that one's state instead, or none.
            table, totals = np.zeros((lineages.ROWS, count)), np.zeros(lineages.TOTALS + centre.signature.state_width)
            table[lineages.EXPECTED] = [
                centre.settings.island_size(i) / centre.settings.particles for i in range(count)
            ]
            table[lineages.LINEAGE], totals[lineages.OVERLAP] = np.arange(count), 1 / count
            centre.state.own |= {_TABLE: table, _TOTALS: totals}

    @property
    def known(self) -> bool:
        """It is not for one island, nor for a stream that release 0.1.0 began."""
        return _TABLE in self._centre.state.own

    def is_sound(self) -> bool:
        own, count = self._centre.state.own, self._centre.settings.islands
        if _TABLE not in own:
            return True
        return (
            count > 1
            and own[_TABLE].shape == (lineages.ROWS, count)
            and own.get(_TOTALS, NOTHING).shape == (lineages.TOTALS + self._centre.signature.state_width,)
            and bool(np.isin(own[_TABLE][[lineages.LINEAGE, lineages.LINEAGE_THEN]], range(count)).all())
        )

    def abandon(self) -> None:
        for name in (_TABLE, _TOTALS):
            self._centre.state.own.pop(name, None)

    @property
    def arrays(self) -> tuple[Floats, Floats]:
        """The table and the totals of `lineages`, which are empty if the error is not known."""
        own = self._centre.state.own
        return (own[_TABLE], own[_TOTALS]) if _TABLE in own else _UNKNOWN

    def observe(self, summaries: Floats, estimate: Floats) -> None:
        """Take in the summaries that have just been pooled."""
        if self.known:
            scales = self._centre.scales
            self.judge(estimate, *lineages.observe(summaries, scales, estimate, *self.arrays, self.most_disagreement))

    def judge(self, estimate: Floats, variance: float, doubt: int) -> None:
        """Take what `lineages.observe` made of a row. A collapse has a warning of its own, with likelier causes."""
        centre = self._centre
        if _TABLE in centre.state.own:
            centre.totals.loglik_se = self._widening * math.sqrt(variance)
            if doubt & ~self.doubted and estimate.item(weights.ESS) >= centre.collapsed:
                self.doubted |= doubt
                centre.warn_once(_DOUBTS[doubt])

    def exchanged(self, sources: Ints) -> None:
        own = self._centre.state.own
        if _TABLE in own:
            lineages.exchange(sources, own[_TABLE], own[_TOTALS])

    def moved(self, source: int, target: int, share: float, of_source: bool = False) -> None:
        """This share of all the weight, or of the source's, goes to another island, which is no drift."""
        if (table := self._centre.state.own.get(_TABLE)) is not None:
            share *= table[lineages.EXPECTED, source] if of_source else 1.0
            table[lineages.EXPECTED, source] -= share
            table[lineages.EXPECTED, target] += share

    def of_means(self, deviations: Floats, errors: Floats) -> None:
        """Fill in the standard errors of the means, from a row for each island of its own less the pooled ones."""
        centre = self._centre
        lineages.mean_errors(centre.summaries, centre.scales, deviations, centre.state.own[_TABLE], errors)
        errors *= self._widening


class ReplicatingCentre(Centre):
    """One whose islands each estimate the likelihood, so that their differences show the Monte Carlo error."""

    def __init__(self, signature: Signature, settings: Settings) -> None:
        super().__init__(signature, settings)
        self.mc_error = MonteCarloError(self)

    def is_sound(self) -> bool:
        return self.mc_error.is_sound()
