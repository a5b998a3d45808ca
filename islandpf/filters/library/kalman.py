"""The Kalman filter (Kalman 1960), and its extension to a model that is linearised at every step.

There is one island, with one column: the belief and, with a lag, the links back to so many rows, the oldest first. The
arithmetic is in `kernels.kalman`, `kernels.kalman_rows` and `kernels.kalman_smoother`.
"""

import functools
import math
from collections.abc import Sequence
from typing import Annotated

import numpy as np

from islandpf.arrays import Floats, Ints
from islandpf.errors import ClusterError
from islandpf.filters import gaussian, requirements
from islandpf.filters.centre import Centre, not_finite_error
from islandpf.filters.collectors import VIEW_PAST, VIEW_PREDICTION
from islandpf.filters.covariance import VIEW_COVARIANCE, Scatter
from islandpf.filters.fields import ANY, STATES, STEP, Fields, Number, Shape
from islandpf.filters.islands import MISFIT, Islands, handles
from islandpf.filters.library import divergence
from islandpf.filters.linearisation import Linearised, Lineariser
from islandpf.filters.method import Method
from islandpf.filters.model_functions import state_part
from islandpf.filters.orders import Order, Parcels, Report, Rounds, View
from islandpf.filters.rounds import NO_STEP_DATA, Ignored, Nothing, Round
from islandpf.filters.settings import Settings
from islandpf.filters.smoother import Replay, Smoother
from islandpf.kernels import kalman, kalman_rows, kalman_smoother, random, weights
from islandpf.models.functions import wrap
from islandpf.models.program import ModelProgram
from islandpf.models.signature import Part, Signature, Variable, angles
from islandpf.models.structure import structure_of

_DRAWS = 1 << 16  # For the model's expectations, which have no closed form.
_TOO_VAGUE = (
    "a state's sd has shrunk over 10^12 times, so rounding may have spoilt the estimates; give the initial state a "
    "smaller variance"
)
_WARNINGS = {kalman_rows.LOST: divergence.LOST, kalman_rows.TOO_VAGUE: _TOO_VAGUE}


class Belief(Fields):
    """What the island's one column holds."""

    mean: Annotated[Floats, Shape(STATES)]
    root: Annotated[Floats, Shape(STATES, STATES)]
    """Upper triangular, with root' root the covariance."""

    @property
    def sds(self) -> Floats:
        return np.asarray(np.hypot.reduce(self.root, axis=0, initial=0.0))


class Updated(Fields):
    report: Annotated[Floats, Shape(ANY)]
    """As `kernels.kalman_rows` lays it out."""


class Stretch(Fields):
    paths: Number
    last: Number
    """Whether it ends the series. Any other comes after the one that follows it."""
    step_table: Annotated[Floats, Shape(ANY, STEP)]


UPDATE = Round("update", Nothing, Updated)
SMOOTH = Round("smooth", Stretch, Ignored, has_step_data=False)
"""Its report is a listing of the smoother's rows."""


class RauchTungStriebel(Smoother):
    def go_back_over(self, stretch: range, replay: Replay, out: Floats) -> Rounds:
        step_table, step, start = self.step_table[stretch], stretch.start + self.lead, self.centre.settings.start_time
        if start is not None and not stretch.start:
            step_table, step = np.vstack([self.centre.signature.at_start(start, step_table[0]), step_table]), 0
        sent = Stretch(self.paths.kept, stretch.stop == len(self.step_table), step_table)
        out[:] = (yield Order(SMOOTH.name, step, sent.packed(), listing=True))[-len(out) :]


class KalmanCentre(Centre):
    gaussian = True

    def __init__(self, signature: Signature, settings: Settings, exact: bool) -> None:
        super().__init__(signature, settings)
        self.view = View(UPDATE.name, kalman_rows.MOMENTS + 2 * signature.state_width)
        self._exact, self._finite, self._causes, self._warned = exact, True, 0, 0

    @functools.cached_property
    def _watched(self) -> tuple[Floats, Floats]:
        largest = self.kept("largest sds", np.zeros(self.signature.state_width))
        return np.zeros(0) if self._exact else divergence.running_mean(self), largest

    def step(self, index: int, step_data: Floats, estimate: Floats) -> Rounds:
        self.skim((yield self.order(UPDATE, index, step_data, None)), 0, estimate[None])
        self.review(index, estimate)

    def skim(self, reports: Floats, first: int, estimates: Floats) -> int:
        count, self._finite, self._causes = kalman_rows.skim(reports[0], first, estimates, *self._watched, self._warned)
        return count

    def review(self, index: int, estimate: Floats) -> None:
        if not self._finite:
            raise not_finite_error(estimate.item(weights.LOG_LIKELIHOOD))
        self.totals.loglik_se = 0.0
        self._warned |= self._causes
        for cause, text in _WARNINGS.items():
            if self._causes & cause:
                self.warn_once(text)


