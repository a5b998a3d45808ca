"""Which control inputs a row uses. One that it does not use may be blank, as a fix's accuracy is without the fix."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from islandpf.arrays import Floats
from islandpf.compiler.analysis import input_bits
from islandpf.compiler.eager import Eager
from islandpf.models.blueprint import TracedDynamics
from islandpf.models.distributions import MvNormal
from islandpf.models.dynamics import Dynamics, PythonDynamics, ask
from islandpf.models.families import FAMILIES
from islandpf.models.model import Step
from islandpf.models.signature import PARTS, Draft, Part, laid_out
from islandpf.models.step import INPUTS

STAND_IN = 1.0
"""Takes the place of a blank control, so that what is computed from it, and then passed over, is a number."""

_JOINT = {name for name, family in FAMILIES.items() if family.joint} - {MvNormal.__name__}
_Reads = list[tuple[slice, Any]]
"""For some components, the bits of the inputs behind each or, for a covariance, behind each pair."""


class ControlUse:
    """A graph shows what each component depends on. On the NumPy path, a part uses all that it reads.

    With `predict`, every row uses what the observation does. With an `early` start, the first row has a transition.
    """

    def __init__(self, dynamics: Dynamics, predict: bool, early: bool) -> None:
        self._first: tuple[Part, ...] = ("initial", "transition") if early else ("initial",)
        self._dynamics, self._predict, self._count = dynamics, predict, len(dynamics.signature.inputs)

    @functools.cached_property
    def _reads(self) -> dict[Part, _Reads]:
        study = _from_graph if isinstance(self._dynamics, TracedDynamics) else _from_a_call
        return {part: study(self._dynamics, part) for part in PARTS}  # type: ignore[arg-type]

    def used(self, observation: Sequence[float], first: bool) -> list[bool]:
        seen = ~np.isnan(observation) | self._predict
        parts: tuple[Part, ...] = ("expectations", *(self._first if first else ("transition",)))
        behind = [bits for part in parts for _, bits in self._reads[part]]
        behind += [bits[np.ix_(*[seen[place]] * bits.ndim)] for place, bits in self._reads["observation"]]
        union = functools.reduce(int.__or__, (int(one) for bits in behind for one in bits.flat), 0)
        return [bool(union >> (INPUTS + place) & 1) for place in range(self._count)]

    def filled(self, rows: Floats, start: int) -> Floats:
        """Rows of a time, controls and observation, from number `start` on, with the stand-in where it may go."""
        controls = slice(1, 1 + self._count)
        if not self._count or not (blank := np.isnan(rows[:, controls])).any():
            return rows
        rows = rows.copy()
        for row in np.flatnonzero(blank.any(axis=1)).tolist():
            unused = ~np.array(self.used(rows[row, controls.stop :].tolist(), start + row == 0))
            rows[row, controls][blank[row] & unused] = STAND_IN
        return rows


def _from_graph(dynamics: TracedDynamics, part: Part) -> _Reads:
    section = dynamics.blueprint.section(part)
    bits, reads = input_bits(section.nodes, "given"), _Reads()
    for (variable, place), law in zip(laid_out(dynamics.signature.variables(part)), section.laws, strict=True):
        for argument in law.all_arguments():
            own = bits[argument.node]
            if law.family == MvNormal.__name__ and len(argument.dims) == 2:
                reads.append((place, own.reshape(argument.dims)))
            elif len(own) == variable.width and law.family not in _JOINT:
                reads.append((place, own))
            else:
                reads.append((place, np.full(variable.width, np.bitwise_or.reduce(own), object)))
    return reads


def _from_a_call(dynamics: PythonDynamics, part: Part) -> _Reads:
    signature, step_data = dynamics.signature, np.ones(dynamics.signature.step_width)
    start = dynamics.sample("initial", Eager(np.empty((0, dynamics.block_size(5))), step_data)).numbers()
    algebra, draft = Eager(start, step_data), Draft(signature.observed)
    ask(dynamics.model, part, algebra, signature.states, dynamics.state(algebra), Step(algebra, draft))
    bits = sum(1 << (INPUTS + signature.input_position(name)) for name in draft.inputs)
    return [(place, np.full(variable.width, bits, object)) for variable, place in laid_out(signature.variables(part))]
