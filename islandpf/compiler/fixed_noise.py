"""Noise under control: draws that are read from a program's inputs, or are left at the middle of their range."""

from typing import Any

import numpy as np

from islandpf.compiler.algebra import Algebra, Count, Delegating, Noise, Turn, Untraceable


class DrawRows:
    """Hands out the input rows from `start` on. A draw inside loops gets rows for every turn, and looks up its own."""

    def __init__(self, algebra: Algebra, start: int) -> None:
        self._algebra, self._next = algebra, start
        self._turns: int | None = 1
        self._turn: Any = None

    def take(self, width: int) -> Any:
        if self._turns is None:
            raise Untraceable("the number of its draws differs between rows")
        rows = self._algebra.read("state", self._next, width * self._turns)
        self._next += width * self._turns
        return rows if self._turn is None else self._algebra.apply("lookup", [rows, self._turn], [width])

    def repeat(self, count: Count, start: Any, turn: Turn) -> Any:
        algebra, first, turns, outer = self._algebra, self._next, self._turns, self._turn

        def counted(index: Any, carried: Any) -> Any:
            self._next, self._turns, self._turn = first, turns and count.fixed and turns * count.fixed, index
            if outer is not None:
                self._turn = algebra.apply("add", [algebra.apply("multiply", [outer, count.term]), index])
            return turn(index, carried)

        result = algebra.repeat(count, start, counted)
        self._turns, self._turn = turns, outer
        return result


class FixedNoise(Delegating):
    """Another algebra, whose normal draws are the input rows from `start` on, or zero if that is None.

    Uniform draws are one half.
    """

    def __init__(self, inner: Algebra, start: int | None = None) -> None:
        super().__init__(inner)
        self._rows = None if start is None else DrawRows(inner, start)

    def noise(self, kind: Noise, width: int) -> Any:
        if kind == "uniform" or self._rows is None:
            return self.constant(np.full(width, 0.5 * (kind == "uniform")))
        return self._rows.take(width)

    def repeat(self, count: Count, start: Any, turn: Turn) -> Any:
        return (self._rows or self._inner).repeat(count, start, turn)
