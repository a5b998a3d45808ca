"""What an expression is computed with: a graph that records it, or NumPy arrays that carry it out.

A term is a flat vector of some width, for one particle. Besides the elementwise operations, whose operands
have one width or a width of 1, there are these, with matrices flattened row by row:

    take      (a), numbers = indices     the chosen components of a
    concat    (a, b, ...)                end to end
    lookup    (table, i), numbers = m    row i of a table with m columns; NaN if there is no such row
    matmul    (a, b), numbers = p, q, r  a p-by-q matrix times a q-by-r one
    cholesky  (a), numbers = m           the lower factor of a semi-definite matrix; NaN for any other
    solve     (l, b), numbers = m        z such that l z = b, for lower triangular l
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from islandpf.arrays import Floats

Source = Literal["state", "given"]
"""The rows that each particle brings along, and the numbers of the step that all particles share."""

Noise = Literal["normal", "uniform"]

# A Cholesky pivot this small beside its diagonal entry is rounding error, and counts as zero.
ZERO_PIVOT = 1e-12
ZERO_COLUMN = 1e-5


class Untraceable(Exception):
    """The model does something that a graph cannot record."""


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

    @abstractmethod
    def read(self, source: Source, start: int, width: int) -> Any:
        """A stretch of the inputs."""

    @abstractmethod
    def noise(self, kind: Noise, width: int) -> Any:
        """Fresh draws."""

    @abstractmethod
    def apply(self, op: str, operands: Sequence[Any], numbers: Sequence[int] = ()) -> Any:
        """The result of an operation."""

    def array(self, term: Any) -> Floats:
        """The term's numbers, with a row for each component and a column for each particle."""
        raise Untraceable("it needs the numbers of a state")

    def generator(self) -> np.random.Generator:
        """A reproducible source of randomness for code that samples by itself."""
        raise Untraceable("it uses step.rng")


class FixedNoise(Algebra):
    """Another algebra, with its noise under control.

    Normal draws are read from the input rows from `start` on, or are zero if that is None. Uniform draws
    are one half.
    """

    def __init__(self, inner: Algebra, start: int | None = None) -> None:
        self._inner, self._next, self.count = inner, start, inner.count

    def noise(self, kind: Noise, width: int) -> Any:
        if kind == "uniform" or self._next is None:
            return self.constant(np.full(width, 0.5 * (kind == "uniform")))
        self._next += width
        return self.read("state", self._next - width, width)

    def constant(self, values: Floats) -> Any:
        return self._inner.constant(values)

    def read(self, source: Source, start: int, width: int) -> Any:
        return self._inner.read(source, start, width)

    def apply(self, op: str, operands: Sequence[Any], numbers: Sequence[int] = ()) -> Any:
        return self._inner.apply(op, operands, numbers)

    def array(self, term: Any) -> Floats:
        return self._inner.array(term)

    def generator(self) -> np.random.Generator:
        return self._inner.generator()
