"""The one time loop."""

import contextlib
from collections.abc import Callable

import msgspec
import numpy as np

from islandpf.arrays import Floats
from islandpf.errors import ZeroLikelihood, exact
from islandpf.filters.ahead import GO_BACK, RUN_AHEAD, Stretch, sound_rows
from islandpf.filters.centre import Centre, CentreState, RunTotals
from islandpf.filters.collectors import Collector
from islandpf.filters.orders import NOTHING, Order, Rounds, View
from islandpf.filters.pace import Pace
from islandpf.filters.registry import METHODS, collectors_for
from islandpf.filters.settings import Settings
from islandpf.kernels import weights
from islandpf.models.signature import Signature, components

_COLLAPSES_NAMED = 3
_MOST_REPORTED = 1 << 19
"""Numbers in an order to run ahead, or in all the reports on it."""


class RunState(msgspec.Struct, frozen=True):
    """A run between two steps. With the islands' clouds, it is enough to go on from."""

    totals: RunTotals = msgspec.field(name="tally")
    centre: CentreState = msgspec.field(name="memory")

    def copy(self) -> "RunState":
        own = {name: array.copy() for name, array in self.centre.own.items()}
        return RunState(
            self.totals.copy(), msgspec.structs.replace(self.centre, plans=self.centre.plans.copy(), own=own)
        )


