"""NumPy's functions on values, composed from the graph's operations."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from islandpf.compiler.algebra import Untraceable
from islandpf.compiler.values import FUNCTIONS, Value, apply, constant, joined, lift, lift_all


def lookup(table: Any, index: Any) -> Any:
    """`table[index]`, where either is a value."""
    table, index = lift_all(table, index)
    if index.dims:
        return lift(index.algebra, [lookup(table, one) for one in index])
    term = table.algebra.apply("lookup", [table.term, index.term], [math.prod(table.dims[1:])])
    return Value(table.algebra, term, table.dims[1:])


def cholesky(matrix: Value) -> Any:
    """The lower factor of a positive semi-definite matrix."""
    return Value(matrix.algebra, matrix.algebra.apply("cholesky", [matrix.term], [len(matrix)]), matrix.dims)


def solve_lower(factor: Value, right: Value) -> Any:
    """z such that `factor @ z == right`."""
    return Value(right.algebra, right.algebra.apply("solve", [factor.term, right.term], [len(right)]), right.dims)


def _matmul(left: Any, right: Any) -> Value:
    a, b = lift_all(left, right)
    if not (0 < len(a.dims) <= 2 and 0 < len(b.dims) <= 2 and a.dims[-1] == b.dims[0]):
        raise ValueError(f"cannot multiply matrices of shapes {a.dims} and {b.dims}")
    inner = b.dims[0]
    term = a.algebra.apply("matmul", [a.term, b.term], [a.width // inner, inner, b.width // inner])
    return Value(a.algebra, term, a.dims[:-1] + b.dims[1:])


def _divide(numerator: Any, denominator: Any) -> Any:
    """Halving is exactly a multiplication, which is much quicker."""
    halves = type(denominator) is int and denominator in (2, 4, 8)
    return numerator * (1 / denominator) if halves else apply("divide", numerator, denominator)


def _power(base: Any, exponent: Any) -> Any:
    """Square roots and small whole powers stay clear of libm."""
    if isinstance(exponent, int | float):
        if exponent == 0.5:
            return np.sqrt(base)
        if abs(exponent) in range(1, 9):
            product = functools.reduce(np.multiply, [base] * int(abs(exponent)))
            return product if exponent > 0 else np.reciprocal(product)
    return apply("power", base, exponent)


def _along(value: Value, axis: int | None) -> Value:
    """The value with the axis to be reduced in front."""
    if not value.dims:
        raise Untraceable("it reduces over the particles")
    return value.reshape(-1) if axis is None else value.rearranged(lambda i: np.moveaxis(i, axis, 0))


def _sum(value: Value, axis: int | None = None) -> Value:
    parts = _along(value, axis)
    return _matmul(constant(parts.algebra, np.ones(len(parts))), parts)


def _fold(combine: np.ufunc) -> Callable[..., Any]:
    return lambda value, axis=None: functools.reduce(combine, _along(value, axis))


def _combine(arrange: Callable[..., Any]) -> Callable[..., Value]:
    """A function that joins arrays, done on the indices of their components."""

    def combine(things: Sequence[Any], *args: Any, **options: Any) -> Value:
        values = lift_all(*things)
        starts = np.cumsum([0, *(value.width for value in values)])
        indices = [start + np.arange(v.width).reshape(v.dims) for start, v in zip(starts, values, strict=False)]
        return joined(values).rearranged(lambda _: arrange(indices, *args, **options))

    return combine


def _rearrange(arrange: Callable[..., Any]) -> Callable[..., Value]:
    def rearrange(value: Value, *args: Any, **options: Any) -> Value:
        if not value.dims and arrange is not np.broadcast_to:
            raise Untraceable(f"it calls {arrange.__name__} on a scalar state")
        return value.rearranged(lambda indices: arrange(indices, *args, **options))

    return rearrange


def _both(a: Any, b: Any) -> Any:
    return np.where(a, b, 0.0) != 0


def _either(a: Any, b: Any) -> Any:
    return np.where(a, 1.0, b) != 0


def _norm(value: Value, ord: Any = None, axis: int | None = None) -> Any:
    if ord is not None and (ord not in (1, 2) or (len(value.dims) > 1 and axis is None)):
        raise ValueError("np.linalg.norm takes vectors, with an order of 1 or 2")
    return _sum(abs(value), axis) if ord == 1 else np.sqrt(_sum(value * value, axis))


def _outer(left: Any, right: Any) -> Value:
    column, row = lift_all(left, right)
    return _matmul(column.reshape(-1, 1), row.reshape(1, -1))


def _diag(value: Value) -> Value:
    if len(value.dims) == 2:
        return value.rearranged(np.diag)
    zero_first = joined(lift_all(0.0, value))
    return zero_first.rearranged(lambda indices: np.diag(indices[1:]))


def _clip(value: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for bound, limit in ((a_min, np.maximum), (min, np.maximum), (a_max, np.minimum), (max, np.minimum)):
        value = value if bound is None else limit(value, bound)
    return value


_JOINS: tuple[Any, ...] = (np.stack, np.concatenate, np.hstack, np.vstack)
_REARRANGEMENTS: tuple[Any, ...] = (
    np.roll,
    np.flip,
    np.transpose,
    np.reshape,
    np.ravel,
    np.tile,
    np.repeat,
    np.broadcast_to,
)

FUNCTIONS.update(
    {
        np.matmul: _matmul,
        np.dot: _matmul,
        np.divide: _divide,
        np.power: _power,
        np.float_power: _power,
        np.positive: lambda x: x,
        np.fabs: np.absolute,
        np.square: lambda x: x * x,
        np.hypot: lambda a, b: np.sqrt(a * a + b * b),
        np.exp2: lambda x: np.exp(x * math.log(2)),
        np.log2: lambda x: np.log(x) / math.log(2),
        np.log10: lambda x: np.log(x) / math.log(10),
        np.logaddexp: lambda a, b: np.maximum(a, b) + np.log1p(np.exp(-abs(np.where(a == b, 0.0, a - b)))),
        np.deg2rad: lambda x: x * (math.pi / 180),
        np.radians: lambda x: x * (math.pi / 180),
        np.rad2deg: lambda x: x * (180 / math.pi),
        np.degrees: lambda x: x * (180 / math.pi),
        np.greater: lambda a, b: np.less(b, a),
        np.greater_equal: lambda a, b: np.less_equal(b, a),
        np.isnan: lambda x: x != x,
        np.isfinite: lambda x: abs(x) < math.inf,
        np.logical_not: lambda x: x == 0,
        np.invert: lambda x: x == 0,
        np.logical_and: _both,
        np.bitwise_and: _both,
        np.logical_or: _either,
        np.bitwise_or: _either,
        np.any: lambda x, axis=None: _sum(x != 0, axis) > 0,
        np.all: lambda x, axis=None: _sum(x == 0, axis) == 0,
        np.where: lambda test, yes, no: apply("where", test, yes, no),
        np.clip: _clip,
        np.round: lambda x, decimals=0: np.rint(x * 10.0**decimals) / 10.0**decimals,
        np.choose: lambda index, table: lookup(table, index),
        np.zeros_like: lambda x: lift(x.algebra, 0.0).broadcast_to(x.dims),
        np.ones_like: lambda x: lift(x.algebra, 1.0).broadcast_to(x.dims),
        np.full_like: lambda x, fill: lift(x.algebra, fill).broadcast_to(x.dims),
        np.sum: _sum,
        np.mean: lambda x, axis=None: _sum(x, axis) / len(_along(x, axis)),
        np.cumsum: lambda x: _matmul(constant(x.algebra, np.tri(x.width)), _along(x, None)),
        np.prod: _fold(np.multiply),
        np.max: _fold(np.maximum),
        np.min: _fold(np.minimum),
        np.amax: _fold(np.maximum),
        np.amin: _fold(np.minimum),
        np.linalg.norm: _norm,
        np.outer: _outer,
        np.diag: _diag,
        **{join: _combine(join) for join in _JOINS},
        **{arrange: _rearrange(arrange) for arrange in _REARRANGEMENTS},
    }
)
