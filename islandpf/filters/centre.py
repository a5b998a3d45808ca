"""The half of a method that concludes from the islands' reports."""

import math
from typing import ClassVar

import msgspec
import numpy as np

from islandpf.arrays import Floats
from islandpf.errors import ModelError
from islandpf.filters.orders import Order, Report, Rounds, Route
from islandpf.filters.settings import Settings
from islandpf.kernels import selection, weights
from islandpf.models.signature import Signature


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

    def copy(self) -> "RunTotals":
        return msgspec.structs.replace(self, warnings=list(self.warnings))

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

    What it decides about one step rides with the next observation, so a step costs one round trip.
    """

    plans: Floats
    routes: tuple[Route, ...] = ()
    exchange: bool = False
    own: dict[str, Floats] = {}
    """Whatever else a method keeps."""


class Centre:
    """The coordinator's half of a method. It never sees a particle or runs the model."""

    columns: tuple[str, ...] = ()
    """The method's own output columns, whose values `step` leaves in `self.figures`."""

    gaussian: ClassVar[bool] = False
    """Whether the estimate is a Gaussian distribution rather than a cloud of particles."""

    def __init__(self, signature: Signature, settings: Settings) -> None:
        self.signature, self.settings = signature, settings
        self.totals = RunTotals()
        self.state = CentreState(self.no_plans())
        self.figures: tuple[float, ...] = ()
        self.scales = np.zeros(settings.islands)
        """Each island's factor to a common scale, as of the last `pool`."""
        self._log_particles = math.log(settings.particles)

    def step(self, index: int, step_data: Floats, estimate: Floats) -> Rounds:
        """Filter one row into an estimate as `kernels.weights` lays it out, with this row's log-likelihood."""
        raise NotImplementedError

    def settle(self, index: int) -> Rounds:
        """Have the last decision carried out now. The rows that follow are the same either way."""
        if self.state.exchange:
            yield self.deciding("settle", index, np.zeros(0))

    def deciding(self, verb: str, index: int, step_data: Floats) -> Order:
        """An order that carries the last decision, after which none is left."""
        order, self.state = self.order(verb, index, step_data), CentreState(self.no_plans(), own=self.state.own)
        return order

    def order(self, verb: str, index: int, step_data: Floats) -> Order:
        """An order that carries the last decision."""
        state = self.state
        return Order(verb, index, step_data, state.plans, state.routes, state.exchange)

    def no_plans(self) -> Floats:
        """Plans that leave every island as it is."""
        return np.zeros((self.settings.islands, selection.PLAN_COLUMNS))

    def pool(self, reports: Floats, estimate: Floats, log_likelihood: float | None = None) -> None:
        """Fill in the estimate from reports whose weights summed to the number of particles a step ago.

        A method that has the row's log-likelihood from elsewhere gives it.
        """
        imbalance = weights.pool(reports, self.scales, self._log_particles, estimate)
        if imbalance > self.totals.peak_imbalance:
            self.totals.peak_imbalance = imbalance
        elif math.isnan(imbalance):
            raise not_finite_error(estimate[weights.LOG_LIKELIHOOD], estimate[weights.PARTICLES])
        if log_likelihood is not None:
            if not math.isfinite(log_likelihood):
                raise not_finite_error(log_likelihood)
            estimate[weights.LOG_LIKELIHOOD] = log_likelihood

    def pooled(self, reports: Floats) -> Floats:
        """The estimate from any other reports."""
        estimate = np.empty(reports.shape[1] - weights.MOMENTS + 3)
        if math.isnan(weights.pool(reports, self.scales, self._log_particles, estimate)):
            raise not_finite_error(estimate[weights.LOG_LIKELIHOOD], estimate[weights.PARTICLES])
        return estimate

    def shares(self, reports: Floats) -> Floats:
        """Each island's share of the weight."""
        self.pooled(reports)
        masses = self.scales * reports[:, weights.MASS]
        return masses / float(masses.sum())


def not_finite_error(log_likelihood: float, particles: float = 1) -> ModelError:
    """The error for an estimate that is not finite."""
    if particles == 0:
        return ModelError("every particle has died; use more particles")
    if log_likelihood == -math.inf:
        return ModelError(
            "no particle can explain the observation, whose likelihood is zero for all of them; check the "
            "value, leave it blank, or give the observation a wider distribution"
        )
    return ModelError("the state has grown beyond what a float can hold; check that the model is stable")
