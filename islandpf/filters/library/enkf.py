"""The ensemble Kalman filter, with perturbed observations (Burgers, van Leeuwen and Evensen 1998) or with a
deterministic square root (Whitaker and Hamill 2002).

Islands send the moments of their members and get back the gain of the whole ensemble. In both variants a
member becomes r (x + K (d + e)) + c, where r is the inflation, d its innovation, and e its perturbation
if it has one.

With fewer members than observations, or too many components for a covariance, the islands instead send each other their
members, and the same update is made in the space that those span (Bishop, Etherton and Majumdar 2001).

Moments mean nothing for angles that lie on different turns of the circle. So a model with angles takes a round more, to
find their circular means, and every member is then put within half a turn of those.
"""

import functools
import math
from typing import Annotated

import msgspec
import numpy as np

from islandpf.arrays import Floats
from islandpf.errors import InputError
from islandpf.filters import gaussian, requirements
from islandpf.filters.centre import Centre, not_finite_error
from islandpf.filters.fields import ANY, SEEN, STATES, Fields, Number, Shape
from islandpf.filters.islands import handles
from islandpf.filters.library.divergence import watch_innovations
from islandpf.filters.library.ensemble_space import (
    LOG_ROOT_TAU,
    MAX_MEMBERS,
    NOISE,
    GatheringIslands,
    Members,
    all_to_all,
)
from islandpf.filters.library.forecast_moments import Forecast, ForecastMoments, forecast_moments
from islandpf.filters.method import Method, Options
from islandpf.filters.orders import Order, Parcels, Report, Rounds
from islandpf.filters.rounds import Nothing, Round, Summary
from islandpf.filters.settings import Settings
from islandpf.kernels import random
from islandpf.models.functions import wrap
from islandpf.models.signature import Signature, angles
from islandpf.models.structure import structure_of

MAX_ROTATED = 1024


class Inflation(Options, frozen=True):
    inflation: Annotated[float, msgspec.Meta(gt=0, le=100)] = 1.0
    """Multiplies each member's distance from the mean, after the analysis."""


class Rotation(Inflation, frozen=True):
    rotate: bool = False
    """Mix each island's members by a random rotation that keeps their mean and covariance."""


class Resultants(Fields):
    sums: Annotated[Floats, Shape(2, ANY)]
    """Of the sines and of the cosines of each angle: the state's, then those of the expected observation."""


class Directions(Fields):
    circular_means: Annotated[Floats, Shape(ANY)]
    """Of those angles, if there are any."""


class PerturbedMoments(ForecastMoments):
    perturbation_sum: Annotated[Floats, Shape(SEEN)]


class Update(Fields):
    """K and c above."""

    gain: Annotated[Floats, Shape(STATES, SEEN)]
    shift: Annotated[Floats, Shape(STATES)]


class Transformed(Summary):
    log_likelihood: Number
    mean_square: Number
    """Of the whitened innovation."""


TRANSFORM = Round("transform", Nothing, Transformed)
"""The whole of a step in the ensemble's space."""

# Any other step is one of the two forecasts and then the analysis, after LOCATE if the model has angles.
LOCATE = Round("locate", Nothing, Resultants)
FORECAST = Round("forecast", Directions, ForecastMoments)
PERTURBED_FORECAST = Round(FORECAST.name, Directions, PerturbedMoments)
ANALYSE = Round("analyse", Update, Summary)


