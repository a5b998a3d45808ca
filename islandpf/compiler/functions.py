"""NumPy's elementwise and array functions on values, composed from the graph's operations."""

import functools
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from islandpf.compiler.algebra import Algebra, Meaningless, Untraceable
from islandpf.compiler.tables import MAX_ENTRIES
from islandpf.compiler.values import BOOL, FLOAT, Value, algebra_of, apply, constant, joined, lift, lift_all
from islandpf.errors import ModelError


def lookup(table: Any, *indices: Any) -> Any:
    """`table[i, j, ...]`, where any of them is a value. It is NaN off the table, and `bounds` has that noticed."""
    algebra = algebra_of(table, *indices)
    assert algebra is not None
    table, places = as_table(algebra, table, len(indices)), [lift(algebra, index).typed(FLOAT) for index in indices]
    if len(table.dims) < len(places) or not table.width:
        raise ValueError(f"a table of shape {table.dims} is empty, or has too few axes for {len(places)} indices")
    dims, rest = np.broadcast_shapes(*(place.dims for place in places)), table.dims[len(places) :]
    places = [place.broadcast_to(dims) if place.dims else place for place in places]
    numbers = [math.prod(rest), *table.dims[1 : len(places)]]
    if not math.prod(dims):
        return Value(algebra, None, dims + rest, table.dtype)
    if not dims or numbers[0] == 1:
        groups = [places]
    else:
        groups = [[place[at] if place.dims else place for place in places] for at in np.ndindex(dims)]
    terms = [algebra.apply("lookup", [table.term, *(place.term for place in group)], numbers) for group in groups]
    return Value(algebra, algebra.apply("concat", terms), dims + rest, table.dtype)


def as_table(algebra: Algebra, table: Any, axes: int = 1) -> Value:
    """An axis that is indexed is never taken for that of the particles, even if it is as long."""
    may_vary = not isinstance(table, np.ndarray) or table.shape[axes:][-1:] == (algebra.count,)
    if algebra_of(table) or (algebra.count is not None and may_vary):
        return lift(algebra, table)
    if np.ma.is_masked(table):
        table = table.astype(float).filled(math.nan)
    numbers = np.asarray(table)
    if numbers.dtype.kind not in "biuf" or numbers.size > MAX_ENTRIES:
        raise ModelError(
            f"a table holds up to {MAX_ENTRIES:,} numbers, not {numbers.size:,} of type {numbers.dtype}; crop it"
        )
    flat = numbers.ravel() if algebra.count is not None else np.ascontiguousarray(numbers, float).ravel()
    return Value(algebra, algebra.table(flat) if flat.size else None, numbers.shape).typed(numbers.dtype)


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    if algebra_of(xp, fp):
        raise Untraceable("it calls interp with points that depend on a state or on the step")
    (x,), xs, ys = lift_all(x), np.asarray(xp, float), np.asarray(fp, float)
    if not (xs.ndim == 1 and xs.size and xs.shape == ys.shape and (xs[1:] >= xs[:-1]).all()):
        raise Meaningless("np.interp needs points in increasing order, and a value for each; sort them")
    tables = [as_table(x.algebra, numbers).term for numbers in (xs, ys)]
    result = Value(x.algebra, x.algebra.apply("interp", [*tables, x.term]), x.dims)
    for value, beyond in ((left, np.less), (right, np.greater)):
        if value is not None:
            result = apply("where", beyond(x, xs[0 if beyond is np.less else -1]), value, result)
    return result


def _from_either_end(array: Value, index: Value) -> Any:
    return np.where(index < 0, index + len(array), index)


def entry(array: Value, index: Value) -> Any:
    """`array[index]`, for an index that differs between particles."""
    found = lookup(array, _from_either_end(array, index))
    return found if index.dims else found.unwritable()


def with_entries(array: Value, index: Value, new: Value) -> Any:
    """What an array is after `array[index] = new`, for a mask or a single index that differs between particles."""
    if index.dtype != BOOL:
        if index.dims:
            raise Untraceable("it assigns through a vector of indices that depend on the state")
        index = lookup(np.arange(len(array)), _from_either_end(array, index)) == constant(
            index.algebra, range(len(array))
        )
    return np.where(index.reshape(index.dims + (1,) * (len(array.dims) - len(index.dims))), new, array)


