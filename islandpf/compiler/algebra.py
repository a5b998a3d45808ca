"""What an expression is computed with: a graph that records it, or NumPy arrays that carry it out.

A term is a flat vector of some width, for one particle. Besides the elementwise operations, whose operands
have one width or a width of 1, there are these, with matrices flattened row by row:

    take      (a), numbers = indices     the chosen components of a
    concat    (a, b, ...)                end to end
    matmul    (a, b), numbers = p, q, r  a p-by-q matrix times a q-by-r one
    cholesky  (a), numbers = m           the lower factor of a semi-definite matrix; NaN for any other
    solve     (l, b), numbers = m        z such that l z = b, for lower triangular l
    lookup    (table, i, j, ...), numbers = m, J, ...
                                         the m numbers at [i, j, ...] of a table whose axes after the first have the
                                         lengths J, ..., m; NaN off the table. If m is 1, the indices may be vectors.
    interp    (xs, ys, x)                as NumPy's; `slope` is its derivative
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from islandpf.arrays import Floats
from islandpf.errors import ModelError

Source = Literal["state", "given"]
"""The rows that each particle brings along, and the numbers of the step that all particles share."""

Noise = Literal["normal", "uniform"]

# A Cholesky pivot this small beside its diagonal entry is rounding error, and counts as zero.
ZERO_PIVOT = 1e-12
ZERO_COLUMN = 1e-5


MAX_TURNS = 100_000
"""Of a loop, times those of the loops around it."""

Turn = Callable[[Any, Any], Any]
"""The body of a loop: from the number of the turn and the term that is carried, the term to carry on."""


class Count(NamedTuple):
    """How often a loop turns."""

    term: Any
    """One number, which all particles share."""
    fixed: int | None
    """The same, if it is the same at every step."""


def check_turns(turns: float) -> None:
    if not 0 <= turns <= MAX_TURNS:
        raise ModelError(
            f"a row would take {turns:,.0f} substeps and the limit is {MAX_TURNS:,}; take fewer, or split a long gap "
            "with blank rows"
        )


@dataclass
class Scope:
    """The draws of a program, or of one turn of a loop. Each scope numbers its own from zero."""

    drawn: dict[str, int] = field(default_factory=lambda: {"normal": 0, "uniform": 0})
    loops: int = 0
    taken: dict[str, float] = field(default_factory=lambda: {"normal": 0, "uniform": 0})
    """With those of its loops; infinite if that differs between steps."""

    def draw(self, kind: Noise, width: int) -> int:
        """The number of the first."""
        self.drawn[kind] += width
        self.taken[kind] += width
        return self.drawn[kind] - width

    def add_loop(self, count: Count, turn: "Scope") -> None:
        self.loops += 1
        for kind, each in turn.taken.items():
            self.taken[kind] += each and each * (math.inf if count.fixed is None else count.fixed)


class Untraceable(Exception):
    """The model does something that a graph cannot record."""


class Meaningless(ValueError):
    """The model does something for which NumPy would give nonsense without a word."""


class Algebra(ABC):
    """Makes terms out of terms."""

    count: int | None = None
    """How many particles are being computed, if any are."""
    precision = 0.0
    """The rounding error of the coarsest floats that were asked for. They are computed as doubles all the same."""
    gave_blocks = False
    """Whether a vector has been turned into a plain array of all the particles."""

    @abstractmethod
    def constant(self, values: Floats) -> Any:
        """A flat vector that is the same for all particles."""

    def table(self, values: Floats) -> Any:
        """A constant of any size, for `lookup` and `interp` alone."""
        return self.constant(values)

    @abstractmethod
    def read(self, source: Source, start: int, width: int) -> Any:
        """A stretch of the inputs."""

    @abstractmethod
    def noise(self, kind: Noise, width: int) -> Any:
        """Fresh draws."""

    @abstractmethod
    def apply(self, op: str, operands: Sequence[Any], numbers: Sequence[int] = ()) -> Any:
        """The result of an operation."""

    @abstractmethod
    def repeat(self, count: Count, start: Any, turn: Turn) -> Any:
        """What is carried after the last turn of a loop."""

    def array(self, term: Any) -> Floats:
        """The term's numbers, with a row for each component and a column for each particle."""
        raise Untraceable("it needs the numbers of a state")

    def generator(self) -> np.random.Generator:
        """A reproducible source of randomness for code that samples by itself."""
        raise Untraceable("it uses step.rng")


class Delegating(Algebra):
    """Does all as another algebra does, so that a subclass can change one thing."""

    def __init__(self, inner: Algebra) -> None:
        self._inner, self.count = inner, inner.count

    def constant(self, values: Floats) -> Any:
        return self._inner.constant(values)

    def table(self, values: Floats) -> Any:
        return self._inner.table(values)

    def read(self, source: Source, start: int, width: int) -> Any:
        return self._inner.read(source, start, width)

    def noise(self, kind: Noise, width: int) -> Any:
        return self._inner.noise(kind, width)

    def apply(self, op: str, operands: Sequence[Any], numbers: Sequence[int] = ()) -> Any:
        return self._inner.apply(op, operands, numbers)

    def repeat(self, count: Count, start: Any, turn: Turn) -> Any:
        return self._inner.repeat(count, start, turn)

    def array(self, term: Any) -> Floats:
        return self._inner.array(term)

    def generator(self) -> np.random.Generator:
        return self._inner.generator()
