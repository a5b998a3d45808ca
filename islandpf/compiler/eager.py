"""The algebra of NumPy arrays: the path for models that cannot be traced, and for looking into a graph."""

import math
from collections.abc import Sequence

import numpy as np

from islandpf.arrays import Floats
from islandpf.compiler.algebra import ZERO_COLUMN, ZERO_PIVOT, Algebra, Count, Noise, Scope, Source, Turn, check_turns
from islandpf.compiler.operations import ELEMENTWISE
from islandpf.kernels import random
from islandpf.kernels.samplers import SAMPLERS

_MISDRAWN_KEPT = 64


class Eager(Algebra):
    """A term has a row for each component, and a column for each particle or one for them all."""

    count: int

    def __init__(self, state: Floats, step_data: Floats, key: int = 0, first: int = 0) -> None:
        self.count = state.shape[1]
        self._inputs = {"state": state, "given": step_data[:, None]}
        self._key, self._first = key, first
        self.scope, self._scope_key, self._turns = Scope(), key, 1
        self.strays: list[tuple[Floats, int, int]] = []
        """Of each lookup that went off its table along an axis: the indices, that axis and its length."""
        self.misdrawn: list[tuple[str, list[Floats], Floats]] = []
        """Each sampler, or check of a scale, that gave a NaN: its name, its operands and its result."""
        self._generator: np.random.Generator | None = None

    def constant(self, values: Floats) -> Floats:
        return values[:, None]

    def read(self, source: Source, start: int, width: int) -> Floats:
        return self._inputs[source][start : start + width]

    def noise(self, kind: Noise, width: int) -> Floats:
        """The very draws that a compiled program gets."""
        even = self.count + self.count % 2
        rows, none = np.empty((width, even)), np.empty((0, even))
        normals, uniforms = (rows, none) if kind == "normal" else (none, rows)
        random.noise(normals, uniforms, even, self._scope_key, self._first, self.scope.draw(kind, width))
        return rows[:, : self.count]

    def apply(self, op: str, operands: Sequence[Floats], numbers: Sequence[int] = ()) -> Floats:
        if op == "lookup":
            for axis, (index, length) in enumerate(zip(operands[1:], axes(len(operands[0]), numbers), strict=True)):
                if ((index < 0) | (index >= length)).any():
                    self.strays.append((self.array(index), axis, length))
        result = evaluate(op, operands, numbers)
        watched = (op in SAMPLERS or op == "nonnegative") and len(self.misdrawn) < _MISDRAWN_KEPT
        if watched and np.isnan(result).any():
            self.misdrawn.append((op, list(operands), result))
        return result

    def repeat(self, count: Count, start: Floats, turn: Turn) -> Floats:
        scope, key, turns, last = self.scope, self._scope_key, self._turns, Scope()
        check_turns(turns * count.term.item())
        self._turns *= max(int(count.term.item()), 1)
        try:
            for index in range(int(count.term.item())):
                self._scope_key = random.turn_key(key, scope.loops, index)
                self.scope = last = Scope()
                start = turn(np.full((1, 1), float(index)), start)
        finally:
            self.scope, self._scope_key, self._turns = scope, key, turns
        scope.add_loop(count, last)
        return start

    def array(self, term: Floats) -> Floats:
        return np.broadcast_to(term, (len(term), self.count)).copy()

    @property
    def lent_generator(self) -> bool:
        return self._generator is not None

    def generator(self) -> np.random.Generator:
        if self._generator is None:
            self._generator = np.random.default_rng([self._key % 2**64, self._first])
        return self._generator


def evaluate(op: str, operands: Sequence[Floats], numbers: Sequence[int]) -> Floats:
    """One operation. NaN and infinities pass quietly: whoever reads the result looks for them."""
    with np.errstate(all="ignore"):
        if op in ELEMENTWISE:
            return np.asarray(ELEMENTWISE[op].evaluate(*operands))
        count = max(operand.shape[1] for operand in operands)
        match op:
            case "take":
                return operands[0][list(numbers)]
            case "concat":
                return np.concatenate([np.broadcast_to(part, (len(part), count)) for part in operands])
            case "lookup":
                return _lookup(operands[0], operands[1:], numbers, count)
            case "interp":
                return np.asarray(np.interp(operands[2], operands[0][:, 0], operands[1][:, 0]))
            case "slope":
                xs, ys, x = operands
                slopes: Floats = np.r_[0.0, np.diff(ys[:, 0]) / np.diff(xs[:, 0]), 0.0]
                return slopes[np.searchsorted(xs[:, 0], x, "right")]
            case "matmul":
                p, q, r = numbers
                left, right = operands[0].reshape(p, q, -1), operands[1].reshape(q, r, -1)
                return np.asarray(np.einsum("pq...,qr...->pr...", left, right).reshape(p * r, count))
            case "cholesky":
                return _cholesky(operands[0].reshape(numbers[0], numbers[0], count)).reshape(-1, count)
            case _:
                return _solve(operands[0].reshape(numbers[0], numbers[0], -1), operands[1], count)


def axes(size: int, numbers: Sequence[int]) -> tuple[int, ...]:
    """The length of each axis that a lookup indexes, in a table of this size."""
    return size // math.prod(numbers), *numbers[1:]


def _lookup(table: Floats, indices: Sequence[Floats], numbers: Sequence[int], count: int) -> Floats:
    valid, row = np.ones((1, count), bool), np.zeros((1, count), int)
    for index, length in zip(indices, axes(len(table), numbers), strict=True):
        valid = valid & (index >= 0) & (index < length)
        row = row * length + np.where(valid, index, 0).astype(int)
    places = row * numbers[0] + np.arange(numbers[0])[:, None]
    return np.where(valid, np.broadcast_to(table, (len(table), count))[places, np.arange(count)], np.nan)


def _cholesky(matrix: Floats) -> Floats:
    factor, diagonal = np.zeros(matrix.shape), np.einsum("ii...->i...", matrix)
    for b in range(len(matrix)):
        column = matrix[b:, b] - np.einsum("ak...,k...->a...", factor[b:, :b], factor[b, :b])
        pivot = np.sqrt(np.where(abs(column[0]) <= ZERO_PIVOT * diagonal[b], 0.0, column[0]))
        negligible = column**2 <= ZERO_COLUMN**2 * diagonal[b:] * diagonal[b]
        factor[b:, b] = np.where(pivot == 0, np.where(negligible, 0.0, np.nan), column / pivot)
    return factor


def _solve(factor: Floats, right: Floats, count: int) -> Floats:
    solution = np.zeros((len(right), count))
    for a in range(len(right)):
        solution[a] = (right[a] - (factor[a, :a] * solution[:a]).sum(axis=0)) / factor[a, a]
    return solution
