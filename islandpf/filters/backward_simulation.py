"""Smoothing by backward simulation (Godsill, Doucet and West 2004), as `kernels.backward` does it.

The centre holds the paths, and the islands the particles of one stretch of rows. At each row, the islands list the
candidates that they hold, and the centre chooses. A transition without a density leaves only the parents, and then the
paths are those of the ancestors.
"""

import functools
from collections.abc import Callable
from typing import Annotated

import numpy as np

from islandpf.arrays import Floats
from islandpf.errors import ClusterError
from islandpf.filters.centre import Centre
from islandpf.filters.collectors import Collector, circular, with_sin_cos
from islandpf.filters.fields import ANY, STATES, Fields, Number, Shape
from islandpf.filters.islands import MISFIT, Islands, handles
from islandpf.filters.orders import Order, Parcels, Report, Rounds, View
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


class Size(Fields):
    size: Number


REMEMBER = Round("remember", Nothing, Size)
LIST_CANDIDATES = Round("list_candidates", Later, Ignored)
"""Its report is a listing, with a row for each candidate."""


class _Remember(Collector):
    views = (View(REMEMBER.name, 1),)

    def __init__(self, centre: Centre, note: Callable[[int, Floats], None]) -> None:
        super().__init__(centre)
        self._note = note

    def ask(self, index: int, step_data: Floats, estimate: Floats, out: Floats) -> Rounds:
        self._note(index, np.cumsum(self.centre.scales * self.centre.summaries[:, weights.MASS]))
        yield self.centre.order(REMEMBER, index, step_data, None)


class BackwardSimulation(Smoother):
    def __init__(self, centre: Centre, paths: Paths, step_table: Floats) -> None:
        super().__init__(centre, paths, step_table)
        count, width = paths.drawn, centre.signature.state_width
        self._data = np.full(step_table.shape[1] + (width + 1 + backward.CANDIDATES) * count, backward.NONE)
        self._later = Later.unpacked(self._data[step_table.shape[1] :], centre.sizes(NO_STEP_DATA))
        self._labels, self._even = np.zeros((2, count))
        self._points, self._places = np.zeros(backward.CANDIDATES * count), np.zeros(backward.CANDIDATES * count, int)

    def go_back_over(self, stretch: range, replay: Replay, out: Floats) -> Rounds:
        centre, later, count, running_sums = self.centre, self._later, self.paths.drawn, dict[int, Floats]()
        variables, width = centre.signature.states, centre.signature.state_width
        yield centre.order(REMEMBER, stretch.start - 1, self.step_table[0], None)  # For the labels alone.
        yield from replay(lambda centre: [_Remember(centre, running_sums.__setitem__)])
        summaries = np.empty((len(stretch), weights.MOMENTS + 2 * (width + 2 * len(angles(variables)))))
        for index in reversed(stretch):
            key = functools.partial(random.stream_key, centre.settings.seed, random.CENTRE, index)
            room = self._points[:count], self._places[:count]
            backward.allot(running_sums[index], later.parents, key(2 * _PURPOSE), later.sources, *room)
            self._data[: self.step_table.shape[1]] = self.step_table[min(index + 1, len(self.step_table) - 1)]
            listing = yield Order(LIST_CANDIDATES.name, index, self._data.copy(), listing=True)
            chosen = later.states, self._labels, later.parents
            if listing.shape[1] != backward.STATE + width or not backward.choose(
                listing, key(2 * _PURPOSE + 1), *chosen, self._places, self._points
            ):
                raise ClusterError(MISFIT)
            rows = later.states if summaries.shape[1] == weights.MOMENTS + 2 * width else self._on_the_circle()
            summaries[index - stretch.start] = weights.report(rows, self._even, self._points[:count])
            out[index - stretch.start, 2 * width + 1 :] = later.states[:, : self.paths.kept].T.ravel()
        moments = summaries[:, weights.MOMENTS :]
        moments[:, 1::2] = np.sqrt(moments[:, 1::2] / max(count - 1, 1))
        out[:, : 2 * width] = [circular(row, variables) for row in moments] if angles(variables) else moments
        out[:, 2 * width] = 1 / np.square(np.unique(self._labels, return_counts=True)[1] / count).sum()

    def _on_the_circle(self) -> Floats:
        return np.vstack(with_sin_cos(self._later.states, self.centre.signature.states))


class IslandHistory:
    """The islands' half."""

    def __init__(self, islands: Islands) -> None:
        self._islands, self._stretch = islands, islands.settings.stretch
        self._kept = [[(np.zeros((islands.width + 2, 0)), 0)] * self._stretch for _ in islands.numbers]
        """For each island and each row of the stretch, what `backward.remember` keeps, and for how many particles."""

    @handles(REMEMBER)
    def remember(self, order: Order, parcels: Parcels) -> Report:
        islands, store, row = self._islands, self._islands.store, order.step % self._stretch

        def remember(start: int, stop: int) -> None:
            for place in range(start, stop):
                cloud, kept = store.padded(place), self._kept[place][row][0]
                kept = kept if kept.shape[1] >= cloud.shape[1] else np.empty((len(kept), cloud.shape[1]))
                backward.remember(cloud, store.weights(place), islands.numbers[place], islands.settings.islands, kept)
                self._kept[place][row] = kept, int(store.sizes[place])

        islands.share(remember, 0.2)
        return Report(store.sizes[:, None].astype(float))

    @handles(LIST_CANDIDATES)
    def list_candidates(self, order: Order, parcels: Parcels) -> Report:
        islands, later = self._islands, self._islands.sent(LIST_CANDIDATES, order)
        last = later.parents.item(0) == backward.NONE
        weighed = structure_of(islands.dynamics, "transition").density and not last
        sources = later.sources[: backward.CANDIDATES if weighed else 1 + last]

        def listed(place: int) -> Floats:
            (kept, size), number = self._kept[place][order.step % self._stretch], islands.numbers[place]
            count, key = np.count_nonzero(sources == number), islands.key(place, order.step, random.SELECT, _PURPOSE)
            listing, room = np.empty((count, backward.STATE + islands.width)), (np.empty(count), np.empty(count, int))
            among = number, islands.settings.islands, sources, later.parents
            if backward.list_candidates(kept, size, *among, key, listing, *room) < 0:
                raise ClusterError(MISFIT)
            if weighed and count:
                backward.pair_up(listing, later.states, pairs := np.empty((2 * islands.width, count)))
                listing[:, backward.LOG_DENSITY] = islands.functions.log_transition(pairs, order.data)
            return listing

        listings = islands.for_each(listed)
        return Report(np.concatenate(listings) if len(listings) > 1 else listings[0])
