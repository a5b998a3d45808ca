"""Resample-move (Gilks and Berzuini 2001), and bridging densities (Godsill and Clapp 2001).

The new observation's likelihood is raised to a power that climbs from 0 to 1. After each stage the particles
are resampled and moved by MCMC. Bridging takes each stage as far as a set share of the ESS survives;
resample-move is the case of a single stage. Step sizes adapt between rounds of moves, never within one.
"""

import functools
import math
from typing import Annotated, Any, Literal

import msgspec
import numpy as np

from islandpf.arrays import Floats
from islandpf.compiler.algebra import Algebra
from islandpf.filters import gaussian, recipes, requirements
from islandpf.filters.islands import verb
from islandpf.filters.library.moves import Mover
from islandpf.filters.library.resampling import EXCHANGES, ResamplingCentre, ResamplingIslands
from islandpf.filters.method import Method, Options
from islandpf.filters.orders import Order, Parcels, Report, Rounds
from islandpf.filters.settings import Settings
from islandpf.kernels import random, weights
from islandpf.models.dynamics import Dynamics
from islandpf.models.program import ModelProgram, Recipe
from islandpf.models.signature import Signature

MAX_STAGES = 200

_STRIDES = 2.0 ** -((np.arange(40) / 3) ** 1.25)
"""The shares of the remaining way that a stage may take, from all of it downwards."""


class Moves(Options, frozen=True):
    kernel: Literal["coordinate", "metropolis"] = "coordinate"
    window: Annotated[int, msgspec.Meta(ge=1, le=100)] = 2
    """How many of the latest states move."""
    moves: Annotated[int, msgspec.Meta(ge=1, le=1000)] = 8
    """Sweeps over them after each stage."""


class Stages(Moves, frozen=True):
    moves: Annotated[int, msgspec.Meta(ge=1, le=1000)] = 2
    ess: Annotated[float, msgspec.Meta(gt=0, lt=1)] = 0.5
    """The share of the ESS that is to survive a stage."""


class TemperingCentre(ResamplingCentre):
    def __init__(self, signature: Signature, settings: Settings, staged: bool) -> None:
        super().__init__(signature, settings, below=1.0)
        self._options, self._staged = Stages.of(settings), staged
        self.columns = ("acceptance", "stages")[: 1 + staged]
        joint, width = self._options.kernel == "metropolis", signature.state_width
        self._target = 0.234 if joint and width > 1 else 0.44
        self.state.own = {
            "givens": np.zeros((0, signature.step_width)),
            "steps": np.full(width, 1.5 / math.sqrt(width if joint else 1)),
        }

    def step(self, index: int, step_data: Floats, estimate: Floats) -> Rounds:
        own, width = self.state.own, self.signature.state_width
        own["givens"] = np.vstack([step_data, own["givens"]])[: self._options.window]
        forecast = yield Order("forecast", index, step_data)
        spreads = np.sqrt(forecast[:, :width].mean(axis=0))
        power, log_likelihood, ess, rates = 0.0, 0.0, math.inf, list[float]()
        while power < 1:
            stride = 1.0
            if self._staged and len(rates) + 1 < MAX_STAGES:
                stride = self._stride((yield Order("foresee", index, gaussian.flat(step_data, 1 - power))))
            reached = 1.0 if stride == 1 else power + stride * (1 - power)
            reports = yield Order("weigh", index, gaussian.flat(step_data, reached - power))
            self.pool(reports, estimate)
            power, ess = reached, min(ess, estimate[weights.ESS])
            log_likelihood += estimate[weights.LOG_LIKELIHOOD]
            self.decide(index * MAX_STAGES + len(rates), reports)
            numbers = gaussian.flat(step_data, len(rates), power, own["steps"] * spreads, own["givens"])
            moved = yield self.deciding("rejuvenate", index, numbers)
            *accepted, tried = moved[:, -1 - width :].sum(axis=0)
            rate = np.array(accepted) / tried if tried else np.full(width, self._target)
            own["steps"] = np.clip(own["steps"] * np.exp(2 * (rate - self._target)), 1e-8, 1e3)
            rates.append(float(rate.mean()) * bool(tried))
        self.pool(moved[:, : -1 - width].copy(), estimate, log_likelihood)
        estimate[weights.ESS] = ess
        self.figures = (sum(rates) / len(rates), len(rates))[: len(self.columns)]

    def _stride(self, reports: Floats) -> float:
        """The longest whose conditional ESS is enough (Zhou, Johansen and Aston 2016)."""
        mass, alive, firsts, seconds = np.split(gaussian.log_sum(reports, axis=0), [1, 2, 2 + len(_STRIDES)])
        if alive[0] == -math.inf:
            return 1.0
        # Particles of zero likelihood are lost at any stride, so they do not count against it.
        enough = 2 * firsts - seconds - min(mass[0], alive[0]) >= math.log(self._options.ess)
        return float(_STRIDES[enough.argmax() if enough.any() else -1])


