"""The half of a method that holds particles."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeVar

import numpy as np

from islandpf.arrays import Floats
from islandpf.compiler.program import Workspace
from islandpf.errors import ClusterError, ModelError
from islandpf.filters import recipes
from islandpf.filters.fields import Fields, Sizes
from islandpf.filters.model_functions import ModelFunctions, state_part
from islandpf.filters.orders import Order, Parcels, Report
from islandpf.filters.rounds import ADVANCE, NO_STEP_DATA, SETTLE, STASH, UNSTASH, Round, Sent, sizes_at
from islandpf.filters.settings import Settings
from islandpf.filters.store import Store
from islandpf.filters.thread_pool import ThreadPool
from islandpf.kernels import planning, random, selection, sweep, weights
from islandpf.models.diagnosis import diagnose
from islandpf.models.dynamics import Dynamics
from islandpf.models.functions import wrap
from islandpf.models.program import ModelProgram
from islandpf.models.signature import Signature, angles

Handler = TypeVar("Handler", bound=Callable[..., Report])

_NO_PROGRAM = Workspace((), 0, 0, np.zeros(0))
MISFIT = "an order does not fit its islands; run the same release on every machine"


def handles(round: Round[Any, Any]) -> Callable[[Handler], Handler]:
    """Mark the method that obeys a round's orders."""

    def mark(method: Handler) -> Handler:
        method.__dict__["round"] = round.name
        return method

    return mark


@functools.cache
def _handlers_of(kind: type) -> dict[str, str]:
    return {getattr(kind, name).round: name for name in dir(kind) if hasattr(getattr(kind, name), "round")}