class KalmanIslands(Islands):
    _smoothed: tuple[Belief, Floats]
    """While a series is being smoothed: the belief and the paths at the row before the stretch that was done last."""

    def make_programs(self) -> tuple[ModelProgram, ...]:
        return ()

    @classmethod
    def rows_carried(cls, signature: Signature, settings: Settings) -> int:
        width = signature.state_width
        return width * (1 + width) + settings.lag * math.prod(kalman_smoother.link_shape(width))

    @classmethod
    def upgraded(cls, cloud: Floats, signature: Signature, version: int) -> Floats:
        """Checkpoints of version 1 hold the covariance itself."""
        if version > 1:
            return cloud
        width = signature.state_width
        cov = cloud[width:-1].reshape(width, width)
        sds = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), 1.0))
        root = np.linalg.qr(gaussian.root(cov / np.outer(sds, sds)).T).R * sds
        return np.append(Belief(cloud[:width, 0], root).packed(), 0.0)[:, None]

    @functools.cached_property
    def _linearisers(self) -> dict[Part, Lineariser]:
        return {part: Lineariser(self.functions, part) for part in ("initial", "transition", "observation")}

    @functools.cached_property
    def _room(self) -> Floats:
        normals = structure_of(self.dynamics, "observation").normals
        return np.zeros(kalman_rows.room_for(self.width, self.dynamics.signature.observed_width, normals))

    def _belief(self) -> Belief:
        return Belief.unpacked(self.store[0][: self.width * (1 + self.width), 0].copy(), self.sizes(NO_STEP_DATA))

    @property
    def _recent_links(self) -> Floats:
        """A view."""
        return self.store[0][self.width * (1 + self.width) : self.carried, 0].reshape(-1, *self._no_links.shape[1:])

    @functools.cached_property
    def _no_links(self) -> Floats:
        return np.zeros((0, *kalman_smoother.link_shape(self.width)))

    @functools.cached_property
    def _room_for_links(self) -> Floats:
        return np.zeros((4 * self.width + 2) * self.width * bool(self.settings.lag or self.settings.history))

    def _predicted(self, order: Order) -> Belief:
        linearise, before = self._linearisers[state_part(order.step)], self._belief()
        belief = _through(before, linearise(before.mean, before.sds, order.data))
        belief.mean[linearise.wrapped] = wrap(belief.mean[linearise.wrapped])
        return belief

    @functools.cached_property
    def has_compiled_rows(self) -> bool:
        return all(lineariser.compiled for lineariser in self._linearisers.values())

    def _filter(self, step: int, step_table: Floats, reports: Floats, links: Floats) -> int:
        parts = self._linearisers
        if reports.shape != (1, len(step_table) * (kalman_rows.MOMENTS + 2 * self.width)):
            raise ClusterError(MISFIT)
        transition, observation = parts[state_part(step)].for_kernel(), parts["observation"].for_kernel()
        return kalman_rows.filter_rows(
            self.store.padded(0),
            step_table,
            transition,
            observation,
            reports[0],
            self._room,
            links,
            self._room_for_links,
        )

    def run_through(
        self, step: int, step_table: Floats, plans: Floats, rule: tuple[float, int], reports: Floats
    ) -> None:
        self._filter(step, step_table, reports, self._no_links)

    @handles(UPDATE)
    def update(self, order: Order, parcels: Parcels) -> Report:
        reports = np.empty((1, kalman_rows.MOMENTS + 2 * self.width))
        links = np.empty((1, *self._no_links.shape[1:])) if self.settings.lag else self._no_links
        if not self._filter(order.step, order.data[None], reports, links):
            belief = self._predicted(order)  # This or the next raises the error, if the fault is the model's.
            self._linearisers["observation"](belief.mean, belief.sds, order.data)
            raise gaussian.singular(gaussian.OBSERVATION) if np.isfinite(belief.root).all() else not_finite_error(0)
        if self.settings.lag:  # Before the first row, the state is taken to have been the same.
            recent = self._recent_links
            recent[:] = np.concatenate([recent[1:], links]) if order.step else kalman_smoother.identity_link(self.width)
        return Report(reports)

    def _taken_back(self, belief: Belief, links: Floats) -> tuple[Belief, Floats]:
        """Over these links; and its means and sds before each."""
        rows, moments = np.vstack([belief.mean, belief.root]), np.empty((len(links), 2 * self.width))
        kalman_smoother.go_back(links, self._angular, rows, moments, np.empty((self.width + 2, self.width)))
        return Belief(rows[0], rows[1:]), moments

    @functools.cached_property
    def _angular(self) -> Ints:
        return np.array(angles(self.dynamics.signature.states), np.int64)

    @handles(SMOOTH)
    def smooth(self, order: Order, parcels: Parcels) -> Report:
        sent, width = self.sent(SMOOTH, order), self.width
        step_table, count = sent.step_table, int(sent.paths)
        links = np.empty((len(step_table), *self._no_links.shape[1:]))
        for rows in (slice(0, 1), slice(1, None)):  # The first may be that of the initial state.
            reports = np.empty((1, len(step_table[rows]) * (kalman_rows.MOMENTS + 2 * width)))
            if self._filter(order.step + rows.start, step_table[rows], reports, links[rows]) < len(links[rows]):
                raise ClusterError(MISFIT)

        def normals(step: int) -> Floats:
            return np.ascontiguousarray(random.normals(self.key(0, step, random.SELECT), width, count))

        if sent.last:
            belief = self._belief()
            self._smoothed = belief, belief.mean + normals(order.step + len(links)).T @ belief.root
        (belief, moments), paths = self._taken_back(self._smoothed[0], links), self._smoothed[1]
        self._smoothed, states = (belief, paths), np.empty((len(links), count, width))
        for row in reversed(range(len(links) * bool(count))):
            states[row] = paths
            kalman_smoother.draw_back(links[row], self._angular, paths, normals(order.step + row), np.empty(width))
        for values in (moments[:, ::2], states):
            values[..., self._angular] = wrap(values[..., self._angular])
        return Report(np.hstack([moments, np.full((len(links), 1), math.inf), states.reshape(len(links), -1)]))

    @handles(VIEW_PAST)
    def view_past(self, order: Order, parcels: Parcels) -> Report:
        belief, back = self._belief(), int(self.sent(VIEW_PAST, order).rows_back)
        if back:
            belief = self._taken_back(belief, self._recent_links[-back:].copy())[0]
        return _as_if_of_particles(belief, self.dynamics.signature.states)

    @handles(VIEW_COVARIANCE)
    def view_covariance(self, order: Order, parcels: Parcels) -> Report:
        belief = self._belief()
        return Report(Scatter(_as_if_of_particles(belief, ()).rows, belief.root.T @ belief.root).packed()[None])

    @handles(VIEW_PREDICTION)
    def view_prediction(self, order: Order, parcels: Parcels) -> Report:
        belief = self._predicted(order)
        observation = _through(belief, self._linearisers["observation"](belief.mean, belief.sds, order.data))
        return _as_if_of_particles(observation, self.dynamics.signature.observed)

    def sample(self, place: int, step: int) -> tuple[Floats, int]:
        belief, count = self._belief(), max(_DRAWS // math.ceil(self.width / 16), 1024)
        draws = belief.root.T @ random.normals(self.key(place, step, random.MOVE), self.width, count // 2)
        cloud = np.vstack([belief.mean[:, None] + np.hstack([draws, -draws]), np.zeros(2 * draws.shape[1])])
        return cloud, cloud.shape[1]


def _through(belief: Belief, part: Linearised) -> Belief:
    """The Gaussian that a linear part makes of another."""
    width = len(part.value)
    after = Belief(part.value.copy(), np.empty((width, width)))
    slopes, noise = np.ascontiguousarray(part.slopes), np.ascontiguousarray(part.noise)
    kalman.predict(belief.root, slopes, noise, after.root, np.empty(width))
    return after


def _as_if_of_particles(belief: Belief, variables: Sequence[Variable]) -> Report:
    """The summary that the collectors expect: one particle of weight 1, with the Gaussian's spread."""
    mean, variances, angular = belief.mean, belief.sds**2, angles(variables)
    length = np.exp(-variances[angular] / 2)
    means = np.r_[mean, length * np.sin(mean[angular]), length * np.cos(mean[angular])]
    spreads = np.r_[variances, np.zeros(2 * len(angular))]
    return Report(np.r_[1.0, 0.0, 1.0, 1.0, np.column_stack([means, spreads]).ravel()][None])


KALMAN = Method(
    "exact for a linear Gaussian model; holds no particles",
    functools.partial(KalmanCentre, exact=True),
    KalmanIslands,
    requirements=(
        *(requirements.modest_size, requirements.LINEAR_OBSERVATION, requirements.LINEAR_TRANSITION),
        *(requirements.LINEAR_START, requirements.no_angles),
    ),
    continuous=True,
    lags=True,
    smoother=RauchTungStriebel,
    particles=0,
)
EXTENDED = Method(
    "the Kalman filter on the model linearised at each step; holds no particles",
    functools.partial(KalmanCentre, exact=False),
    KalmanIslands,
    requirements=(
        *(requirements.modest_size, requirements.ADDITIVE_OBSERVATION),
        *(requirements.GAUSSIAN_NOISE, requirements.GAUSSIAN_START),
    ),
    unbiased=False,
    continuous=True,
    lags=True,
    smoother=RauchTungStriebel,
    particles=0,
)
