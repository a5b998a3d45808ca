"""One call of a model's method, in each of the ways that a trial compares, and the numbers that came of it."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from islandpf.arrays import Floats
from islandpf.compiler.algebra import Algebra, Count, Turn
from islandpf.compiler.eager import Eager
from islandpf.compiler.graph import Graph, replay
from islandpf.compiler.values import Value, constant, lift, read
from islandpf.models.dynamics import ask, call, in_order
from islandpf.models.law import Distribution, Exactly, as_distribution, for_user
from islandpf.models.model import Model, Named, Step
from islandpf.models.signature import Part, Signature, laid_out
from islandpf.models.step import DT, INDEX, INPUTS, TIME, Entries
from islandpf.models.trials.draws import Draw, Draws

Outcome = dict[str, Any]
"""Every argument of the laws that a call returned, and of the draws that it made, by a name for people to read."""

_SUBSTEPS_TRIED = 3


def draw_name(number: int) -> str:
    return f"draw {number + 1}"


def _outcome(laws: Any, draws: Draws, numbers: Callable[[Any], Any]) -> Outcome:
    outcome = {
        f"argument {place + 1} of {draw_name(number)}": numbers(argument)
        for number, made in enumerate(draws.made)
        for place, argument in enumerate(made.arguments)
    }
    for name, law in laws.items():
        arguments = law.arguments if isinstance(law, Distribution) else {"value": law}
        outcome |= {name if key == "value" else f"the {key} of {name}": numbers(a) for key, a in arguments.items()}
    return outcome


@dataclass(frozen=True)
class Trial:
    """A part of a model, and the particles and the step that it is tried on."""

    model: Model
    signature: Signature
    part: Part
    states: Floats
    step_data: Floats


class _WatchedStep(Step):
    """It writes the first few substeps out, so that each has draws of its own to hand to the oracle."""

    def __init__(self, call: "BlockCall") -> None:
        super().__init__(call.algebra, call.trial.signature)
        self._draws, self._numbers = call.draws, call.numbers

    def _repeat(self, count: Count, start: Any, turn: Turn) -> Any:
        for index in range(int(min(self._numbers(Value(self._algebra, count.term, ()))[0], _SUBSTEPS_TRIED))):
            start = turn(constant(self._algebra, index).term, start)
        return start

    def _sampled(self, laws: Mapping[str, Any], f: Any) -> dict[str, Value]:
        def sampled(law: Distribution) -> Any:
            fresh = law.guarded().sample
            drawn = fresh() if isinstance(law, Exactly) else self._draws.take(list(law.arguments.values()), fresh, f)
            return lift(self._algebra, drawn)

        return {name: sampled(as_distribution(self._algebra, law)) for name, law in laws.items()}

    @functools.cached_property
    def rng(self) -> np.random.Generator:
        return self._draws.generator(self._algebra.generator())

    def draw(self, distribution: Any) -> Any:
        law = as_distribution(self._algebra, distribution)
        drawn = self._draws.take(list(law.arguments.values()), lambda: law.guarded().sample())
        return for_user(lift(self._algebra, drawn))


class BlockCall:
    """As a filter makes it: traced into a graph that is then evaluated, or else on arrays of all the particles."""

    def __init__(self, trial: Trial, traced: bool, key: int = 1, earlier: Sequence[Draw] | None = None) -> None:
        self.trial, self.traced = trial, traced
        signature, self.draws = trial.signature, Draws(earlier)
        self.arrays = Eager(trial.states, trial.step_data, key)
        self.algebra: Algebra = Graph() if traced else self.arrays
        self._terms: list[Any] = []
        state = read(self.algebra, "state", 0, (len(trial.states),))
        laws = ask(trial.model, trial.part, self.algebra, signature.states, state, _WatchedStep(self))
        in_order(trial.model, trial.part, laws, signature.variables(trial.part))
        self.took_blocks = self.algebra.gave_blocks
        """Whether the model turned a vector into a plain array of all the particles."""
        self.outcome = _outcome(laws, self.draws, self.numbers)

    def numbers(self, thing: Any) -> Any:
        """Of anything that the call computed, with the particles along a last axis."""
        value = lift(self.algebra, thing)
        if isinstance(self.algebra, Graph) and value.width:
            term, state = value.term, self.arrays.read("state", 0, 1 << 30)
            if term >= len(self._terms):
                self._terms = replay(self.algebra.nodes, self.arrays, state, self.algebra.tables, self._terms)
            value = Value(self.arrays, self._terms[term], value.dims)
        return np.asarray(Value(self.arrays, value.term, value.dims).numbers(), float)

    @property
    def replayable(self) -> bool:
        """Whether every random number that it took is known to be one particle's."""
        plain = [made.result for made in self.draws.made if not isinstance(made.result, Value)]
        return not self.draws.unseen and all(np.shape(result)[-1:] == (self.arrays.count,) for result in plain)

    def draws_of(self, particles: Any) -> list[Draw]:
        """Those of one particle, or of a list of them."""
        results = (self.numbers(m.result) if isinstance(m.result, Value) else m.result for m in self.draws.made)
        return [
            m._replace(result=result[..., particles][()]) for m, result in zip(self.draws.made, results, strict=True)
        ]


