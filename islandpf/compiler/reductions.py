"""Sums, extremes, moments and order statistics over a value's own components."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from islandpf.compiler.algebra import Untraceable
from islandpf.compiler.functions import laid_out_as_operands, matmul
from islandpf.compiler.values import FLOAT, Value, constant

MAX_SORTED = 64

_UNROLLED = 16
"""Up to this many components are combined one by one, which keeps them in one loop over the particles."""


def _in_front(value: Value, axis: Any) -> tuple[Value, tuple[int, ...]]:
    """Floats, with the axes to go along as one first axis; and those axes."""
    if not isinstance(value, Value) or not value.dims:
        raise Untraceable("it reduces over the particles")
    axes = normalize_axis_tuple(range(len(value.dims)) if axis is None else axis, len(value.dims))
    count = math.prod(value.dims[one] for one in axes)
    rest = [length for one, length in enumerate(value.dims) if one not in axes]
    return value.typed(FLOAT).rearranged(lambda p: np.moveaxis(p, axes, range(len(axes))).reshape(count, *rest)), axes


def _reduction(function: Any, along: Callable[..., Any], *takes: str) -> Callable[..., Value]:
    """NumPy's function, from one that reduces the first axis and `takes` some of its keywords."""

    def reduce(value: Value, axis: Any = None, *, dtype: Any = None, keepdims: bool = False, **options: Any) -> Value:
        if options.keys() - set(takes):
            raise Untraceable(f"it calls {function.__name__} with arguments that do not compile")
        parts, axes = _in_front(value if dtype is None else value.converted(np.dtype(dtype)), axis)
        result: Value = along(parts, **options)
        dims = [1 if one in axes else length for one, length in enumerate(value.dims) if keepdims or one not in axes]
        return Value(
            value.algebra, result.term, tuple(dims), _type_of(function, value.dtype if dtype is None else dtype)
        )

    return reduce


@functools.cache
def _type_of(function: Any, dtype: Any) -> np.dtype[Any]:
    return np.asarray(function(np.ones(2, dtype))).dtype


def _sum(parts: Any) -> Any:
    flat = parts if len(parts.dims) < 3 else parts.reshape(len(parts), -1)
    return matmul(constant(parts.algebra, np.ones(len(parts))), flat).reshape(parts.dims[1:])


def _fold(combine: np.ufunc, parts: Value) -> Any:
    if not len(parts):
        if combine.identity is None:
            raise ValueError(f"an empty vector has no {combine.__name__}")
        return constant(parts.algebra, np.full(parts.dims[1:], combine.identity))
    while len(parts) > _UNROLLED:
        half = len(parts) // 2
        parts = np.concatenate([combine(parts[:half], parts[half : 2 * half]), parts[2 * half :]])  # type: ignore[assignment]
    return functools.reduce(combine, parts)


def _mean(parts: Value) -> Any:
    return _sum(parts) / len(parts)


def _variance(parts: Value, ddof: float = 0) -> Any:
    return _sum(np.square(parts - _mean(parts))) / max(len(parts) - ddof, 0)


def _first_extreme(extreme: np.ufunc, parts: Value) -> Any:
    """As in NumPy, a NaN beats every number."""
    numbers = constant(parts.algebra, np.arange(len(parts)).reshape(-1, *[1] * (len(parts.dims) - 1)))
    return _fold(np.minimum, np.where((parts == _fold(extreme, parts)) | np.isnan(parts), numbers, len(parts)))  # type: ignore[arg-type]


def _comparators(count: int) -> Iterator[tuple[list[int], list[int]]]:
    """Batcher's merge exchange, a layer at a time: pairs to be put in order (Knuth's Algorithm 5.2.2M)."""
    top = 1 << (count - 1).bit_length() >> 1
    for p in (top >> shift for shift in range(top.bit_length())):
        q, r, d = top, 0, p
        while d:
            low = [i for i in range(count - d) if i & p == r]
            yield low, [i + d for i in low]
            d, q, r = q - p, q >> 1, p


def _sorted(parts: Value) -> Value:
    """NaN goes last."""
    if len(parts) > MAX_SORTED:
        raise Untraceable(f"it sorts more than {MAX_SORTED} components")
    parts = parts.copy()
    for low, high in _comparators(len(parts)):
        a, b = parts[low], parts[high]
        swap = (b < a) | np.isnan(a)
        parts[low + high] = np.concatenate([np.where(swap, b, a), np.where(swap, a, b)])
    return parts


def _quantile(level: float, parts: Value) -> Any:
    if not len(parts):
        raise ValueError("an empty vector has no median or quantile")
    ordered, (below, fraction) = _sorted(parts), divmod(level * (len(parts) - 1), 1)
    low = ordered[int(below)]
    between = (1 - fraction) * low + fraction * ordered[int(below) + 1] if fraction else low
    return np.where(np.isnan(ordered[-1]), math.nan, between)


