"""Smoothing by backward simulation (Godsill, Doucet and West 2004), as `kernels.backward` does it.

The centre holds the paths, and the islands the particles of one stretch of rows. At each row, the islands list the
candidates that they hold, and the centre chooses. A transition without a density leaves only the parents, and then the
paths are those of the ancestors.
"""

from collections.abc import Callable
from typing import Annotated, NamedTuple

import numpy as np

from islandpf.arrays import Floats
from islandpf.errors import ClusterError
from islandpf.filters.centre import Centre
from islandpf.filters.collectors import Collector, circular, with_sin_cos
from islandpf.filters.fields import ANY, STATES, Fields, Shape
from islandpf.filters.islands import MISFIT, Islands, handles
from islandpf.filters.orders import NOTHING, Order, Parcels, Report, Rounds, View
from islandpf.filters.rounds import NO_STEP_DATA, Ignored, Nothing, Round
from islandpf.filters.smoother import Paths, Replay, Smoother
from islandpf.kernels import backward, random, weights
from islandpf.models.signature import angles
from islandpf.models.structure import structure_of

_PURPOSE = 1 << 21  # Clear of the methods' own draws, and of the collectors'.


class Later(Fields):
    """The paths at the next row, whose data the round has."""

    states: Annotated[Floats, Shape(STATES, ANY)]
    parents: Annotated[Floats, Shape(ANY)]
    sources: Annotated[Floats, Shape(backward.CANDIDATES, ANY)]
    """The island of each candidate."""


REMEMBER = Round("remember", Nothing, Ignored)
LIST_CANDIDATES = Round("list_candidates", Later, Ignored)
"""Its report is a listing, with a row for each candidate."""


class _Remember(Collector):
    views = (View(REMEMBER.name, 1),)

    def __init__(self, centre: Centre, note: Callable[[int, Floats], None]) -> None:
        super().__init__(centre)
        self._note = note

    def ask(self, index: int, step_data: Floats, estimate: Floats, out: Floats) -> Rounds:
        self._note(index, self.centre.scales * self.centre.summaries[:, weights.MASS])
        yield self.centre.order(REMEMBER, index, step_data, None)


class BackwardSimulation(Smoother):
    def __init__(self, centre: Centre, paths: Paths, step_table: Floats) -> None:
        super().__init__(centre, paths, step_table)
        count, width = paths.drawn, centre.signature.state_width
        self._data = np.full(step_table.shape[1] + (width + 1 + backward.CANDIDATES) * count, backward.NONE)
        self._later = Later.unpacked(self._data[step_table.shape[1] :], centre.sizes(NO_STEP_DATA))
        self._labels, self._even = np.zeros((2, count))
        self._points, self._places = np.zeros(backward.CANDIDATES * count), np.zeros(backward.CANDIDATES * count, int)
        self._room = self._points[:count], self._places[:count], np.zeros(backward.room_for(centre.settings.islands))

    def go_back_over(self, stretch: range, replay: Replay, out: Floats) -> Rounds:
        centre, later, count, shares = self.centre, self._later, self.paths.drawn, dict[int, Floats]()
        variables, width = centre.signature.states, centre.signature.state_width
        yield centre.order(REMEMBER, stretch.start + self.lead - 1, self.step_table[0], None)  # For the labels alone.
        yield from replay(lambda centre: [_Remember(centre, shares.__setitem__)])
        summaries = np.empty((len(stretch), weights.MOMENTS + 2 * (width + 2 * len(angles(variables)))))
        running_sums = np.cumsum([shares[row + self.lead] for row in stretch], axis=1)
        for row in reversed(stretch):
            index, place = row + self.lead, row - stretch.start
            key = random.stream_key(centre.settings.seed, random.CENTRE, index, 2 * _PURPOSE)
            backward.allot(running_sums[place], later.parents, key, later.sources, *self._room)
            self._data[: self.step_table.shape[1]] = self.step_table[min(row + 1, len(self.step_table) - 1)]
            listing = yield Order(LIST_CANDIDATES.name, index, self._data.copy(), listing=True)
            chosen = later.states, self._labels, later.parents
            if listing.shape[1] != backward.STATE + width or not backward.choose(
                listing, key, *chosen, self._places, self._points
            ):
                raise ClusterError(MISFIT)
            rows = later.states if summaries.shape[1] == weights.MOMENTS + 2 * width else self._on_the_circle()
            summaries[place] = weights.report(rows, self._even, self._points[:count])
            out[place, 2 * width + 1 :] = later.states[:, : self.paths.kept].T.ravel()
        moments = summaries[:, weights.MOMENTS :]
        moments[:, 1::2] = np.sqrt(moments[:, 1::2] / max(count - 1, 1))
        out[:, : 2 * width] = [circular(own, variables) for own in moments] if angles(variables) else moments
        out[:, 2 * width] = 1 / np.square(np.unique(self._labels, return_counts=True)[1] / count).sum()

    def _on_the_circle(self) -> Floats:
        return np.vstack(with_sin_cos(self._later.states, self.centre.signature.states))


class _Kept(NamedTuple):
    """As `backward.remember` leaves it."""

    rows: Floats
    tree: Floats
    size: int


class IslandHistory:
    """The islands' half."""

    def __init__(self, islands: Islands) -> None:
        self._islands, self._stretch = islands, islands.settings.stretch
        self._kept = [[_Kept(NOTHING, NOTHING, 0)] * self._stretch for _ in islands.numbers]
        """For each island, and each row of the stretch."""
        self._sizes, self._has_density = (
            islands.sizes(NO_STEP_DATA),
            structure_of(islands.dynamics, "transition").density,
        )

    @handles(REMEMBER)
    def remember(self, order: Order, parcels: Parcels) -> Report:
        islands, store, row = self._islands, self._islands.store, order.step % self._stretch

        def remember(start: int, stop: int) -> None:
            for place in range(start, stop):
                cloud, (rows, tree, _), linear = store.padded(place), self._kept[place][row], store.weights(place)
                if rows.shape[1] < (room := cloud.shape[1]):
                    rows, tree = np.empty((islands.width + 2, room)), np.empty(backward.room_for(room))
                backward.remember(cloud, linear, islands.numbers[place], islands.settings.islands, rows, tree)
                self._kept[place][row] = _Kept(rows, tree, len(linear))

        islands.share(remember, 0.2)
        return Report(islands.no_plans[:, :1])

    @handles(LIST_CANDIDATES)
    def list_candidates(self, order: Order, parcels: Parcels) -> Report:
        islands, width = self._islands, self._islands.width
        later = Later.unpacked(order.data[self._sizes.step :], self._sizes)
        last = later.parents.item(0) == backward.NONE
        weighed = self._has_density and not last
        sources = later.sources[: backward.CANDIDATES if weighed else 1 + last]
        most = sources.size + 1

        def listed(place: int) -> Floats:
            kept, key = (
                self._kept[place][order.step % self._stretch],
                islands.key(place, order.step, random.SELECT, _PURPOSE),
            )
            listing, pairs = np.empty((most, backward.STATE + width)), np.empty((2 * width, most))
            count = backward.list_candidates(
                *kept, islands.numbers[place], islands.settings.islands, sources, later.parents, later.states, key,
                listing, pairs, np.empty((3, most), np.int64),
            )  # fmt: skip
            if count < 0:
                raise ClusterError(MISFIT)
            if weighed and count:
                listing[:count, backward.LOG_DENSITY] = islands.functions.log_transition(pairs, count, order.data)
            return listing[:count]

        listings = islands.for_each(listed)
        return Report(np.concatenate(listings) if len(listings) > 1 else listings[0])
