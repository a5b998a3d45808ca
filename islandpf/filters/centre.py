"""The half of a method that concludes from the islands' reports."""

import math
from collections.abc import Generator, Sequence
from typing import ClassVar

import msgspec
import numpy as np

from islandpf.arrays import Floats
from islandpf.errors import InputError, ModelError, ZeroLikelihood, at_row
from islandpf.filters.fields import Sizes
from islandpf.filters.orders import NOTHING, Order, Report, Rounds, Route, View
from islandpf.filters.rounds import NO_STEP_DATA, SETTLE, Reported, Round, Sent, sizes_at
from islandpf.filters.settings import Settings
from islandpf.kernels import selection, weights
from islandpf.models.signature import Signature

UNSOUND = "the stored state does not fit its filter; go on from an earlier copy"


class RunTotals(msgspec.Struct):
    """A run's totals so far."""

    steps: int = 0
    loglik: float = 0.0
    peak_imbalance: float = 1.0
    interactions: int = 0
    particles_moved: int = 0
    rounds: int = 0
    collapses: int = 0
    warnings: list[str] = []
    loglik_se: float | None = None
    """The Monte Carlo standard error, if the run can tell."""

    def copy(self) -> "RunTotals":
        return msgspec.structs.replace(self, warnings=list(self.warnings))

    def continue_from(self, stored: "RunTotals") -> None:
        """Take up what was reported of the same rows. A replay gives just that, unless the release has changed."""
        self.loglik, self.collapses, self.warnings = stored.loglik, stored.collapses, list(stored.warnings)

    def count(self, report: Report) -> Floats:
        """Take note of a round, and return its rows."""
        self.rounds += 1
        self.interactions += report.interactions
        self.particles_moved += report.moved
        return report.rows


Tally = RunTotals
"""As results that release 0.1.0 pickled name it."""


class CentreState(msgspec.Struct):
    """All that a centre carries from one step to the next.

    What it decides about one step rides with the next observation, and so costs no round of its own.
    """

    plans: Floats
    routes: tuple[Route, ...] = ()
    exchange: bool = False
    own: dict[str, Floats] = {}
    """Whatever else a method keeps."""


