"""The half of a method that holds particles."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeVar

import numpy as np

from islandpf.arrays import Floats
from islandpf.errors import ClusterError
from islandpf.filters import recipes
from islandpf.filters.crew import Crew
from islandpf.filters.orders import Order, Parcels, Report
from islandpf.filters.settings import Settings
from islandpf.filters.store import Store
from islandpf.kernels import random, selection, sweep, weights
from islandpf.models.diagnosis import diagnose
from islandpf.models.dynamics import Dynamics
from islandpf.models.program import Program, Workspace
from islandpf.models.signature import Signature

Verb = TypeVar("Verb", bound=Callable[[Any, Order, Parcels], Report])

_NO_PROGRAM = Workspace((), 0, 0, np.zeros(0))


def verb(method: Verb) -> Verb:
    """Mark a method as one that an order may name."""
    method.__dict__["is_verb"] = True
    return method


class Islands:
    """A stretch of a filter's islands. Their clouds are all the state that they have between steps."""

    cost: ClassVar[int] = 1
    """Of a step for one particle, beside the bootstrap filter's. It decides when threads pay."""

    def __init__(self, dynamics: Dynamics, settings: Settings, numbers: range, crew: Crew) -> None:
        self.dynamics, self.settings, self.numbers, self.crew = dynamics, settings, numbers, crew
        self.width = dynamics.signature.state_width
        self.carried = self.rows_carried(dynamics.signature, settings)
        self.store = Store(numbers, self.carried + 1, [settings.island_size(number) for number in numbers])
        share = settings.particles * len(numbers) // settings.islands
        self._effort = share * self.carried * self.cost * (1 if dynamics.compiled else 10)
        self._stashed: list[Floats] = []
        self._verbs: dict[str, Callable[[Order, Parcels], Report]] = {}
        self.learn(self)
        self._report_shape = len(numbers), weights.MOMENTS + 2 * self.width

    @classmethod
    def rows_carried(cls, signature: Signature, settings: Settings) -> int:
        """How many numbers a particle takes along. Its state comes first."""
        return signature.state_width

    @functools.cached_property
    def programs(self) -> tuple[Program, Program]:
        """What `advance` runs at the first row, and at the others."""
        return (
            Program(self.dynamics, recipes.start, 0, self.carried + 1),
            Program(self.dynamics, recipes.advance, self.carried, self.carried + 1),
        )

    @classmethod
    def lacks(cls, dynamics: Dynamics) -> str | None:
        """What the method needs and the model does not have."""
        return None

    def prepare(self) -> None:
        """Compile now, so that no step is timed with it."""
        for program in self.programs:
            program.workspace()
        self.sweep(Order("settle", 0, np.zeros(0)), np.zeros((len(self.store), selection.PLAN_COLUMNS)), None, only=0)

    def pack(self, order: Order) -> Parcels:
        """The parcel of each route that starts here. Unless a method says otherwise, the whole island."""
        sources = {route.source for route in order.routes if route.source in self.numbers}
        return {(source, 0): self.store[source - self.numbers.start] for source in sources}

    def obey(self, order: Order, parcels: Parcels) -> Report:
        """Carry out an order, whose `each` holds the rows of these islands alone."""
        if order.verb not in self._verbs:
            raise ClusterError(f"method {self.settings.method} has no order {order.verb!r}; match the releases")
        return self._verbs[order.verb](order, parcels)

    def learn(self, teacher: object) -> None:
        """Obey the verbs of another object too."""
        kind = type(teacher)
        self._verbs |= {name: getattr(teacher, name) for name in dir(kind) if hasattr(getattr(kind, name), "is_verb")}

    def close(self) -> None:
        """Let go of the particles now, without waiting for the collector of cycles."""
        vars(self).clear()

    def save(self) -> list[Floats]:
        return [self.store[place] for place in range(len(self.store))]

    def load(self, clouds: Sequence[Floats]) -> None:
        for place, cloud in zip(range(len(self.store)), clouds, strict=True):
            self.store[place] = cloud

    def unpack(self, order: Order, parcels: Parcels) -> tuple[Floats, int, int]:
        """Take in the particles of an exchange. Return the plans still to do, interactions and arrivals."""
        return order.each, 0, 0

    @verb
    def advance(self, order: Order, parcels: Parcels) -> Report:
        """Carry out what was decided about the last step, then move and weigh the particles."""
        plans, interactions, moved = self.unpack(order, parcels)
        return Report(self.sweep(order, plans, self.programs[order.step > 0]), interactions, moved)

    @verb
    def settle(self, order: Order, parcels: Parcels) -> Report:
        """Carry out what was decided about the last step, and no more."""
        plans, interactions, moved = self.unpack(order, parcels)
        return Report(self.sweep(order, plans, None), interactions, moved)

    @verb
    def stash(self, order: Order, parcels: Parcels) -> Report:
        """Keep a copy of the islands to come back to."""
        self._stashed = [cloud.copy() for cloud in self.save()]
        return self.nothing()

    @verb
    def unstash(self, order: Order, parcels: Parcels) -> Report:
        self.load(self._stashed)
        self._stashed = []
        return self.nothing()

    def nothing(self) -> Report:
        return Report(np.zeros((len(self.store), 0)))

    def sample(self, place: int, step: int) -> tuple[Floats, int]:
        """An island's weighted particles for probes to look at: a padded cloud, and its size."""
        return self.store.padded(place), int(self.store.sizes[place])

    def key(self, place: int, step: int, use: int, purpose: int = 0) -> int:
        """The key of the draws that a sweep with this purpose makes for MOVE or SELECT."""
        return random.stream_key(self.settings.seed, self.numbers[place], step, 2 * purpose + use)

    def sweep(
        self, order: Order, plans: Floats, program: Program | None, purpose: int = 0, only: int | None = None
    ) -> Floats:
        """Select by the plans, run the program if there is one, and return the islands' reports."""
        store, given, reports = self.store, order.given, np.empty(self._report_shape)
        if plans.shape != (len(store), selection.PLAN_COLUMNS):
            raise ClusterError("an order does not fit its islands; run the same release on every machine")

        def work(start: int, stop: int) -> None:
            space = program.workspace() if program else _NO_PROGRAM
            while True:
                start, need = sweep.sweep(
                    *(
                        store.table,
                        start,
                        stop,
                        plans,
                        reports,
                        self.settings.seed,
                        order.step,
                        purpose,
                        given,
                    ),
                    *(space.layout, space.work, space.shared, *self.crew.scratch(store.widest)),
                )
                if start == sweep.DONE:
                    return
                if need <= 0 and program:
                    space.raise_fault()
                    block = space.work[: program.inputs, : store.sizes[start] + need][:, : space.block]
                    raise diagnose(program, block, given, self.key(start, order.step, random.MOVE, purpose), -need)
                store.reserve(start, need)

        if only is None:
            self.crew.share(work, store.sizes, self._effort)
        else:
            work(only, only + 1)
        return reports

    def each(self, work: Callable[[int], Any]) -> Floats:
        """The rows that a function gives for the island at each place."""
        rows: list[Any] = [None] * len(self.store)

        def stretch(start: int, stop: int) -> None:
            rows[start:stop] = map(work, range(start, stop))

        self.crew.share(stretch, self.store.sizes, self._effort)
        return np.array(rows, dtype=float).reshape(len(rows), -1)
