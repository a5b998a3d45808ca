"""Further output, from looking at the weighted particles. It is the same for every method.

A collector is the centre's half: it costs rounds of its own, and only when it is asked for. `IslandCollectors` is
the islands' half.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from islandpf.arrays import Floats
from islandpf.compiler.algebra import Algebra
from islandpf.filters import quantiles
from islandpf.filters.centre import Centre
from islandpf.filters.fields import Fields, Number
from islandpf.filters.islands import Islands, handles
from islandpf.filters.mc_error import ReplicatingCentre
from islandpf.filters.orders import Order, Parcels, Report, Rounds, View
from islandpf.filters.rounds import NO_STEP_DATA, Nothing, Round, Summary
from islandpf.kernels import random, weights
from islandpf.models.diagnosis import diagnose
from islandpf.models.dynamics import Dynamics
from islandpf.models.functions import wrap
from islandpf.models.program import Recipe, shared
from islandpf.models.signature import Variable, angles, components, width_of

_PURPOSE = 1 << 20  # Clear of the methods' own draws.
_NO_ERRORS = (
    "this run cannot tell its Monte Carlo error, so those columns are NaN; that takes two islands or more, and a "
    "method whose islands each estimate the likelihood. Run it with several seeds instead"
)


class Lag(Fields):
    rows_back: Number


# Each reports on some variables, then on the sines and on the cosines of those that are angles.
VIEW_PAST = Round("view_past", Lag, Summary, has_step_data=False)
VIEW_EXPECTATIONS = Round("view_expectations", Nothing, Summary)
VIEW_PREDICTION = Round("view_prediction", Nothing, Summary)


def _view_of(round: Round[Any, Summary], variables: Sequence[Variable], *sent: float) -> tuple[View]:
    return (View(round.name, weights.MOMENTS + 2 * (width_of(variables) + 2 * len(angles(variables))), sent),)


class Collector:
    columns: tuple[str, ...] = ()
    before = False
    """Whether it looks before the step's observation is taken in."""
    views: tuple[View, ...] | None = None
    """The rounds that `ask` takes, if they are the same whatever the reports. Only then can the islands run ahead."""

    def __init__(self, centre: Centre) -> None:
        self.centre = centre

    def ask(self, index: int, step_data: Floats, estimate: Floats, out: Floats) -> Rounds:
        """Fill in the collector's columns."""
        raise NotImplementedError

    def past(self, index: int, back: int, out: Floats) -> Rounds:
        """Means and sds of the state so many rows back."""
        reports = yield from self.centre.ask(VIEW_PAST, index, NO_STEP_DATA, Lag(float(back)))
        self._moments(reports, self.centre.signature.states, out)

    def _moments(self, reports: Summary, variables: Sequence[Variable], out: Floats) -> None:
        out[:] = circular(self.centre.pooled(reports.summary)[: weights.ESS], variables)


def circular(moments: Floats, variables: Sequence[Variable]) -> Floats:
    """From the means and sds of `with_sin_cos`, those of the variables, which are circular for angles."""
    pooled, angular, width = moments.reshape(-1, 2), angles(variables), width_of(variables)
    sines, cosines = pooled[width:, 0].reshape(2, -1)
    for component, sine, cosine in zip(angular, sines.tolist(), cosines.tolist(), strict=True):
        length = min(max(math.hypot(sine, cosine), 1e-300), 1.0)
        pooled[component] = math.atan2(sine, cosine), math.sqrt(abs(2 * math.log(length)))
    return pooled[:width].ravel()


def _moment_columns(variables: Sequence[Variable], infix: str = "") -> tuple[str, ...]:
    return tuple(f"{name}{infix}_{moment}" for name in components(variables) for moment in ("mean", "sd"))


class Angles(Collector):
    """Puts circular means and sds in place of those of the states that are angles."""

    def __init__(self, centre: Centre) -> None:
        super().__init__(centre)
        self.views = _view_of(VIEW_PAST, centre.signature.states, 0.0)

    def ask(self, index: int, step_data: Floats, estimate: Floats, out: Floats) -> Rounds:
        return self.past(index, 0, estimate[: weights.ESS])


class Smoothed(Collector):
    """The state `lag` rows back, or at the first row if that is nearer."""

    def __init__(self, centre: Centre) -> None:
        super().__init__(centre)
        self.columns = _moment_columns(centre.signature.states, f"_lag{centre.settings.lag}")
        self.views = _view_of(VIEW_PAST, centre.signature.states, float(centre.settings.lag))

    def ask(self, index: int, step_data: Floats, estimate: Floats, out: Floats) -> Rounds:
        return self.past(index, self.centre.settings.lag, out)


class Expectations(Collector):
    def __init__(self, centre: Centre) -> None:
        super().__init__(centre)
        self.columns = _moment_columns(centre.signature.expectations)
        self.views = _view_of(VIEW_EXPECTATIONS, centre.signature.expectations)

    def ask(self, index: int, step_data: Floats, estimate: Floats, out: Floats) -> Rounds:
        reports = yield from self.centre.ask(VIEW_EXPECTATIONS, index, step_data)
        self._moments(reports, self.centre.signature.expectations, out)


