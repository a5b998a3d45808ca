"""The model that iterated filtering runs: each particle has parameters of its own, which take a random walk."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from islandpf.compiler.algebra import Algebra, Delegating, Source
from islandpf.compiler.values import Value, draw, joined, read
from islandpf.models.dynamics import Dynamics
from islandpf.models.law import Distribution, Exactly
from islandpf.models.signature import Part, Signature, Variable
from islandpf.models.step import INPUTS
from islandpf.models.varying import within

HOPELESS = -1e30
"""The log-density where the parameters leave the model without one. Zero would end the filter, were it that of all."""
_LARGEST = 1e140
"""Of a state whose square a float still holds."""


class _WithParameters(Delegating):
    def __init__(self, inner: Algebra, values: Sequence[Value]) -> None:
        super().__init__(inner)
        self._values = values

    def read(self, source: Source, start: int, width: int) -> Any:
        if source == "given" and 0 <= start - INPUTS < len(self._values) and width == 1:
            return self._values[start - INPUTS].term
        return super().read(source, start, width)


class RandomWalk(Dynamics):
    """Around the dynamics of a `Varying`, whose inputs now hold the sds of the parameters' steps.

    Its state is the model's, then the parameters as points of the line, and then 1 if the model's is sound.
    """

    def __init__(self, inner: Dynamics, bounds: Sequence[tuple[float, float]]) -> None:
        self._inner, self._bounds, own = inner, bounds, inner.signature
        self.parameters = slice(own.state_width, own.state_width + len(bounds))
        state = Variable("state", (self.parameters.stop + 1,), ensemble=own.ranked)
        self.signature = Signature((state,), own.observed, own.inputs)
        self.compiled, self.tables = inner.compiled, inner.tables
        self.lengths = inner.lengths | {len(bounds), own.state_width, *(variable.width for variable in own.states)}

    @property
    def start_rows(self) -> int:
        return self.parameters.stop

    def _inside(self, algebra: Algebra, free: Any) -> Algebra:
        return _WithParameters(algebra, [within(free[i], *bounds) for i, bounds in enumerate(self._bounds)])

    def _own(self, algebra: Algebra, state: Any, width: int) -> Any:
        return Value(algebra, state[:width].term, (width,)) if width else None

    def stated_laws(self, part: Part, algebra: Algebra, state: Value | None) -> list[Distribution]:
        assert state is not None
        inner, free = self._inner, state[self.parameters]
        if part == "observation":
            inside = self._inside(algebra, free)
            return inner.stated_laws(part, inside, self._own(inside, state, self.parameters.start))
        free = free + read(algebra, "given", INPUTS, free.dims) * draw(algebra, "normal", free.dims)
        inside, width = self._inside(algebra, free), inner.start_rows if part == "initial" else self.parameters.start
        moved = inner.sample(part, inside, self._own(inside, state, width))
        sound = _size(moved) < _LARGEST
        whole = joined([*_kept_if(sound, moved), free, sound * 1.0])
        return [Exactly(Value(algebra, whole.term, whole.dims))]

    def log_density(self, part: Part, state: Value | None, outcome: Value) -> Any:
        assert state is not None
        log_density = super().log_density(part, state, outcome)
        return np.where((state[-1] > 0) & (abs(log_density) < -HOPELESS), log_density, HOPELESS)


def _size(state: Any) -> Any:
    """A few scalars stay inside the fused loop; a long vector needs a loop of its own."""
    return sum(map(abs, state)) if len(state) <= 16 else np.sum(abs(state))


def _kept_if(sound: Any, state: Any) -> list[Any]:
    return [np.where(sound, part, 0.0) for part in (state if len(state) <= 16 else [state])]