def _unweighed(recipe: Recipe, dynamics: Dynamics, algebra: Algebra) -> list[Any]:
    state, *history, _ = recipe(dynamics, algebra)
    return [state, *history, recipes.nan_if_not_finite(state, 0.0)]


class TemperingIslands(ResamplingIslands):
    cost = 100

    @classmethod
    def depth(cls, settings: Settings) -> int:
        return int(settings.options["window"])

    def make_programs(self) -> tuple[ModelProgram, ...]:
        return tuple(
            ModelProgram(p.dynamics, functools.partial(_unweighed, p.recipe), p.inputs, p.outputs)
            for p in recipes.bootstrap(self.dynamics, self.depth(self.settings))
        )

    @functools.cached_property
    def _mover(self) -> Mover:
        return Mover(self.functions, self.settings.options["kernel"] == "metropolis")

    def _fit(self, order: Order, place: int) -> Floats:
        return self.functions.log_likelihood(self.store[place][: self.width], order.data)

    @verb
    def forecast(self, order: Order, parcels: Parcels) -> Report:
        """Move without weighing, and report the variances that the step sizes are scaled by."""
        reports = self.sweep(order, self.no_plans, self.programs[order.step > 0])
        variances = reports[:, weights.MOMENTS + 1 :: 2] / np.maximum(reports[:, [weights.MASS]], 1e-300)
        return self.sending(order, np.ascontiguousarray(variances))

    @verb
    def foresee(self, order: Order, parcels: Parcels) -> Report:
        def report(place: int) -> Floats:
            before, fit = self.store[place][-1], self._fit(order, place)
            gains = order.data.item(-1) * _STRIDES[:, None] * fit
            totals = gaussian.log_sum(before), gaussian.log_sum(before[fit > -math.inf])
            return gaussian.flat(*totals, gaussian.log_sum(before + gains), gaussian.log_sum(before + 2 * gains))

        return self.sending(order, self.each(report))

    @verb
    def weigh(self, order: Order, parcels: Parcels) -> Report:
        def weigh(place: int) -> None:
            self.store[place][-1] += order.data.item(-1) * self._fit(order, place)

        self.for_each(weigh)
        return Report(self.reports(order))

    @verb
    def rejuvenate(self, order: Order, parcels: Parcels) -> Report:
        stage, power, steps, rest = gaussian.unflat(self.added(order), (), (), (self.width,))
        step_table, purpose = rest.reshape(-1, self.dynamics.signature.step_width), 1 + int(stage)
        plans, interactions, moved = self.unpack(order, parcels)
        self.sweep(order, plans, None, purpose)

        def rejuvenate(place: int) -> Floats:
            cloud, key = self.store[place], self.key(place, order.step, random.MOVE, purpose)
            path = cloud[:-1].reshape(-1, self.width, cloud.shape[1]).copy()
            counts = [
                gaussian.flat(
                    *self._mover.sweep(path, step_table, float(power), steps, random.stream_key(key, 0, 0, sweep))
                )
                for sweep in range(int(self.settings.options["moves"]))
            ]
            cloud[:-1] = path.reshape(-1, cloud.shape[1])
            return np.asarray(np.sum(counts, axis=0))

        counts = self.each(rejuvenate)
        return Report(np.hstack([self.reports(order), counts]), interactions + counts.size, moved)


def _method(options: type[Moves], summary: str) -> Method:
    return Method(
        summary,
        functools.partial(TemperingCentre, staged=options is Stages),
        TemperingIslands,
        options,
        EXCHANGES,
        requirements=(
            requirements.TRANSITION_DENSITY,
            requirements.CONTINUOUS_STATES,
            requirements.OBSERVATION_DENSITY,
        ),
        particles=4000,
        island_size=1024,
    )


RESAMPLE_MOVE = _method(Moves, "moves the latest states by MCMC after resampling")
BRIDGING = _method(Stages, "takes in each observation in stages, with MCMC moves between them")