def cholesky(matrix: Value) -> Any:
    """The lower factor of a positive semi-definite matrix."""
    return Value(matrix.algebra, matrix.algebra.apply("cholesky", [matrix.term], [len(matrix)]), matrix.dims)


def solve_lower(factor: Value, right: Value) -> Any:
    """z such that `factor @ z == right`."""
    return Value(right.algebra, right.algebra.apply("solve", [factor.term, right.term], [len(right)]), right.dims)


def matmul(left: Any, right: Any) -> Value:
    a, b = lift_all(left, right)
    if not (0 < len(a.dims) <= 2 and 0 < len(b.dims) <= 2 and a.dims[-1] == b.dims[0]):
        raise ValueError(f"cannot multiply matrices of shapes {a.dims} and {b.dims}")
    inner, dims = b.dims[0], a.dims[:-1] + b.dims[1:]
    if not (a.width and b.width):
        return lift(a.algebra, constant(a.algebra, np.zeros(dims)))
    return Value(
        a.algebra, a.algebra.apply("matmul", [a.term, b.term], [a.width // inner, inner, b.width // inner]), dims
    )


def laid_out_as_operands(result: Value, operands: Sequence[Any]) -> Value:
    """An elementwise result keeps its operands' order in memory."""
    if len(result.dims) < 2 or not result.width:
        return result
    places = [operand.places for operand in operands if isinstance(operand, Value)]
    return result.laid_out_like(np.nditer([*places, None]).operands[-1])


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


def _both(a: Any, b: Any) -> Any:
    return apply("where", a, b, 0.0) != 0


def _either(a: Any, b: Any) -> Any:
    return apply("where", a, 1.0, b) != 0


def _differ(a: Any, b: Any) -> Any:
    a, b = lift_all(a, b)
    return (a != 0) != (b != 0)


UFUNCS: dict[Any, Callable[..., Any]] = {
    np.matmul: matmul,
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
    np.isinf: lambda x: abs(x) == math.inf,
    np.isfinite: lambda x: abs(x) < math.inf,
    np.logical_not: lambda x: x == 0,
    np.invert: lambda x: x == 0,
    np.logical_and: _both,
    np.bitwise_and: _both,
    np.logical_or: _either,
    np.bitwise_or: _either,
    np.logical_xor: _differ,
    np.bitwise_xor: _differ,
}
"""Those that are not single operations. They take floats and Python numbers, and `dispatch` sees to the types."""


def _where(test: Any, yes: Any, no: Any) -> Value:
    operands = lift_all(test, yes, no)
    kinds = (
        thing if type(thing) in (int, float) else v.dtype for thing, v in zip((yes, no), operands[1:], strict=True)
    )
    result = laid_out_as_operands(apply("where", *operands).typed(np.result_type(*kinds)), operands)
    result.is_array = True
    return result


def _joining(arrange: Callable[..., Any]) -> Callable[..., Value]:
    """A function that joins arrays, done on the places of their components."""

    def join(things: Sequence[Any], *arguments: Any, dtype: Any = None, **options: Any) -> Value:
        values = [value.copy("K") for value in lift_all(*things)]
        starts = np.cumsum([0, *(value.width for value in values)])
        places = [start + value.places for start, value in zip(starts, values, strict=False)]
        whole = joined(values)
        return (whole if dtype is None else whole.astype(dtype)).rearranged(
            lambda _: arrange(places, *arguments, **options)
        )

    return join


def _rearranging(arrange: Callable[..., Any]) -> Callable[..., Value]:
    def rearrange(value: Any, *arguments: Any, **options: Any) -> Value:
        if not isinstance(value, Value) or any(isinstance(other, Value) for other in (*arguments, *options.values())):
            raise Untraceable(f"it calls {arrange.__name__} with a state as a count, an index or a shift")
        if not value.dims and arrange is not np.broadcast_to:
            raise Untraceable(f"it calls {arrange.__name__} on a scalar state")
        return value.rearranged(lambda places: arrange(places, *arguments, **options))

    return rearrange


def _dot(left: Any, right: Any) -> Any:
    a, b = lift_all(left, right)
    if not (a.dims and b.dims):
        raise Untraceable("it calls dot on a scalar state")
    return a @ b


def _outer(left: Any, right: Any) -> Any:
    column, row = lift_all(left, right)
    return column.reshape(-1, 1) @ row.reshape(1, -1)


def _diag(value: Value, k: int = 0) -> Value:
    if len(value.dims) == 2:
        return value.rearranged(lambda places: np.diag(places, k))
    return joined(lift_all(False, value)).rearranged(lambda places: np.diag(places[1:], k))


def _append(array: Any, more: Any, axis: int | None = None) -> Any:
    parts = lift_all(array, more)
    return joined(parts) if axis is None else np.concatenate(parts, axis)


def _diff(value: Value, n: int = 1, axis: int = -1) -> Any:
    for _ in range(n):
        later, earlier = (np.take(value, range(first, value.dims[axis] - 1 + first), axis) for first in (1, 0))
        value = later != earlier if value.dtype == BOOL else later - earlier
    return value


def _clip(value: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for bound, limit in ((a_min, np.maximum), (min, np.maximum), (a_max, np.minimum), (max, np.minimum)):
        value = value if bound is None else limit(value, bound)
    return value


def _round(value: Value, decimals: int = 0) -> Any:
    rounded = np.rint(value.typed(FLOAT) * 10.0**decimals) / 10.0**decimals
    return laid_out_as_operands(rounded.typed(value.dtype), [value])


def _full_like(value: Value, fill_value: Any, dtype: Any = None) -> Value:
    filler = lift(value.algebra, fill_value).converted(value.dtype if dtype is None else np.dtype(dtype))
    result = laid_out_as_operands(filler.broadcast_to(value.dims).copy(), [value])
    result.is_array = True
    return result


def _choose(index: Any, choices: Any) -> Any:
    index, *options = lift_all(index, *choices)
    dims = np.broadcast_shapes(index.dims, *(option.dims for option in options))
    table = lift(index.algebra, [option.broadcast_to(dims) for option in options])
    if not index.dims:
        return lookup(table, index)
    columns = zip(table.reshape(len(table), -1).T, index.broadcast_to(dims).reshape(-1), strict=True)
    return joined([lookup(column, one) for column, one in columns]).reshape(dims)


def _nan_to_num(value: Any, *, nan: Any = 0.0) -> Any:
    return np.where(np.isnan(value), nan, np.clip(value, -sys.float_info.max, sys.float_info.max))


def _copyto(target: Any, source: Any) -> None:
    if not isinstance(target, Value):
        raise Untraceable("it copies a state into a plain array")
    target[...] = source


def _fill_diagonal(matrix: Any, numbers: Any) -> None:
    if not isinstance(matrix, Value):
        raise Untraceable("it copies a state into a plain array")
    matrix[np.diag_indices(min(matrix.dims))] = numbers


_JOINS: tuple[Any, ...] = (np.stack, np.concatenate, np.hstack, np.vstack)
_REARRANGEMENTS: tuple[Any, ...] = (
    *(np.roll, np.flip, np.transpose, np.reshape, np.ravel, np.tile, np.repeat, np.broadcast_to),
    *(np.take, np.delete, np.diagonal),
)

FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.interp: _interp,
    np.dot: _dot,
    np.outer: _outer,
    np.diag: _diag,
    np.append: _append,
    np.diff: _diff,
    np.clip: _clip,
    np.round: _round,
    np.around: _round,
    np.choose: _choose,
    np.copy: lambda value, order="K": value.copy(order),
    np.nan_to_num: _nan_to_num,
    np.copyto: _copyto,
    np.fill_diagonal: _fill_diagonal,
    np.full_like: _full_like,
    np.zeros_like: lambda value, dtype=None: _full_like(value, 0.0, dtype),
    np.empty_like: lambda value, dtype=None: _full_like(value, 0.0, dtype),
    np.ones_like: lambda value, dtype=None: _full_like(value, 1.0, dtype),
    **{join: _joining(join) for join in _JOINS},
    **{arrange: _rearranging(arrange) for arrange in _REARRANGEMENTS},
}