class Prediction(Collector):
    """The mean and sd of each observation, given those before it."""

    before = True

    def __init__(self, centre: Centre) -> None:
        super().__init__(centre)
        self.columns = _moment_columns(centre.signature.observed, "_predicted")
        self.views = _view_of(VIEW_PREDICTION, centre.signature.observed)

    def ask(self, index: int, step_data: Floats, estimate: Floats, out: Floats) -> Rounds:
        yield from self.centre.settle(index)  # Or the result would depend on whether somebody else had.
        reports = yield from self.centre.ask(VIEW_PREDICTION, index, step_data)
        self._moments(reports, self.centre.signature.observed, out)


class Quantiles(Collector):
    def __init__(self, centre: Centre) -> None:
        super().__init__(centre)
        names, levels = components(centre.signature.states), centre.settings.quantiles
        self.columns = tuple(f"{name}_q{level!r}" for name in names for level in levels)
        self.views, self._search = () if centre.gaussian else None, quantiles.Search(centre)

    def ask(self, index: int, step_data: Floats, estimate: Floats, out: Floats) -> Rounds:
        return self._search(index, estimate, out)


class StandardErrors(Collector):
    """Of each state's mean, and of the log-likelihood so far."""

    def __init__(self, centre: Centre) -> None:
        super().__init__(centre)
        self.columns = (*(f"{name}_mcse" for name in components(centre.signature.states)), "loglik_se")
        self._angular = angles(centre.signature.states)
        self._known = isinstance(centre, ReplicatingCentre) and centre.mc_error.known
        self.views = _view_of(VIEW_PAST, centre.signature.states, 0.0) if self._known and self._angular else ()

    def ask(self, index: int, step_data: Floats, estimate: Floats, out: Floats) -> Rounds:
        centre, width, angular = self.centre, len(out) - 1, self._angular
        if not (self._known and isinstance(centre, ReplicatingCentre)):
            out[:] = 0.0 if centre.gaussian else math.nan
            if not centre.gaussian:
                centre.warn_once(_NO_ERRORS)
            return
        pooled = estimate[: weights.ESS : 2]
        deviations = centre.summaries[:, weights.MOMENTS :: 2] - pooled
        if angular:
            means = (yield from centre.ask(VIEW_PAST, index, NO_STEP_DATA, Lag(0.0))).summary[:, weights.MOMENTS :: 2]
            deviations[:, angular] = wrap(np.arctan2(*np.hsplit(means[:, width:], 2)) - pooled[angular])
        centre.mc_error.of_means(deviations, out[:-1])
        out[-1] = centre.totals.loglik_se


def with_sin_cos(vector: Any, variables: Sequence[Variable]) -> list[Any]:
    """A vector, and the sines and the cosines of its angles."""
    angular = angles(variables)
    return [vector, np.sin(vector[angular]), np.cos(vector[angular])] if angular else [vector]


def _expectations(dynamics: Dynamics, algebra: Algebra) -> list[Any]:
    values = dynamics.sample("expectations", algebra, dynamics.state(algebra))
    return with_sin_cos(values, dynamics.signature.expectations)


def _first_observation(dynamics: Dynamics, algebra: Algebra) -> list[Any]:
    values = dynamics.sample("observation", algebra, dynamics.sample("initial", algebra))
    return with_sin_cos(values, dynamics.signature.observed)


def _next_observation(dynamics: Dynamics, algebra: Algebra) -> list[Any]:
    state = dynamics.sample("transition", algebra, dynamics.state(algebra))
    return with_sin_cos(dynamics.sample("observation", algebra, state), dynamics.signature.observed)


class IslandCollectors:
    """Reports on functions of the particles, and changes nothing."""

    def __init__(self, islands: Islands) -> None:
        self._islands, self._signature = islands, islands.dynamics.signature

    def _view(self, order: Order, recipe: Recipe, variables: tuple[Variable, ...]) -> Report:
        islands = self._islands
        program = shared(islands.dynamics, recipe, islands.width, width_of(variables) + 2 * len(angles(variables)))

        def report(place: int) -> Summary:
            cloud, size = islands.sample(place, order.step)
            key = islands.key(place, order.step, random.MOVE, _PURPOSE)
            values = program(cloud, size, order.data, key)
            if not np.isfinite(values).all():
                raise diagnose(program, cloud[: program.inputs, :size], order.data, key)
            return Summary(weights.report(values, cloud[-1, :size]))

        return Report(islands.per_island(report))

    @handles(VIEW_PAST)
    def view_past(self, order: Order, parcels: Parcels) -> Report:
        islands, start = self._islands, int(self._islands.sent(VIEW_PAST, order).rows_back) * self._islands.width

        def report(place: int) -> Summary:
            cloud = islands.store[place]
            rows = np.vstack(with_sin_cos(cloud[start:][: islands.width], self._signature.states))
            return Summary(weights.report(rows, cloud[-1]))

        return Report(islands.per_island(report))

    @handles(VIEW_EXPECTATIONS)
    def view_expectations(self, order: Order, parcels: Parcels) -> Report:
        return self._view(order, _expectations, self._signature.expectations)

    @handles(VIEW_PREDICTION)
    def view_prediction(self, order: Order, parcels: Parcels) -> Report:
        return self._view(order, _next_observation if order.step else _first_observation, self._signature.observed)
