"""Islands run ahead: one order takes them through many rows, and they go back if they went too far.

Between exchanges an island needs only the observations. Whether one is due after a row, or a row fails, the centre
learns from the reports. It then has the islands start again from a copy, and stop at that row. So the output is that
of one row at a time, however the rows were shared among orders.
"""

import contextlib
import functools
from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from islandpf.arrays import Floats
from islandpf.errors import ClusterError, Error
from islandpf.filters.fields import ANY, STEP, Fields, Number, Shape
from islandpf.filters.islands import Islands, handles
from islandpf.filters.orders import NOTHING, Order, Parcels, Report
from islandpf.filters.rounds import ADVANCE, Ignored, Round
from islandpf.kernels import planning, sweep


class Stretch(Fields):
    below: Number
    scheme: Number
    """How an island resamples by itself."""
    step_table: Annotated[Floats, Shape(ANY, STEP)]


class RowReports(Fields):
    reports: Annotated[Floats, Shape(ANY)]
    """Row after row, those of the order's views. From a row that failed onwards, each begins with a NaN."""


RUN_AHEAD = Round("run_ahead", Stretch, RowReports, has_step_data=False)
"""An order without plans follows another, whose reports the centre has yet to see."""
GO_BACK = Round("go_back", Stretch, Ignored, has_step_data=False)
"""To where one of the last two orders began, and then through its first few rows again."""


def sound_rows(reports: Floats, width: int) -> int:
    """How many rows every island got through."""
    if not np.isnan(reports[:, -width]).any():
        return int(reports.shape[1]) // width
    return int(np.isnan(reports[:, ::width]).any(axis=0).argmax())


@dataclass
class _Start:
    """The islands as they were when an order began."""

    step: int = -1
    plans: Floats = field(default_factory=lambda: NOTHING)
    clouds: Floats = field(default_factory=lambda: NOTHING)


class IslandsAhead:
    """The islands' half. `Run.advance` is the centre's."""

    def __init__(self, islands: Islands) -> None:
        self._islands, self._starts = islands, [_Start(), _Start()]
        """The newest first."""
        self._plans: Floats | None = None
        """For the row after the last order; None if that failed, and left the islands in no state to go on."""

    @handles(RUN_AHEAD)
    def run_ahead(self, order: Order, parcels: Parcels) -> Report:
        islands = self._islands
        if len(order.per_island):  # The centre has seen every report, and will not go back beyond this order.
            self._plans = np.array(order.per_island)
        else:  # It may yet go back to the last, whose start is therefore kept.
            self._starts.reverse()
        if self._plans is not None:
            start, shape = self._starts[0], (len(islands.store), islands.rows * islands.store.widest)
            start.step, start.plans = order.step, self._plans.copy()
            start.clouds = start.clouds if start.clouds.shape == shape else np.empty(shape)
            self._copy(start, back=False)
        return Report(self._run(order))

    @handles(GO_BACK)
    def go_back(self, order: Order, parcels: Parcels) -> Report:
        start = next((start for start in self._starts if start.step == order.step), None)
        if start is None:
            raise ClusterError("the islands cannot go back so far; run the same release on every machine")
        self._copy(start, back=True)
        self._plans = start.plans.copy()
        self._run(order)
        if self._plans is None:
            raise ClusterError("the model failed on rows that it had got through; draw its noise from `step` alone")
        return Report(self._islands.no_plans)

    def _copy(self, start: _Start, back: bool) -> None:
        table = self._islands.store.table
        self._islands.share(functools.partial(sweep.keep, table, kept=start.clouds, back=back))

    def _run(self, order: Order) -> Floats:
        islands, plans, stretch = self._islands, self._plans, self._islands.sent(RUN_AHEAD, order)
        width = sum(view.width for view in order.views)
        reports = np.full((len(islands.store), len(stretch.step_table) * width), np.nan)
        if plans is None or not reports.size:
            return reports
        rule = stretch.below, int(stretch.scheme)
        if len(order.views) == 1 and islands.has_compiled_rows:
            islands.run_through(order.step, stretch.step_table, plans, rule, reports)
        else:
            with contextlib.suppress(Error):  # It may be for nothing. If not, the row will raise it again by itself.
                for row, step_data in enumerate(stretch.step_table):
                    self._row(order, row, step_data, plans, rule, reports, row * width)
        if np.isnan(reports[:, -width]).any():
            self._plans = None
        return reports

    def _row(
        self, order: Order, row: int, step_data: Floats, plans: Floats, rule: tuple[float, int], out: Floats, start: int
    ) -> None:
        """The reports are written only once they are all in."""
        reports = []
        for view in order.views:
            own = Order(view.name, order.step + row, np.array(view.sent) if view.sent else step_data, plans)
            reports.append(self._islands.obey(own, {}).rows)
            if view.name == ADVANCE.name:
                planning.plan_by_themselves(reports[-1], 0, *rule, plans)
        for report in reports:
            out[:, start : (start := start + report.shape[1])] = report
