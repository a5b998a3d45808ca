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
from islandpf.filters.fields import ANY, STATES, STEP, Fields, Number, Shape
from islandpf.filters.islands import handles
from islandpf.filters.library.exchange import EXCHANGES, ResamplingCentre
from islandpf.filters.library.moves import Mover
from islandpf.filters.library.resampling import ResamplingIslands
from islandpf.filters.method import Method, Options
from islandpf.filters.orders import Order, Parcels, Report, Rounds
from islandpf.filters.rounds import Nothing, Round, Summary
from islandpf.filters.settings import Settings
from islandpf.kernels import random, weights
from islandpf.models.dynamics import Dynamics
from islandpf.models.program import ModelProgram, Recipe
from islandpf.models.signature import Signature
from islandpf.models.step import BEFORE_FIRST, DT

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


class Variances(Fields):
    variances: Annotated[Floats, Shape(STATES)]


class Power(Fields):
    """By which the likelihood's power is to grow, or at the most may."""

    increment: Number


class TrialWeights(Fields):
    """Logarithms of sums over an island, with g the factor that each of the `_STRIDES` would bring."""

    weight: Number
    weight_alive: Number
    """Of the particles whose likelihood is not zero."""
    weighted_g: Annotated[Floats, Shape(len(_STRIDES))]
    weighted_g_squared: Annotated[Floats, Shape(len(_STRIDES))]


class Stage(Fields):
    number: Number
    power: Number
    step_sizes: Annotated[Floats, Shape(STATES)]
    window: Annotated[Floats, Shape(ANY, STEP)]
    """The data of the steps whose states move, the newest first."""


class Moved(Summary):
    accepted: Annotated[Floats, Shape(STATES)]
    tried: Number


# The last three are repeated for each stage; resample-move does without the first of them.
FORECAST = Round("forecast", Nothing, Variances)
TRY_STRIDES = Round("foresee", Power, TrialWeights)
WEIGH = Round("weigh", Power, Summary)
REJUVENATE = Round("rejuvenate", Stage, Moved)


