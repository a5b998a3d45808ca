"""The Kalman filter (Kalman 1960), and its extension to a model that is linearised at every step.

There is one island, with one column.
"""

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
from islandpf.filters.method import Method
from islandpf.filters.model_functions import state_part
from islandpf.filters.orders import Order, Parcels, Report, Rounds
from islandpf.filters.rounds import NO_STEP_DATA, Nothing, Round
from islandpf.filters.settings import Settings
from islandpf.kernels import random
from islandpf.models.functions import wrap
from islandpf.models.program import ModelProgram
from islandpf.models.signature import Part, Signature, Variable, angles
from islandpf.models.structure import structure_of

_DRAWS = 1 << 16  # For the model's expectations, which have no closed form.


class Belief(Fields):
    """What the island's one column holds."""

    mean: Annotated[Floats, Shape(STATES)]
    cov: Annotated[Floats, Shape(STATES, STATES)]


class Updated(Fields):
    log_likelihood: Number
    means_and_sds: Annotated[Floats, Shape(STATES, 2)]


UPDATE = Round("update", Nothing, Updated)


class KalmanCentre(Centre):
    gaussian = True

    def step(self, index: int, step_data: Floats, estimate: Floats) -> Rounds:
        report = yield from self.ask(UPDATE, index, step_data)
        estimate[:] = *report.means_and_sds.flat, 0.0, report.log_likelihood.item(), 0.0
        if not np.isfinite(estimate).all():
            raise not_finite_error(report.log_likelihood.item())


class KalmanIslands(Islands):
    def make_programs(self) -> tuple[ModelProgram, ...]:
        return ()

    @classmethod
    def rows_carried(cls, signature: Signature, settings: Settings) -> int:
        return signature.state_width * (1 + signature.state_width)

    def _belief(self) -> tuple[Floats, Floats]:
        belief = Belief.unpacked(self.store[0][:-1, 0], self.sizes(NO_STEP_DATA))
        return belief.mean, belief.cov

    def _linearised(self, part: Part, mean: Floats, cov: Floats, step_data: Floats) -> tuple[Floats, Floats, Floats]:
        """A part's value at the mean, its slopes there, and the covariance of its noise."""
        structure, functions, point = structure_of(self.dynamics, part), self.functions, mean[:, None]
        if structure.linear:
            return (
                functions.noiseless(part, point, step_data)[:, 0],
                functions.slopes(part, step_data),
                functions.noise_cov(part, point, step_data),
            )
        # Central differences, over a step that is small beside the uncertainty and large beside the rounding.
        spans = 1e-4 * np.sqrt(abs(cov.diagonal())) + 1e-8 * abs(mean)
        spans = np.r_[np.where(spans > 0, spans, 1e-8), np.full(structure.normals, 1e-4)]
        steps = np.hstack([np.zeros((len(spans), 1)), np.diag(spans), -np.diag(spans)])
        values = functions.with_noise(part, point + steps[: self.width], steps[self.width :], step_data)
        changes = values[:, 1 : 1 + len(spans)] - values[:, 1 + len(spans) :]
        angular = angles(self.dynamics.signature.variables(part))
        changes[angular] = wrap(changes[angular])
        slopes, noise = np.hsplit(changes / (2 * spans), [self.width])
        return values[:, 0], slopes, noise @ noise.T

    def _predict(self, order: Order) -> tuple[Floats, Floats]:
        mean, cov = self._belief()
        mean, slopes, noise = self._linearised(state_part(order.step), mean, cov, order.data)
        return mean, slopes @ cov @ slopes.T + noise

    @handles(UPDATE)
    def update(self, order: Order, parcels: Parcels) -> Report:
        (mean, cov), log_likelihood = self._predict(order), 0.0
        if (seen := ~np.isnan(self.observation(order))).any():
            expected, slopes, noise = self._linearised("observation", mean, cov, order.data)
            innovation = self.innovations(order, expected[:, None])[seen, 0]
            slopes, noise = slopes[seen], gaussian.restricted(noise, seen)
            predicted = gaussian.Factor(slopes @ cov @ slopes.T + noise, gaussian.OBSERVATION)
            gain = gaussian.gain(cov @ slopes.T, predicted)
            kept = np.eye(self.width) - gain @ slopes
            # Joseph's form, in which rounding cannot make a variance negative.
            mean, cov = mean + gain @ innovation, kept @ cov @ kept.T + gain @ noise @ gain.T
            log_likelihood = float(predicted.log_density(innovation))
        self.store[0][:-1, 0] = Belief(mean, (cov + cov.T) / 2).packed()
        return Report(Updated(log_likelihood, np.column_stack([mean, np.sqrt(abs(cov.diagonal()))])).packed()[None])

    @handles(VIEW_PAST)
    def view_past(self, order: Order, parcels: Parcels) -> Report:
        return _as_if_of_particles(*self._belief(), self.dynamics.signature.states)

    @handles(VIEW_PREDICTION)
    def view_prediction(self, order: Order, parcels: Parcels) -> Report:
        mean, cov = self._predict(order)
        expected, slopes, noise = self._linearised("observation", mean, cov, order.data)
        return _as_if_of_particles(expected, slopes @ cov @ slopes.T + noise, self.dynamics.signature.observed)

    def sample(self, place: int, step: int) -> tuple[Floats, int]:
        mean, cov = self._belief()
        count = max(_DRAWS // math.ceil(self.width / 16), 1024)
        draws = gaussian.root(cov) @ random.normals(self.key(place, step, random.MOVE), self.width, count // 2)
        return np.vstack([mean[:, None] + np.hstack([draws, -draws]), np.zeros(2 * draws.shape[1])]), 2 * draws.shape[1]


def _as_if_of_particles(mean: Floats, cov: Floats, variables: Sequence[Variable]) -> Report:
    """The report that the collectors expect: one particle of weight 1, with the Gaussian's spread."""
    angular = angles(variables)
    length = np.exp(-cov.diagonal()[angular] / 2)
    means = np.r_[mean, length * np.sin(mean[angular]), length * np.cos(mean[angular])]
    spreads = np.r_[abs(cov.diagonal()), np.zeros(2 * len(angular))]
    return Report(np.r_[1.0, 0.0, 1.0, 1.0, np.column_stack([means, spreads]).ravel()][None])


KALMAN = Method(
    "exact for a linear Gaussian model; holds no particles",
    KalmanCentre,
    KalmanIslands,
    requirements=(
        requirements.modest_size,
        requirements.LINEAR_OBSERVATION,
        requirements.LINEAR_TRANSITION,
        requirements.LINEAR_START,
        requirements.no_angles,
    ),
    particles=0,
)
EXTENDED = Method(
    "the Kalman filter on the model linearised at each step; holds no particles",
    KalmanCentre,
    KalmanIslands,
    requirements=(
        requirements.modest_size,
        requirements.ADDITIVE_OBSERVATION,
        requirements.GAUSSIAN_NOISE,
        requirements.GAUSSIAN_START,
    ),
    unbiased=False,
    particles=0,
)