class EnsembleCentre(Centre):
    def __init__(self, signature: Signature, settings: Settings, perturbed: bool) -> None:
        super().__init__(signature, settings)
        self._perturbed, self._has_angles = perturbed, bool(angles(signature.states + signature.observed))
        if settings.particles < 2:
            raise InputError("an ensemble needs at least 2 members; raise --particles")
        if settings.options.get("rotate") and settings.island_size(0) > MAX_ROTATED:
            raise InputError(f"rotate takes islands of up to {MAX_ROTATED:,} members; use more islands")
        large = max(signature.state_width, signature.observed_width) > requirements.MAX_COVARIANCE
        if large and settings.particles > MAX_MEMBERS:
            raise InputError(
                f"with over {requirements.MAX_COVARIANCE:,} components an ensemble has up to {MAX_MEMBERS:,} members; "
                "lower --particles, and consider --method letkf"
            )
        self._all_to_all = all_to_all(settings) if large or settings.particles < signature.observed_width else None

    def step(self, index: int, step_data: Floats, estimate: Floats) -> Rounds:
        return (self._by_transform if self._all_to_all else self._by_gain)(index, step_data, estimate)

    def _by_transform(self, index: int, step_data: Floats, estimate: Floats) -> Rounds:
        reports = yield from self.ask(TRANSFORM, index, step_data, decision=self._all_to_all)
        watch_innovations(self, reports.mean_square.item(0), self.sizes(step_data).seen)
        self.pool(reports.summary, estimate, reports.log_likelihood.item(0))

    def _by_gain(self, index: int, step_data: Floats, estimate: Floats) -> Rounds:
        directions = None
        if self._has_angles:
            directions = Directions(np.arctan2(*(yield from self.ask(LOCATE, index, step_data)).sums.sum(axis=0)))
        reports = yield from self.ask(PERTURBED_FORECAST if self._perturbed else FORECAST, index, step_data, directions)
        forecast = Forecast.of(reports)
        forecast.watch(self)
        gain = forecast.gain()
        mean = forecast.mean + gain @ forecast.innovation
        if isinstance(reports, PerturbedMoments):
            # The perturbations are centred over the whole ensemble, so that they leave its mean alone.
            drift = reports.perturbation_sum.sum(axis=0) / self.settings.particles
            shift = -gain @ drift
        else:
            gain = _reduced_gain(forecast)
            shift = mean - forecast.mean - gain @ forecast.innovation
        shift = mean + _inflation(self.settings, gain) * (shift - mean)
        analysis = yield from self.ask(ANALYSE, index, step_data, Update(gain, shift))
        self.pool(analysis.summary, estimate, forecast.log_likelihood())


def _inflation(settings: Settings, gain: Floats) -> float:
    """It makes up for what an analysis takes away in error, so a row with nothing observed gets none."""
    return float(settings.options["inflation"]) if gain.size else 1.0


def _reduced_gain(forecast: Forecast) -> Floats:
    """The gain for the members' deviations that gives them the Kalman covariance: the symmetric square root."""
    noise = gaussian.Factor(forecast.noise, NOISE)
    whitener = noise.whitened(np.eye(len(forecast.noise)))
    values, vectors = np.linalg.eigh(whitener @ forecast.spread @ whitener.T)
    roots, turned = np.sqrt(1 + np.maximum(values, 0)), vectors.T @ whitener
    return np.asarray(forecast.cross @ (turned.T / (roots * (roots + 1))) @ turned)


class EnsembleIslands(GatheringIslands):
    @functools.cached_property
    def _angles(self) -> tuple[list[int], list[int]]:
        return angles(self.dynamics.signature.states), angles(self.dynamics.signature.observed)

    @handles(LOCATE)
    def locate(self, order: Order, parcels: Parcels) -> Report:
        def report(place: int) -> Resultants:
            states, (own, observed) = self.move(place, order), self._angles
            expected = self.held[place] = self.functions.noiseless("observation", states, order.data)
            both = np.vstack([states[own], expected[observed]])
            return Resultants(np.array([np.sin(both).sum(axis=1), np.cos(both).sum(axis=1)]))

        return self.counted(order, self.per_island(report))

    @handles(FORECAST)
    def forecast(self, order: Order, parcels: Parcels) -> Report:
        return self.counted(order, self.per_island(functools.partial(self._forecast, order)))

    def _forecast(self, order: Order, place: int) -> ForecastMoments:
        """With angles, LOCATE has moved the members, and holds the observations that they expect."""
        innovations = None
        if any(self._angles):
            states, expected, (own, observed) = self.store[place][:-1], self.held.pop(place), self._angles
            state_means, expected_means = np.split(self.sent(FORECAST, order).circular_means[:, None], [len(own)])
            states[own] = state_means + wrap(states[own] - state_means)
            innovations = self.innovations(order, expected)
            to_the_mean = wrap(self.observation(order)[observed, None] - expected_means)
            innovations[observed] = to_the_mean - wrap(expected[observed] - expected_means)
        else:
            states = self.move(place, order)
        moments, self.held[place] = forecast_moments(self, order, states, self.store[place][-1], innovations)
        return moments

    @handles(ANALYSE)
    def analyse(self, order: Order, parcels: Parcels) -> Report:
        update = self.sent(ANALYSE, order)
        inflation, rotate = _inflation(self.settings, update.gain), self.settings.options.get("rotate")

        def analyse(place: int) -> None:
            states = self.store[place][:-1]
            moved = update.gain @ self.held.pop(place)
            moved += states
            moved *= inflation
            np.add(moved, update.shift[:, None], out=states)
            if rotate:
                _rotate(states, self.key(place, order.step, random.MOVE, 2))

        self.for_each(analyse)
        return self.counted(order, self.summaries(order))

    def _whitened(self, order: Order, members: Members) -> tuple[Floats, float]:
        """The innovation beside the observations' anomalies, and the logarithm of the factor that they shrank by."""
        states, seen = members.mean[:, None] + members.anomalies, self.seen(order)
        both = np.column_stack([members.innovation, members.observed])
        if structure_of(self.dynamics, "observation").independent:
            sds = self.usable(self.functions.noise_sds(states, order.data)[seen], members)
            return both / sds[:, None], float(np.log(sds).sum())
        cov = gaussian.restricted(self.functions.noise_cov("observation", states, order.data), seen)
        noise = gaussian.Factor(cov, NOISE)
        return noise.whitened(both), noise.log_determinant

    def _contraction(self, order: Order, left: Floats, values: Floats, right: Floats) -> Floats:
        """What the analysis adds to each member's anomaly, along each singular vector."""
        return np.asarray((1 / np.sqrt(1 + values**2) - 1)[:, None] * right)

    @handles(TRANSFORM)
    def transform(self, order: Order, parcels: Parcels) -> Report:
        members, root = self.gathered(order, parcels), math.sqrt(self.settings.particles - 1)
        whitened, log_scale = self._whitened(order, members)
        if not np.isfinite(whitened).all():
            raise not_finite_error(0)
        left, values, right = np.linalg.svd(whitened[:, 1:] / root, full_matrices=False)
        along, directions = left.T @ whitened[:, 0], members.anomalies @ right.T
        mean = members.mean + directions @ (values / (1 + values**2) * along / root)
        changes, inflation = self._contraction(order, left, values, right), _inflation(self.settings, whitened)

        def analyse(place: int) -> None:
            states, own = self.store[place][:-1], self.columns(place)
            states[:] = mean[:, None] + inflation * (members.anomalies[:, own] + directions @ changes[:, own])
            if self.settings.options.get("rotate"):
                _rotate(states, self.key(place, order.step, random.MOVE, 2))

        self.for_each(analyse)
        squares = np.square(whitened[:, 0] - left @ along).sum() + (along**2 / (1 + values**2)).sum()
        log_likelihood = -(squares + np.log1p(values**2).sum()) / 2 - log_scale - len(left) * LOG_ROOT_TAU
        fits = np.tile([log_likelihood, squares / max(len(left), 1)], (len(self.store), 1))
        return self.after_gathering(np.hstack([self.summaries(order), fits]), parcels)