class Centre:
    """It runs in the coordinator, or in the calling process. It never sees a particle or runs the model."""

    columns: tuple[str, ...] = ()
    """The method's own output columns, whose values `step` leaves in `self.figures`."""

    gaussian: ClassVar[bool] = False
    """Whether the estimate is a Gaussian distribution rather than a cloud of particles."""

    view: View | None = None
    """If its islands can run ahead, the one round of a step. It then has a `horizon`, `skim` and `review` too."""

    rule: tuple[float, int] = 0.0, 0
    """The share of the ESS below which an island that runs ahead resamples, and its scheme."""

    def __init__(self, signature: Signature, settings: Settings) -> None:
        self.signature, self.settings = signature, settings
        self.totals = RunTotals()
        self.state = CentreState(self.no_plans())
        self.figures: tuple[float, ...] = ()
        self.scales = np.zeros(settings.islands)
        """Each island's factor to a common scale, as of the last `pool`."""
        self.summaries = NOTHING
        """Those of the last `pool`."""
        self.collapsed = max(min(10, settings.particles / 20), settings.particles / 10_000) * (not self.gaussian)
        """The ESS under which the sample has collapsed."""
        self._log_particles = math.log(settings.particles)

    def step(self, index: int, step_data: Floats, estimate: Floats) -> Rounds:
        """Filter one row into an estimate as `kernels.weights` lays it out, with this row's log-likelihood."""
        raise NotImplementedError

    def horizon(self) -> float:
        """For about how many rows the islands can go on by themselves. Only the speed depends on it."""
        return math.inf

    def skim(self, reports: Floats, first: int, estimates: Floats) -> int:
        """Fill in estimates from the islands' reports on row `first` and onwards, and return how many.

        It stops after any row that may call for an error, a warning or an exchange, and leaves those to `review`.
        """
        raise NotImplementedError

    def review(self, index: int, estimate: Floats) -> None:
        """Conclude the last row that was skimmed."""
        raise NotImplementedError

    def joined(self, clouds: Sequence[Floats]) -> Floats:
        """All the islands side by side, with their weights on one scale."""
        return np.concatenate(clouds, axis=1)

    def settle(self, index: int) -> Rounds:
        """Have the last decision carried out now. The rows that follow are the same either way."""
        if self.state.exchange:
            yield from self.ask(SETTLE, index, NO_STEP_DATA, decision=self.take_decision())

    def ask(
        self,
        round: Round[Sent, Reported],
        index: int,
        step_data: Floats,
        sent: Sent | None = None,
        decision: CentreState | None = None,
    ) -> Generator[Order, Floats, Reported]:
        """Carry out a round, and return all the islands' reports."""
        rows = yield self.order(round, index, step_data if sent is None else sent.packed(step_data), decision)
        return round.reports.unpacked(rows, self.sizes(step_data))

    def order(self, round: Round[Sent, Reported], index: int, data: Floats, decision: CentreState | None) -> Order:
        """To yield in place of `ask` on the hot path, where a round sends nothing and reports a bare `Summary`."""
        if decision is None:
            return Order(round.name, index, data)
        return Order(round.name, index, data, decision.plans, decision.routes, decision.exchange)

    def take_decision(self) -> CentreState:
        """The last decision, after which none is left."""
        decision, self.state = self.state, CentreState(self.no_plans(), own=self.state.own)
        return decision

    def kept(self, name: str, initial: Floats) -> Floats:
        """An array that the method carries from step to step, and changes in place."""
        array = self.state.own.setdefault(name, initial)
        if array.shape != initial.shape:
            raise InputError(UNSOUND)
        return array

    def is_sound(self) -> bool:
        """Whether any indices in a stored state are in range."""
        return True

    def sizes(self, step_data: Floats) -> Sizes:
        return sizes_at(self.signature, step_data)

    def warn_once(self, text: str) -> None:
        """At the row that is being filtered, unless an earlier row has had this warning."""
        if not any(warning.endswith(text) for warning in self.totals.warnings):
            self.totals.warnings.append(at_row(self.totals.steps + 1, text))

    def no_plans(self) -> Floats:
        """Plans that leave every island as it is."""
        return np.zeros((self.settings.islands, selection.PLAN_COLUMNS))

    def pool(self, summaries: Floats, estimate: Floats, log_likelihood: float | None = None) -> None:
        """Fill in the estimate from summaries whose weights summed to the number of particles a step ago.

        A method that has the row's log-likelihood from elsewhere gives it.
        """
        self.summaries = np.ascontiguousarray(summaries)
        self.check(estimate, weights.pool(self.summaries, self.scales, self._log_particles, estimate))
        if log_likelihood is not None:
            if not math.isfinite(log_likelihood):
                raise not_finite_error(log_likelihood)
            estimate[weights.LOG_LIKELIHOOD] = log_likelihood

    def check(self, estimate: Floats, imbalance: float) -> None:
        """Take what `weights.pool` returned."""
        if imbalance > self.totals.peak_imbalance:
            self.totals.peak_imbalance = imbalance
        elif math.isnan(imbalance):
            raise not_finite_error(estimate[weights.LOG_LIKELIHOOD], estimate[weights.PARTICLES])

    def pooled(self, summaries: Floats) -> Floats:
        """The estimate from any other summaries."""
        estimate = np.empty(summaries.shape[1] - weights.MOMENTS + 3)
        if math.isnan(weights.pool(np.ascontiguousarray(summaries), self.scales, self._log_particles, estimate)):
            raise not_finite_error(estimate[weights.LOG_LIKELIHOOD], estimate[weights.PARTICLES])
        return estimate


def not_finite_error(log_likelihood: float, particles: float = 1) -> ModelError:
    """The error for an estimate that is not finite."""
    if particles == 0:
        return ModelError("every particle has died; use more particles")
    if log_likelihood == -math.inf:
        return ZeroLikelihood(
            "no particle can explain the observation, whose likelihood is zero for all of them; check the "
            "value, leave it blank, or give the observation a wider distribution"
        )
    return ModelError("the state has grown beyond what a float can hold; check that the model is stable")
