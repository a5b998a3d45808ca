"""The Kalman filter (Kalman 1960), and its extension to a model that is linearised at every step.

There is one island, with one column. The arithmetic is in `kernels.kalman`.
"""

import functools
import math
from collections.abc import Sequence
from typing import Annotated

import numpy as np

from islandpf.arrays import Floats
from islandpf.filters import gaussian, requirements
from islandpf.filters.centre import Centre, not_finite_error
from islandpf.filters.collectors import VIEW_PAST, VIEW_PREDICTION
from islandpf.filters.fields import STATES, Fields, Number, Shape
from islandpf.filters.islands import Islands, handles
from islandpf.filters.library.divergence import watch_innovations
from islandpf.filters.linearisation import Linearised, Lineariser
from islandpf.filters.method import Method
from islandpf.filters.model_functions import state_part
from islandpf.filters.orders import Order, Parcels, Report, Rounds
from islandpf.filters.rounds import NO_STEP_DATA, Nothing, Round
from islandpf.filters.settings import Settings
from islandpf.kernels import kalman, random
from islandpf.models.functions import wrap
from islandpf.models.program import ModelProgram
from islandpf.models.signature import Signature, Variable, angles
from islandpf.models.structure import structure_of

_DRAWS = 1 << 16  # For the model's expectations, which have no closed form.
_MOST_SHRINKAGE = 1e-12
_TOO_VAGUE = (
    "a state's sd has shrunk over 10^12 times, so rounding may have spoilt the estimates; give the initial state a "
    "smaller variance"
)


class Belief(Fields):
    """What the island's one column holds."""

    mean: Annotated[Floats, Shape(STATES)]
    root: Annotated[Floats, Shape(STATES, STATES)]
    """Upper triangular, with root' root the covariance."""

    @property
    def sds(self) -> Floats:
        return np.asarray(np.hypot.reduce(self.root, axis=0, initial=0.0))


class Updated(Fields):
    log_likelihood: Number
    squared_innovation: Number
    """Whitened, and for each component that was observed. NaN if there was none."""
    means_and_sds: Annotated[Floats, Shape(STATES, 2)]


UPDATE = Round("update", Nothing, Updated)


class KalmanCentre(Centre):
    gaussian = True

    def __init__(self, signature: Signature, settings: Settings, exact: bool) -> None:
        super().__init__(signature, settings)
        self._exact = exact

    def step(self, index: int, step_data: Floats, estimate: Floats) -> Rounds:
        report = yield from self.ask(UPDATE, index, step_data)
        estimate[:] = *report.means_and_sds.flat, 0.0, report.log_likelihood.item(), 0.0
        if not np.isfinite(estimate).all():
            raise not_finite_error(report.log_likelihood.item())
        self.totals.loglik_se = 0.0
        if not self._exact:
            watch_innovations(self, report.squared_innovation.item(), self.sizes(step_data).seen)
        sds = report.means_and_sds[0, :, 1]
        if len(sds) > 1:  # A single state is only ever scaled, which loses nothing.
            largest = self.state.own["largest sds"] = np.maximum(self.state.own.get("largest sds", sds), sds)
            if ((sds < _MOST_SHRINKAGE * largest) & (sds > 0)).any():
                self.warn_once(_TOO_VAGUE)


class KalmanIslands(Islands):
    def make_programs(self) -> tuple[ModelProgram, ...]:
        return ()

    @classmethod
    def rows_carried(cls, signature: Signature, settings: Settings) -> int:
        return signature.state_width * (1 + signature.state_width)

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
    def _linearise(self) -> Lineariser:
        return Lineariser(self.functions)

    def _belief(self) -> Belief:
        return Belief.unpacked(self.store[0][:-1, 0].copy(), self.sizes(NO_STEP_DATA))

    def _predicted(self, order: Order) -> Belief:
        part, before = state_part(order.step), self._belief()
        belief = _through(before, self._linearise(part, before.mean, before.sds, order.data))
        if wrapped := structure_of(self.dynamics, part).wrapped:
            belief.mean[wrapped] = wrap(belief.mean[wrapped])
        return belief

    @handles(UPDATE)
    def update(self, order: Order, parcels: Parcels) -> Report:
        belief, log_likelihood, squares = self._predicted(order), 0.0, math.nan
        if (seen := ~np.isnan(self.observation(order))).any():
            expected, slopes, noise = self._linearise("observation", belief.mean, belief.sds, order.data)
            innovation = self.innovations(order, expected[:, None])[seen, 0]
            slopes, noise, size = slopes.compress(seen, 1), noise.compress(seen, 1), len(innovation) + self.width
            log_likelihood, squares = kalman.update(
                belief.mean, belief.root, slopes, noise, innovation, np.zeros((size, size)), np.empty(size)
            )
            if math.isnan(squares) and np.isfinite(belief.root).all():
                raise gaussian.singular(gaussian.OBSERVATION)
            squares /= len(innovation)
        self.store[0][:-1, 0] = belief.packed()
        return Report(Updated(log_likelihood, squares, np.column_stack([belief.mean, belief.sds])).packed()[None])

    @handles(VIEW_PAST)
    def view_past(self, order: Order, parcels: Parcels) -> Report:
        return _as_if_of_particles(self._belief(), self.dynamics.signature.states)

    @handles(VIEW_PREDICTION)
    def view_prediction(self, order: Order, parcels: Parcels) -> Report:
        belief = self._predicted(order)
        observation = _through(belief, self._linearise("observation", belief.mean, belief.sds, order.data))
        return _as_if_of_particles(observation, self.dynamics.signature.observed)

    def sample(self, place: int, step: int) -> tuple[Floats, int]:
        belief, count = self._belief(), max(_DRAWS // math.ceil(self.width / 16), 1024)
        draws = belief.root.T @ random.normals(self.key(place, step, random.MOVE), self.width, count // 2)
        cloud = np.vstack([belief.mean[:, None] + np.hstack([draws, -draws]), np.zeros(2 * draws.shape[1])])
        return cloud, cloud.shape[1]


def _through(belief: Belief, part: Linearised) -> Belief:
    """The Gaussian that a linear part makes of another."""
    width = len(part.value)
    after = Belief(part.value.copy(), np.zeros((width, width)))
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
    particles=0,
)
