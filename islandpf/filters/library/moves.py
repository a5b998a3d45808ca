"""Random-walk Metropolis moves on the last few states of each particle.

The target for one state is a sum of terms: its own transition's, its observation's, and the next state's
transition's. The coordinate-wise kernel accepts or rejects each component on the terms that it touches.
Components that share no term move in the same pass, so a local model needs only a few passes however large
it is. The joint kernel is one pass with one decision.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from islandpf.arrays import Floats, Ints
from islandpf.filters.model_functions import ModelFunctions, state_part
from islandpf.kernels import random
from islandpf.models.functions import wrap
from islandpf.models.step import INDEX
from islandpf.models.structure import dependencies, structure_of


class Pass(NamedTuple):
    components: Ints
    decisions: Ints
    """For each of those components, which decision it goes by."""
    terms: Ints
    """The terms that the decisions rest on, one decision's after another's."""
    starts: Ints


def passes_for(dependence: Sequence[Sequence[int]], width: int, joint: bool) -> list[Pass]:
    """From the components that each term touches."""
    if joint:
        return [Pass(np.arange(width), np.zeros(width, int), np.arange(len(dependence)), np.zeros(1, int))]
    touched: list[list[int]] = [[] for _ in range(width)]
    for term, components in enumerate(dependence):
        for component in components:
            touched[component].append(term)
    groups: list[tuple[list[int], set[int]]] = []
    for component, terms in enumerate(touched):
        group = next((group for group in groups if group[1].isdisjoint(terms)), None)
        if group is None:
            groups.append(group := ([], set()))
        group[0].append(component)
        group[1].update(terms)
    return [
        Pass(
            np.array(members),
            np.arange(len(members)),
            np.concatenate([touched[member] for member in members]),
            np.cumsum([0, *(len(touched[member]) for member in members[:-1])]),
        )
        for members, _ in groups
    ]


class Mover:
    """A path holds a particle's states, the newest first; `step_table` holds their steps' data likewise."""

    def __init__(self, functions: ModelFunctions, joint: bool, first_index: int) -> None:
        self._functions, self._joint, self._first_index = functions, joint, first_index
        self._passes: dict[tuple[bool, bool], list[Pass]] = {}

    def _passes_at(self, first: bool, newest: bool) -> list[Pass]:
        if (first, newest) not in self._passes:
            dynamics = self._functions.dynamics
            dependence = dependencies(dynamics, state_part(not first), of_outcome=True) + dependencies(
                dynamics, "observation"
            )
            dependence += [] if newest else dependencies(dynamics, "transition")
            self._passes[first, newest] = passes_for(dependence, dynamics.signature.state_width, self._joint)
        return self._passes[first, newest]

    def _terms(self, path: Floats, back: int, state: Floats, step_table: Floats, power: float) -> Floats:
        """NaN is let through: a proposal may leave the model's range, and is then rejected."""
        functions, step_data = self._functions, step_table[back]
        terms = [
            functions.log_terms(
                state_part(int(step_data[INDEX]) - self._first_index),
                np.vstack([state, path[back + 1]]),
                step_data,
                checked=False,
            ),
            functions.log_terms("observation", state, step_data, checked=False) * (1.0 if back else power),
        ]
        if back:
            terms.append(
                functions.log_terms("transition", np.vstack([path[back - 1], state]), step_table[back - 1], False)
            )
        return np.vstack(terms)

    def sweep(self, path: Floats, step_table: Floats, power: float, steps: Floats, key: int) -> tuple[Floats, int]:
        """Move every state of the path but its oldest, in place, with the newest likelihood raised to a power.

        Return how many moves of each component were accepted, and how many were tried.
        """
        accepted, tried, count, start = (
            np.zeros(len(steps)),
            0,
            path.shape[-1],
            structure_of(self._functions.dynamics, "initial"),
        )
        for back in reversed(range(len(step_table))):
            first = step_table[back, INDEX] == self._first_index
            if first and not (start.density and start.continuous):
                continue
            # An angle with any other law, such as a uniform start, has its density on the line and not on the circle.
            wrapped = structure_of(self._functions.dynamics, state_part(not first)).wrapped
            state, own_key = path[back], random.stream_key(key, 0, back, 0)
            jumps = steps[:, None] * random.normals(own_key, len(steps), count)
            bars = np.log(random.uniforms(own_key, 1 if self._joint else len(steps), count))
            current = self._terms(path, back, state, step_table, power)
            for components, decisions, terms, starts in self._passes_at(bool(first), back == 0):
                proposal = state.copy()
                proposal[components] += jumps[components]
                proposal[wrapped] = wrap(proposal[wrapped])
                proposed = self._terms(path, back, proposal, step_table, power)[terms]
                taken = np.add.reduceat(proposed - current[terms], starts) > bars[components[: len(starts)]]
                state[components] = np.where(taken[decisions], proposal[components], state[components])
                current[terms] = np.where(
                    np.repeat(taken, np.diff(starts, append=len(terms)), 0), proposed, current[terms]
                )
                accepted[components] += taken.sum(axis=1)[decisions]
            tried += count
        return accepted, tried