class Islands:
    """A stretch of a filter's islands. Their clouds are all the state that they have between steps."""

    cost: ClassVar[int] = 1
    """Of a step for one particle, beside the bootstrap filter's. It decides when threads pay."""

    grows: ClassVar[bool] = False
    """Whether islands change their sizes."""

    def __init__(self, dynamics: Dynamics, settings: Settings, numbers: range, thread_pool: ThreadPool) -> None:
        self.dynamics, self.settings, self.numbers, self.thread_pool = dynamics, settings, numbers, thread_pool
        self.functions, self.width = ModelFunctions(dynamics), dynamics.signature.state_width
        self.carried = self.rows_carried(dynamics.signature, settings)
        self.rows = self.cloud_rows(dynamics.signature, settings)
        self.store = Store(numbers, self.rows, [settings.island_size(number) for number in numbers], self.grows)
        if dynamics.signature.ranked:
            self._rank()
        self.no_plans = np.zeros((len(numbers), selection.PLAN_COLUMNS))
        self.held: dict[int, Floats] = {}
        """What an island keeps from one round to the next, within a step."""
        share = settings.particles * len(numbers) // settings.islands
        self._effort = share * self.carried * self.cost * (1 if dynamics.compiled else 10)
        self._threads = thread_pool.threads_for(len(numbers), self._effort)
        self._report_shape = len(numbers), weights.MOMENTS + 2 * self.width
        self._stashed: dict[int, list[Floats]] = {}
        self._start = [cloud.copy() for cloud in self.save()] if settings.history else []
        self._handlers: dict[str, Callable[[Order, Parcels], Report]] = {}
        self.add_handlers(self)

    def _rank(self) -> None:
        """Number the particles across the islands, and put each somewhere in its own share of the way from 0 to 1."""
        for place, number in enumerate(self.numbers):
            ranks = self.store[place][0]
            within = random.uniforms(self.key(place, -1, random.MOVE), 1, len(ranks))[0]
            ranks[:] = (number + self.settings.islands * np.arange(len(ranks)) + within) / self.settings.particles

    # What a method may change.

    @classmethod
    def depth(cls, settings: Settings) -> int:
        """How many earlier states a particle keeps, after its own."""
        return settings.lag

    @classmethod
    def rows_carried(cls, signature: Signature, settings: Settings) -> int:
        """How many numbers a particle takes along. Its state comes first."""
        return signature.state_width * (1 + cls.depth(settings))

    @classmethod
    def cloud_rows(cls, signature: Signature, settings: Settings) -> int:
        """Those numbers; then its parent's label, if the series is to be smoothed; and its log-weight."""
        return cls.rows_carried(signature, settings) + bool(settings.history) + 1

    @classmethod
    def upgraded(cls, cloud: Floats, signature: Signature, version: int) -> Floats:
        """An island from a checkpoint of any version, in today's form."""
        return cloud

    def make_programs(self) -> tuple[ModelProgram, ...]:
        """What `advance` runs at the first row, and at the others."""
        return recipes.bootstrap(self.dynamics, self.depth(self.settings))

    def pack(self, order: Order) -> Parcels:
        """The parcel of each route that starts here. Unless a method says otherwise, the whole island."""
        sources = {route.source for route in order.routes if route.source in self.numbers}
        return {(source, 0): self.store[source - self.numbers.start] for source in sources}

    def unpack(self, order: Order, parcels: Parcels) -> tuple[Floats, int, int]:
        """Take in the particles of an exchange. Return the plans still to do, interactions and arrivals."""
        return order.per_island, 0, 0

    def sample(self, place: int, step: int) -> tuple[Floats, int]:
        """An island's weighted particles for collectors to look at: a padded cloud, and its size."""
        return self.store.padded(place), int(self.store.sizes[place])

    @property
    def has_compiled_rows(self) -> bool:
        """Whether `run_through` does all that the method's round does for a row."""
        return False

    def run_through(
        self, step: int, step_table: Floats, plans: Floats, rule: tuple[float, int], reports: Floats
    ) -> None:
        """Take the islands through many rows, and leave the plans for the next. A failure leaves reports unwritten."""

        def stretch(start: int, stop: int) -> None:
            store, space = self.store, self.programs[1].workspace()
            spare, line, ends, marks = self.thread_pool.scratch(store.widest)
            sweep.sweep(
                store.table, start, stop, plans, reports, self.settings.seed, step, 0, step_table, *rule,
                space.layout, space.work, space.shared, spare, line, ends, marks,
            )  # fmt: skip

        if plans.shape != self.no_plans.shape or reports.shape[1] != len(step_table) * self._report_shape[1]:
            raise ClusterError(MISFIT)
        self.share(stretch, len(step_table))
        planning.plan_by_themselves(reports, reports.shape[1] - self._report_shape[1], *rule, plans)

    # What a transport calls.

    @functools.cached_property
    def programs(self) -> tuple[ModelProgram, ...]:
        return self.make_programs()

    def prepare(self) -> None:
        """Compile now, so that no step is timed with it."""
        for program in self.programs:
            program.workspace()
        if self.programs:
            self.sweep(Order(SETTLE.name, 0, NO_STEP_DATA), self.no_plans, None, only=0)

    def obey(self, order: Order, parcels: Parcels) -> Report:
        """Carry out an order, whose `per_island` holds the rows of these islands alone."""
        if order.name not in self._handlers:
            raise ClusterError(f"method {self.settings.method} has no order {order.name!r}; match the releases")
        return self._handlers[order.name](order, parcels)

    def add_handlers(self, owner: object) -> None:
        """Obey the rounds that another object handles too, where the method has no handler of its own."""
        kind: type = type(owner)
        self._handlers = {round: getattr(owner, name) for round, name in _handlers_of(kind).items()} | self._handlers

    def save(self) -> list[Floats]:
        return [self.store[place] for place in range(len(self.store))]

    def load(self, clouds: Sequence[Floats]) -> None:
        for place, cloud in zip(range(len(self.store)), clouds, strict=True):
            self.store[place] = cloud

    def close(self) -> None:
        """Let go of the particles now, without waiting for the collector of cycles."""
        vars(self).clear()

    # The orders that every method obeys.

    @handles(ADVANCE)
    def advance(self, order: Order, parcels: Parcels) -> Report:
        """Carry out what was decided about the last step, then move and weigh the particles."""
        plans, interactions, moved = self.unpack(order, parcels)
        return Report(self.sweep(order, plans, self.programs[order.step > 0]), interactions, moved)

    @handles(SETTLE)
    def settle(self, order: Order, parcels: Parcels) -> Report:
        """Carry out what was decided about the last step, and no more."""
        plans, interactions, moved = self.unpack(order, parcels)
        return Report(self.sweep(order, plans, None), interactions, moved)

    @handles(STASH)
    def stash(self, order: Order, parcels: Parcels) -> Report:
        """Keep a copy of the islands to come back to, under the order's step. One of their start is there anyway."""
        if order.step:
            self._stashed[order.step] = [cloud.copy() for cloud in self.save()]
        return Report(self.no_plans)

    @handles(UNSTASH)
    def unstash(self, order: Order, parcels: Parcels) -> Report:
        self.load(self._stashed.pop(order.step) if order.step else self._start)
        return Report(self.no_plans)

    # What methods are built from.

    def key(self, place: int, step: int, use: int, purpose: int = 0) -> int:
        """The key of the draws that a sweep with this purpose makes for MOVE or SELECT."""
        return random.stream_key(self.settings.seed, self.numbers[place], step, 2 * purpose + use)

    def sweep(
        self, order: Order, plans: Floats, program: ModelProgram | None, purpose: int = 0, only: int | None = None
    ) -> Floats:
        """Select by the plans, run the program if there is one, and return the islands' reports."""
        reports = np.empty(self._report_shape)
        if plans.shape != self.no_plans.shape:
            raise ClusterError(MISFIT)
        if only is not None:
            self._sweep(order, plans, program, purpose, reports, only, only + 1)
        elif self._threads == 1:
            self._sweep(order, plans, program, purpose, reports, 0, len(reports))
        else:
            self.share(functools.partial(self._sweep, order, plans, program, purpose, reports))
        return reports

    def _sweep(
        self,
        order: Order,
        plans: Floats,
        program: ModelProgram | None,
        purpose: int,
        reports: Floats,
        start: int,
        stop: int,
    ) -> None:
        store, space = self.store, program.workspace() if program else _NO_PROGRAM
        while True:
            spare, line, ends, marks = self.thread_pool.scratch(store.widest)
            start, need = sweep.sweep(
                store.table, start, stop, plans, reports, self.settings.seed, order.step, purpose, order.data[None],
                0.0, 0, space.layout, space.work, space.shared, spare, line, ends, marks,
            )  # fmt: skip
            if start == sweep.DONE:
                return
            if need > 0:
                store.reserve(start, need)
            elif program is None:
                raise ModelError("a particle's weight is NaN or infinite; check that the model is stable")
            else:
                space.raise_fault()
                block = space.work[: program.inputs, : store.sizes[start] + need][:, : space.block]
                raise diagnose(program, block, order.data, self.key(start, order.step, random.MOVE, purpose), -need)

    def summaries(self, order: Order) -> Floats:
        """Of the islands as they are."""
        return self.sweep(order, self.no_plans, None)

    def own_plans(self, reports: Floats) -> Floats:
        """Plans by which each island resamples if its weights are uneven, and keeps its total weight."""
        plans = np.empty_like(self.no_plans)
        planning.plan_alone(reports, self.settings.resample_below, plans)
        return plans

    def share(self, work: Callable[[int, int], None], rows: float = 1) -> None:
        """Call `work(start, stop)` on stretches of places, in as many threads as so many rows' work is worth."""
        if len(self.numbers) == 1:
            work(0, 1)
        else:
            threads = self.thread_pool.threads_for(len(self.store), int(self._effort * rows))
            self.thread_pool.share(work, self.store.sizes, threads)

    def for_each(self, work: Callable[[int], Any]) -> list[Any]:
        """What a function gives for the island at each place."""
        if len(self.numbers) == 1:
            return [work(0)]
        results: list[Any] = [None] * len(self.store)

        def stretch(start: int, stop: int) -> None:
            results[start:stop] = map(work, range(start, stop))

        self.share(stretch)
        return results

    def per_island(self, work: Callable[[int], Fields]) -> Floats:
        """The same, as the rows of a report."""
        rows = self.for_each(lambda place: work(place).packed())
        return np.asarray(rows if len(rows) > 1 else rows[0], dtype=float).reshape(len(rows), -1)

    def sizes(self, step_data: Floats) -> Sizes:
        return sizes_at(self.dynamics.signature, step_data)

    def sent(self, round: Round[Sent, Any], order: Order) -> Sent:
        """The fields of an order."""
        start = self.dynamics.signature.step_width * round.has_step_data
        return round.sends.unpacked(order.data[start:], self.sizes(order.data[:start]))

    def counted(self, order: Order, rows: Floats) -> Report:
        """A report that counts its own numbers as interactions, with the fields that each island was sent."""
        return Report(rows, rows.size + len(rows) * (len(order.data) - self.dynamics.signature.step_width))

    def observation(self, order: Order) -> Floats:
        return order.data[self.dynamics.signature.observation_start : self.dynamics.signature.step_width]

    def seen(self, order: Order) -> Any:
        """An index of the components that were observed. If they all were, it copies nothing."""
        observation = self.observation(order)
        return ~np.isnan(observation) if math.isnan(observation @ observation) else slice(None)

    def innovations(self, order: Order, expected: Floats) -> Floats:
        """The observation less each column, with angles going the short way round."""
        gaps = self.observation(order)[:, None] - expected
        if angular := angles(self.dynamics.signature.observed):
            gaps[angular] = wrap(gaps[angular])
        return gaps

    def observation_errors(self, place: int, order: Order, purpose: int) -> Floats:
        """A draw of additive noise for each particle, in the components that were observed."""
        states = self.store[place][: self.width]
        factor: Floats = self.functions.noise_factor("observation", states, order.data)[self.seen(order)]
        return factor @ random.normals(
            self.key(place, order.step, random.MOVE, purpose), factor.shape[1], states.shape[1]
        )

    def move(self, place: int, order: Order) -> Floats:
        """Move an island's particles without weighing them, and return a view of their states.

        An angle stays within half a turn of where it was, so that the particles' covariance means something.
        """
        states, key = self.store[place][: self.width], self.key(place, order.step, random.MOVE)
        moved = self.functions.sample(state_part(order.step), states, order.data, key)
        if order.step and (angular := angles(self.dynamics.signature.states)):
            moved[angular] = states[angular] + wrap(moved[angular] - states[angular])
        states[:] = moved
        return states