def plain_call(trial: Trial, particles: Any, earlier: Sequence[Draw]) -> Outcome:
    """The oracle: the method is given NumPy's own scalars and arrays, and no value or graph comes into it.

    `particles` is one particle's number. For a list, they lie along a last axis. Whatever the model raises gets out.
    """
    signature, step_data, draws = trial.signature, trial.step_data, Draws(earlier)
    columns = np.array(trial.states[:, particles])
    state = {
        v.name: columns[place].copy() if v.dims else columns[place.start] for v, place in laid_out(signature.states)
    }

    def at(position: int, dims: tuple[int, ...] = ()) -> Any:
        return step_data[position : position + dims[0]].copy() if dims else step_data[position]

    def control(name: str, size: int | None = None) -> Any:
        if size is None:
            return at(INPUTS + signature.input_position(name))
        return np.array([control(f"{name}_{i}") for i in range(size)])

    def draw(law: Any) -> Any:
        return draws.take(list(law.arguments.values()) if isinstance(law, Distribution) else [law], lambda: None)

    def sampled(laws: Any, names: Any, f: Any) -> Entries:
        def numbers(law: Any) -> Any:
            drawn = draws.take(list(law.arguments.values()), lambda: None, f) if isinstance(law, Distribution) else law
            return np.array(drawn, float)[()]

        return Entries({name: numbers(laws[name]) for name in names})

    def step_at(start: float, time: float, dt: float) -> SimpleNamespace:
        def substeps(f: Any, state: Any, count: int | None = None, max_dt: float = math.nan) -> Entries:
            parts, x = (
                count or max(math.ceil((dt - 1e-15 * abs(time)) / max_dt - 1e-8), dt > 0),
                sampled(state, state, f),
            )
            for part in range(min(int(parts), _SUBSTEPS_TRIED)):
                inner = step_at(start + dt * part / parts, time - dt * (parts - 1 - part) / parts, dt / parts)
                x = sampled(f(Named(x.__getitem__, x), inner), x, f)
            return x

        return SimpleNamespace(
            index=int(step_data[INDEX]),
            start=start,
            time=time,
            dt=dt,
            input=control,
            inputs=Named(control),
            previous=Named(lambda name: at(*signature.previous_position(name))),
            draw=draw,
            rng=rng,
            substeps=substeps,
        )

    rng = draws.generator(np.random.default_rng(0))
    step = step_at(step_data[TIME] - step_data[DT], step_data[TIME], step_data[DT])
    with np.errstate(all="ignore"):
        laws = call(
            trial.model,
            trial.part,
            Named(state.__getitem__, state),
            step,
            lambda name, dims: at(signature.observed_position(name), dims),
        )
    if len(draws.made) != len(earlier):
        raise ValueError("it makes other draws for one particle than for many")
    return _outcome(laws, draws, lambda thing: np.array(thing, float))