class Run:
    """Turns each step's data into a row of output, by way of orders that a transport has obeyed."""

    def __init__(
        self,
        signature: Signature,
        settings: Settings,
        state: RunState | None = None,
        collectors: Callable[[Centre], list[Collector]] = collectors_for,
    ) -> None:
        self.centre = METHODS[settings.method].centre(signature, settings)
        if state is not None:
            self.centre.totals, self.centre.state = state.totals, state.centre
        self.totals, self._start_time = self.centre.totals, settings.start_time
        moments = [f"{name}_{moment}" for name in components(signature.states) for moment in ("mean", "sd")]
        self.columns: tuple[str, ...] = (*moments, "ess", "loglik", "particles", *self.centre.columns)
        """Of the output, after the time."""
        self._estimate = slice(len(moments) + 3)
        self._figures = slice(self._estimate.stop, len(self.columns))
        self._before: list[tuple[Collector, slice]] = []
        self._after: list[tuple[Collector, slice]] = []
        for collector in collectors(self.centre):
            start, self.columns = len(self.columns), self.columns + collector.columns
            (self._before if collector.before else self._after).append((collector, slice(start, len(self.columns))))
        self.collects = bool(self._before or self._after)
        self._views = self._foreseen()
        self._width = sum(view.width for view in self._views)
        self._most_rows = (
            _MOST_REPORTED // max(self._width * settings.islands, signature.step_width) if self._views else 0
        )
        self.runs_ahead = self._most_rows > 1
        self._posted: tuple[Order, Floats] | None = None
        """The order that the islands have been sent in advance, and the data of its steps."""
        self.stashed: dict[int, RunState] = {}
        """By their steps: the states for which the islands have a copy stashed, to smooth from."""
        self._went_back = False
        """The next row has an exchange before it or an error in it, and so takes an order of its own."""

    def _foreseen(self) -> tuple[View, ...]:
        """All the rounds of a row on which islands run ahead; or none, if they cannot."""
        own = None if self.centre.view is None else (self.centre.view,)
        parts = [*(one.views for one, _ in self._before), own, *(one.views for one, _ in self._after)]
        return () if None in parts else tuple(view for views in parts for view in views or ())

    @property
    def index(self) -> int:
        """Of the method's next step. It takes one at a start time too, with nothing observed and no output."""
        return self.totals.steps + (self._start_time is not None and self.totals.steps > 0)

    def step(self, step_data: Floats, row: Floats) -> Rounds:
        """Fill in a row of output."""
        estimate, index = row[self._estimate], self.index
        if index == 0 and self._start_time is not None:
            yield from self.centre.step(0, self.centre.signature.at_start(self._start_time, step_data), estimate)
            index = 1
        for collector, place in self._before:
            yield from collector.ask(index, step_data, estimate, row[place])
        try:
            yield from self.centre.step(index, step_data, estimate)
        except ZeroLikelihood as error:
            raise self._with_observation(error, step_data) from None
        for collector, place in self._after:
            yield from collector.ask(index, step_data, estimate, row[place])
        if self.centre.figures:
            row[self._figures] = self.centre.figures
        self._count(estimate)

    def _count(self, estimate: Floats) -> None:
        totals = self.totals
        totals.loglik += estimate.item(weights.LOG_LIKELIHOOD)
        estimate[weights.LOG_LIKELIHOOD] = totals.loglik
        totals.steps += 1
        if estimate.item(weights.ESS) < self.centre.collapsed:
            self._note_collapse(estimate)

    def _with_observation(self, error: ZeroLikelihood, step_data: Floats) -> ZeroLikelihood:
        values = step_data[self.centre.signature.observation_start :].tolist()
        return ZeroLikelihood(f"{error} (it is {', '.join(map(exact, values[:6]))}{', ...' * (len(values) > 6)})")

    def advance(
        self, step_table: Floats, rows: Floats, pace: Pace, post: Callable[[Order], object] | None = None
    ) -> Rounds:
        """Fill in the output for as many of these steps as one order is to carry. `totals.steps` tells how many.

        `post` sends an order before it is yielded, or though it never is. With it, the islands are given their next
        order while they obey this one. They are then `under_way`, and must be advanced before anything else is done.
        """
        posted, self._posted = self._posted, None
        if (ahead := posted or self._order_ahead(0, step_table, pace)) is None:
            self._went_back = False
            yield from self.step(step_table[0], rows[0])
            return
        (order, stretch), following = ahead, None
        if post and (following := self._order_ahead(len(stretch), step_table[len(stretch) :], pace)):
            post(order)
            post(following[0])
        reports, done = (yield order), 0
        sound = sound_rows(reports, self._width)
        while done < sound and not self.centre.state.exchange:
            done += self._take(reports, done, stretch[done:sound], rows[done:sound])
        self._went_back = done < len(stretch) or bool(following and self.centre.state.exchange)
        if self._went_back:
            yield Order(
                GO_BACK.name, order.step, Stretch(*self.centre.rule, stretch[:done]).packed(), views=self._views
            )
        else:
            self._posted = following

    @property
    def under_way(self) -> bool:
        return self._posted is not None

    def _order_ahead(self, skip: int, step_table: Floats, pace: Pace) -> tuple[Order, Floats] | None:
        """An order for the first of these steps, which come `skip` rows from now; and those that it carries."""
        centre, count = self.centre, min(len(step_table), self._most_rows)
        if count < 2 or not self.totals.steps or centre.state.exchange or self._went_back:
            return None
        if (count := min(count, pace.rows(max(centre.horizon() - skip, 0.0)))) < 2:
            return None
        data, plans = Stretch(*centre.rule, step_table[:count]).packed(), NOTHING if skip else centre.state.plans
        return Order(RUN_AHEAD.name, self.index + skip, data, plans, views=self._views), step_table[:count]

    def _take(self, reports: Floats, first: int, step_table: Floats, rows: Floats) -> int:
        """Conclude some rows, from the reports on row `first` of an order onwards. Return how many."""
        if self.collects:
            rounds, start = self.step(step_table[0], rows[0]), first * self._width
            with contextlib.suppress(StopIteration):
                next(rounds)
                for view in self._views:
                    rounds.send(np.ascontiguousarray(reports[:, start : (start := start + view.width)]))
            return 1
        assert not self.centre.columns  # So each row is an estimate and no more.
        last = self.centre.skim(reports, first, rows) - 1
        if last:
            logliks = rows[:last, weights.LOG_LIKELIHOOD]
            logliks[0] += self.totals.loglik
            self.totals.loglik, self.totals.steps = np.cumsum(logliks, out=logliks).item(-1), self.totals.steps + last
        try:
            self.centre.review(self.index, rows[last])
        except ZeroLikelihood as error:
            raise self._with_observation(error, step_table[last]) from None
        self._count(rows[last])
        return last + 1

    def state(self) -> RunState:
        """Valid until the next step begins."""
        return RunState(self.totals, self.centre.state)

    def _note_collapse(self, estimate: Floats) -> None:
        totals = self.totals
        totals.collapses += 1
        if totals.collapses == 1:
            totals.warnings.append(
                f"row {totals.steps}: the sample collapsed to an ESS of {estimate[weights.ESS]:.1f} out of "
                f"{estimate[weights.PARTICLES]:,.0f} particles, so the estimates there and the log-likelihood are "
                "rough; check that row for an outlier, or try more particles, "
                "heavier-tailed noise, or a guided --method such as optimal or bridging"
            )
        elif totals.collapses <= _COLLAPSES_NAMED:
            last = "; further collapses show only in the ess column" * (totals.collapses == _COLLAPSES_NAMED)
            totals.warnings.append(f"row {totals.steps}: the sample collapsed again{last}")