def _at_level(scale: float) -> Callable[..., Value]:
    def quantile(value: Value, q: Any, axis: Any = None, *, keepdims: bool = False) -> Value:
        if not isinstance(q, int | float) or not 0 <= q <= scale:
            raise Untraceable("it asks for a quantile at a level that is not one plain number")
        return _reduction(np.median, functools.partial(_quantile, q / scale))(value, axis, keepdims=keepdims)

    return quantile


def _keeping_shape(function: Any, along: Callable[[Value], Value], default: int | None) -> Callable[..., Value]:
    """The same for a function that gives a result for each component."""

    def transform(value: Value, axis: int | None = default) -> Value:
        parts, _ = _in_front(value, axis)
        result = along(parts).typed(_type_of(function, value.dtype))
        if axis is None:
            return result
        return laid_out_as_operands(result.rearranged(lambda places: np.moveaxis(places, 0, axis)).copy(), [value])

    return transform


def _scan(combine: np.ufunc, parts: Any) -> Any:
    if len(parts) <= _UNROLLED:
        totals = list(parts)
        for i in range(1, len(totals)):
            totals[i] = combine(totals[i - 1], totals[i])
        return np.stack(totals) if totals else parts
    for gap in (1 << power for power in range((len(parts) - 1).bit_length())):
        parts = np.concatenate([parts[:gap], combine(parts[:-gap], parts[gap:])])
    return parts


def _norm(value: Value, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    of_vectors = isinstance(axis, int) or len(value.dims) == 1
    if ord not in ((None, 1, 2, math.inf) if of_vectors else (None, "fro")):
        raise ValueError("np.linalg.norm takes vectors, with an order of 1, 2 or np.inf")
    floats = value.typed(FLOAT)
    if ord in (1, math.inf):
        return (np.sum if ord == 1 else np.max)(abs(floats), axis, keepdims=keepdims)
    return np.sqrt(np.sum(floats * floats, axis, keepdims=keepdims))


def _average(value: Any, axis: Any = None, weights: Any = None) -> Any:
    if weights is None:
        return np.mean(value, axis)
    weighted = np.multiply(value, 1.0) * weights
    if len(weighted.dims) > 1:
        raise Untraceable("it takes a weighted average of a matrix")
    return np.sum(weighted, axis) / np.sum(np.ones_like(weighted) * weights)


_ALONG: dict[Any, Callable[..., Any]] = {
    np.sum: _sum,
    np.mean: _mean,
    np.prod: functools.partial(_fold, np.multiply),
    **dict.fromkeys((np.max, np.amax), functools.partial(_fold, np.maximum)),
    **dict.fromkeys((np.min, np.amin), functools.partial(_fold, np.minimum)),
    np.nansum: lambda parts: _sum(np.where(np.isnan(parts), 0.0, parts)),
    np.nanmean: lambda parts: _sum(np.where(np.isnan(parts), 0.0, parts)) / _sum(parts == parts),
    np.ptp: lambda parts: _fold(np.maximum, parts) - _fold(np.minimum, parts),
    np.any: lambda parts: _sum(parts != 0) > 0,
    np.all: lambda parts: _sum(parts == 0) == 0,
    np.count_nonzero: lambda parts: _sum(parts != 0),
    np.argmax: functools.partial(_first_extreme, np.maximum),
    np.argmin: functools.partial(_first_extreme, np.minimum),
    np.median: functools.partial(_quantile, 0.5),
}

FUNCTIONS: dict[Any, Callable[..., Any]] = {
    **{function: _reduction(function, along) for function, along in _ALONG.items()},
    np.var: _reduction(np.var, _variance, "ddof"),
    np.std: _reduction(np.std, lambda parts, ddof=0: np.sqrt(_variance(parts, ddof)), "ddof"),
    np.quantile: _at_level(1),
    np.percentile: _at_level(100),
    np.sort: _keeping_shape(np.sort, _sorted, -1),
    np.cumsum: _keeping_shape(np.cumsum, functools.partial(_scan, np.add), None),
    np.cumprod: _keeping_shape(np.cumprod, functools.partial(_scan, np.multiply), None),
    np.linalg.norm: _norm,
    np.average: _average,
    np.trace: lambda matrix: np.sum(np.diagonal(matrix)),
}

_ASSOCIATIVE = (np.add, np.multiply, np.maximum, np.minimum, np.logaddexp, np.hypot, np.logical_and, np.logical_or)


def ufunc_method(ufunc: np.ufunc, method: str) -> Callable[..., Any] | None:
    """Such as `np.logaddexp.reduce`, if it compiles."""
    if method == "reduce" and ufunc in _ASSOCIATIVE:
        reduce = _reduction(ufunc.reduce, functools.partial(_fold, ufunc))
        return lambda value, axis=0, keepdims=False: reduce(value, axis, keepdims=keepdims)
    if method == "accumulate" and ufunc in _ASSOCIATIVE[:5]:
        return _keeping_shape(ufunc.accumulate, functools.partial(_scan, ufunc), 0)
    return None