class TemperingCentre(ResamplingCentre):
    def __init__(self, signature: Signature, settings: Settings, staged: bool) -> None:
        super().__init__(signature, settings, below=1.0)
        self._options, self._staged = Stages.of(settings), staged
        self.columns = ("acceptance", "stages")[: 1 + staged]
        joint, width = self._options.kernel == "metropolis", signature.state_width
        self._target = 0.234 if joint and width > 1 else 0.44
        self._first_steps = np.full(width, 1.5 / math.sqrt(width if joint else 1))
        self.state.own["givens"] = np.zeros((0, signature.step_width))

    def step(self, index: int, step_data: Floats, estimate: Floats) -> Rounds:
        own, width = self.state.own, self.signature.state_width
        steps = self.kept("steps", self._first_steps.copy())
        own["givens"] = np.vstack([step_data, own["givens"]])[: self._options.window]
        forecast = yield from self.ask(FORECAST, index, step_data)
        spreads = np.sqrt(forecast.variances.mean(axis=0))
        power, log_likelihood, ess, rates = 0.0, 0.0, math.inf, list[float]()
        while power < 1:
            stride = 1.0
            if self._staged and len(rates) + 1 < MAX_STAGES:
                stride = self._stride((yield from self.ask(TRY_STRIDES, index, step_data, Power(1 - power))))
            reached = 1.0 if stride == 1 else power + stride * (1 - power)
            weighed = yield from self.ask(WEIGH, index, step_data, Power(reached - power))
            self.pool(weighed.summary, estimate)
            power, ess = reached, min(ess, estimate[weights.ESS])
            log_likelihood += estimate[weights.LOG_LIKELIHOOD]
            self.decide(index * MAX_STAGES + len(rates), weighed.summary, estimate)
            stage = Stage(len(rates), power, steps * spreads, own["givens"])
            moved = yield from self.ask(REJUVENATE, index, step_data, stage, self.take_decision())
            tried = moved.tried.sum()
            rate = moved.accepted.sum(axis=0) / tried if tried else np.full(width, self._target)
            if own["givens"][:, DT].all():  # Across no time a state cannot move, whatever the size of its steps.
                steps[:] = np.clip(steps * np.exp(2 * (rate - self._target)), 1e-8, 1e3)
            rates.append(float(rate.mean()) * bool(tried))
        self.pool(moved.summary, estimate, log_likelihood)
        estimate[weights.ESS] = ess
        self.figures = (sum(rates) / len(rates), len(rates))[: len(self.columns)]

    def _stride(self, trial: TrialWeights) -> float:
        """The longest whose conditional ESS is enough (Zhou, Johansen and Aston 2016)."""
        mass, alive, firsts, seconds = (gaussian.log_sum(logs, axis=0) for logs in msgspec.structs.astuple(trial))
        if alive == -math.inf:
            return 1.0
        # Particles of zero likelihood are lost at any stride, so they do not count against it.
        enough = 2 * firsts - seconds - min(mass, alive) >= math.log(self._options.ess)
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
        first_index = 0 if self.settings.start_time is None else BEFORE_FIRST
        return Mover(self.functions, self.settings.options["kernel"] == "metropolis", first_index)

    def _fit(self, order: Order, place: int) -> Floats:
        return self.functions.log_likelihood(self.store[place][: self.width], order.data)

    @handles(FORECAST)
    def forecast(self, order: Order, parcels: Parcels) -> Report:
        """Move without weighing, and report the variances that the step sizes are scaled by."""
        reports = self.sweep(order, self.no_plans, self.programs[order.step > 0])
        variances = reports[:, weights.MOMENTS + 1 :: 2] / np.maximum(reports[:, [weights.MASS]], 1e-300)
        return self.counted(order, self.per_island(lambda place: Variances(variances[place])))

    @handles(TRY_STRIDES)
    def try_strides(self, order: Order, parcels: Parcels) -> Report:
        remaining = self.sent(TRY_STRIDES, order).increment

        def report(place: int) -> TrialWeights:
            before, fit = self.store[place][-1], self._fit(order, place)
            gains = remaining * _STRIDES[:, None] * fit
            totals = gaussian.log_sum(before), gaussian.log_sum(before[fit > -math.inf])
            return TrialWeights(*totals, gaussian.log_sum(before + gains), gaussian.log_sum(before + 2 * gains))

        return self.counted(order, self.per_island(report))

    @handles(WEIGH)
    def weigh(self, order: Order, parcels: Parcels) -> Report:
        increment = self.sent(WEIGH, order).increment

        def weigh(place: int) -> None:
            self.store[place][-1] += increment * self._fit(order, place)

        self.for_each(weigh)
        return Report(self.summaries(order))

    @handles(REJUVENATE)
    def rejuvenate(self, order: Order, parcels: Parcels) -> Report:
        stage = self.sent(REJUVENATE, order)
        purpose = 1 + int(stage.number)
        plans, interactions, moved = self.unpack(order, parcels)
        self.sweep(order, plans, None, purpose)

        def rejuvenate(place: int) -> tuple[Floats, int]:
            cloud, key = self.store[place], self.key(place, order.step, random.MOVE, purpose)
            path = cloud[:-1].reshape(-1, self.width, cloud.shape[1]).copy()
            sweeps = [
                self._mover.sweep(
                    path, stage.window, stage.power, stage.step_sizes, random.stream_key(key, 0, 0, sweep)
                )
                for sweep in range(int(self.settings.options["moves"]))
            ]
            cloud[:-1] = path.reshape(-1, cloud.shape[1])
            return np.sum([accepted for accepted, _ in sweeps], axis=0), sum(tried for _, tried in sweeps)

        counts, summaries = self.for_each(rejuvenate), self.summaries(order)
        rows = self.per_island(lambda place: Moved(summaries[place], *counts[place]))
        return Report(rows, interactions + rows.size - summaries.size, moved)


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