class PerturbedIslands(EnsembleIslands):
    def _contraction(self, order: Order, left: Floats, values: Floats, right: Floats) -> Floats:
        """Whitened perturbations are plain normal draws, so every worker can make those of all the members."""
        count, key = self.settings.particles, random.stream_key(self.settings.seed, random.CENTRE, order.step, 2)
        errors = left.T @ random.normals(key, len(left), count)
        errors = (errors - errors.mean(axis=1, keepdims=True)) * (math.sqrt(count) / (count - 1))
        return np.asarray((values / (1 + values**2))[:, None] * (errors - values[:, None] * right))

    @handles(PERTURBED_FORECAST)
    def forecast(self, order: Order, parcels: Parcels) -> Report:
        count = self.settings.particles

        def report(place: int) -> PerturbedMoments:
            moments = msgspec.structs.asdict(self._forecast(order, place))
            errors = self.observation_errors(place, order, 1) * math.sqrt(count / (count - 1))
            self.held[place] += errors
            return PerturbedMoments(**moments, perturbation_sum=errors.sum(axis=1))

        return self.counted(order, self.per_island(report))


def _rotate(states: Floats, key: int) -> None:
    count = states.shape[1]
    basis = np.linalg.qr(np.eye(count)[:, :-1] - 1 / count)[0]  # Of the vectors that sum to zero.
    turn, triangle = np.linalg.qr(random.normals(key, count - 1, count - 1))
    middle = states.mean(axis=1, keepdims=True)
    states[:] = middle + (states - middle) @ basis @ (turn * np.sign(triangle.diagonal())) @ basis.T


_NEEDS = (requirements.ADDITIVE_OBSERVATION, requirements.whitenable)

PERTURBED = Method(
    "the ensemble Kalman filter, with perturbed observations",
    functools.partial(EnsembleCentre, perturbed=True),
    PerturbedIslands,
    Inflation,
    requirements=_NEEDS,
    advice=(requirements.declared_angles,),
    unbiased=False,
    continuous=True,
    particles=10_000,
)
SQUARE_ROOT = Method(
    "the ensemble Kalman filter, with a deterministic square root",
    functools.partial(EnsembleCentre, perturbed=False),
    EnsembleIslands,
    Rotation,
    requirements=_NEEDS,
    advice=(requirements.declared_angles,),
    unbiased=False,
    continuous=True,
    particles=10_000,
)
