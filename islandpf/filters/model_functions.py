"""A model's parts as functions of arrays, for the methods that put them together in NumPy.

Arrays have a row for each component and a column for each particle. A NaN never gets out: it is raised as
the error that explains it.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from islandpf.arrays import Floats
from islandpf.compiler.algebra import Algebra
from islandpf.compiler.fixed_noise import FixedNoise
from islandpf.errors import ModelError
from islandpf.models.diagnosis import diagnose
from islandpf.models.dynamics import Dynamics
from islandpf.models.program import shared
from islandpf.models.signature import PARTS, Part, width_of
from islandpf.models.structure import is_additive_at, structure_of, unwrapped_sample

# Beside an input this large, the constant term of an affine function is lost to rounding, and the slope that
# is left comes out exactly.
_HUGE = 2.0**400

_PartRecipe = Callable[[Part, Dynamics, Algebra], list[Any]]


def _sample(part: Part, dynamics: Dynamics, algebra: Algebra) -> list[Any]:
    state = dynamics.rank(algebra) if part == "initial" else dynamics.state(algebra)
    return [unwrapped_sample(dynamics.stated_laws(part, algebra, state))]


def _noiseless(part: Part, dynamics: Dynamics, algebra: Algebra) -> list[Any]:
    return _sample(part, dynamics, FixedNoise(algebra))


def _with_noise(part: Part, dynamics: Dynamics, algebra: Algebra) -> list[Any]:
    return _sample(part, dynamics, FixedNoise(algebra, dynamics.signature.state_width))


def _log_likelihood(part: Part, dynamics: Dynamics, algebra: Algebra) -> list[Any]:
    return [dynamics.log_density(part, dynamics.state(algebra), dynamics.observed(algebra))]


def _log_terms(part: Part, dynamics: Dynamics, algebra: Algebra) -> list[Any]:
    if part == "observation":
        return [dynamics.log_terms(part, dynamics.state(algebra), dynamics.observed(algebra))]
    before = None if part == "initial" else dynamics.state(algebra, dynamics.signature.state_width)
    return [dynamics.log_terms(part, before, dynamics.state(algebra))]


def _log_transition(dynamics: Dynamics, algebra: Algebra) -> list[Any]:
    return [np.sum(_log_terms("transition", dynamics, algebra)[0])]


def state_part(step: int) -> Part:
    """The part that gives a step its state."""
    return "transition" if step else "initial"


class ModelFunctions:
    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self._width = dynamics, dynamics.signature.state_width
        self._widths = {part: width_of(dynamics.signature.variables(part)) for part in PARTS}
        self._time_invariant: dict[tuple[str, Part], Floats] = {}

    def _run(
        self, recipe: _PartRecipe, part: Part, inputs: Floats, step_data: Floats, key: int = 0, checked: bool = True
    ) -> Floats:
        outputs = 1 if recipe is _log_likelihood else self._widths[part]
        program = shared(self.dynamics, recipe, len(inputs), outputs, part)
        values = program(np.ascontiguousarray(inputs), inputs.shape[1], step_data, key)
        if checked and not (values < np.inf if recipe in (_log_likelihood, _log_terms) else np.isfinite(values)).all():
            raise diagnose(program, inputs, step_data, key)
        return values

    def sample(self, part: Part, states: Floats, step_data: Floats, key: int) -> Floats:
        """Angles are not wrapped."""
        return self._run(_sample, part, states, step_data, key)

    def noiseless(self, part: Part, states: Floats, step_data: Floats, key: int = 0) -> Floats:
        """With every draw at the middle of its range; but a simulator with its own generator just samples."""
        return self._run(_noiseless, part, states, step_data, key)

    def with_noise(
        self, part: Part, states: Floats, normals: Floats, step_data: Floats, checked: bool = True
    ) -> Floats:
        """The samples that these standard normal draws give."""
        return self._run(_with_noise, part, np.vstack([states, normals]), step_data, checked=checked)

    def log_likelihood(self, states: Floats, step_data: Floats, key: int = 0, checked: bool = True) -> Floats:
        log_likelihoods: Floats = self._run(_log_likelihood, "observation", states, step_data, key, checked)[0]
        return log_likelihoods

    def log_terms(self, part: Part, states: Floats, step_data: Floats, checked: bool = True) -> Floats:
        """The log-density's terms. For a transition, `states` holds the new state above the old one."""
        return self._run(_log_terms, part, states, step_data, checked=checked)

    def log_transition(self, pairs: Floats, count: int, step_data: Floats) -> Floats:
        """Their sum for a transition, which need not be a number, in the first `count` columns."""
        log_densities: Floats = shared(self.dynamics, _log_transition, len(pairs), 1)(pairs, count, step_data)[0]
        return log_densities

    def noise_sds(self, states: Floats, step_data: Floats) -> Floats:
        """Of an additive observation whose components are independent, with no matrix made."""

        def find() -> Floats:
            self._check_additive("observation", states, step_data)
            kicks = np.tile([0.0, _HUGE], (structure_of(self.dynamics, "observation").normals, 1))
            values = self.with_noise("observation", np.repeat(states[:, :1], 2, axis=1), kicks, step_data)
            return np.asarray(abs(values[:, 1] - values[:, 0]) / _HUGE)

        return self._remembered("sds", "observation", find)

    def _check_additive(self, part: Part, states: Floats, step_data: Floats) -> None:
        """Every island compares its states with the same one, so they cannot each have noise of their own."""
        if not (
            self.dynamics.compiled or is_additive_at(self.dynamics, part, np.hstack([self._anchor, states]), step_data)
        ):
            raise ModelError(f"the size of the {part}'s noise depends on the state; use --method systematic")

    def noise_factor(self, part: Part, states: Floats, step_data: Floats) -> Floats:
        """G such that an additive part's noise is G times standard normals, at these states and at any other."""

        def find() -> Floats:
            self._check_additive(part, states, step_data)
            normals = structure_of(self.dynamics, part).normals
            kicks = _HUGE * np.eye(normals, normals + 1, 1)
            values = self.with_noise(part, np.repeat(states[:, :1], normals + 1, axis=1), kicks, step_data)
            return (values[:, 1:] - values[:, :1]) / _HUGE

        return self._remembered("factor", part, find)

    @functools.cached_property
    def _anchor(self) -> Floats:
        return self.sample("initial", np.zeros((self._width, 1)), np.ones(self.dynamics.signature.step_width), 0)

    def noise_cov(self, part: Part, states: Floats, step_data: Floats) -> Floats:
        def find() -> Floats:
            factor = self.noise_factor(part, states, step_data)
            return factor @ factor.T

        return self._remembered("cov", part, find)

    def slopes(self, part: Part, step_data: Floats) -> Floats:
        """The matrix of a linear part."""

        def find() -> Floats:
            values = self.noiseless(part, _HUGE * np.eye(self._width, self._width + 1, 1), step_data)
            return (values[:, 1:] - values[:, :1]) / _HUGE

        return self._remembered("slopes", part, find)

    def _remembered(self, name: str, part: Part, find: Callable[[], Floats]) -> Floats:
        if structure_of(self.dynamics, part).given:
            return find()
        if (name, part) not in self._time_invariant:
            self._time_invariant[name, part] = find()
        return self._time_invariant[name, part]
