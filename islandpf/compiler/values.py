"""`Value`: what a model's expressions are made of. It behaves as one particle's NumPy scalar or array."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from islandpf.compiler.algebra import Algebra, Noise, Source, Untraceable
from islandpf.compiler.operations import ELEMENTWISE
from islandpf.errors import ModelError

Shape = tuple[int, ...]

FUNCTIONS: dict[Any, Callable[..., Any]] = {}
"""The NumPy functions that are not single operations; `functions` fills it."""


_BITWISE = (np.bitwise_and, np.bitwise_or, np.invert)
_COMPARISONS = ("less", "less_equal", "equal", "not_equal")


class Value(NDArrayOperatorsMixin):
    """A term of an algebra, and the shape in which its components are arranged."""

    __slots__ = ("algebra", "dims", "term")

    def __init__(self, algebra: Algebra, term: Any, dims: Shape) -> None:
        self.algebra, self.term, self.dims = algebra, term, dims

    @property
    def width(self) -> int:
        """The number of components."""
        return math.prod(self.dims)

    @property
    def shape(self) -> Shape:
        """A scalar has none to give: code that asks for it wants to know the number of particles."""
        return self.dims or np.asarray(self, dtype=float).shape

    @property
    def T(self) -> "Value":
        return self.rearranged(np.transpose)

    def rearranged(self, arrange: Callable[[Any], Any]) -> "Value":
        """Select or reorder components, by doing the same to an array of their indices."""
        indices = np.asarray(arrange(np.arange(self.width).reshape(self.dims)))
        return type(self)(
            self.algebra, self.algebra.apply("take", [self.term], indices.ravel().tolist()), indices.shape
        )

    def broadcast_to(self, dims: Shape) -> "Value":
        return self if dims == self.dims else self.rearranged(lambda indices: np.broadcast_to(indices, dims))

    def reshape(self, *dims: Any) -> "Value":
        return type(self)(self.algebra, self.term, np.empty(self.dims, bool).reshape(*dims).shape)

    def astype(self, dtype: Any) -> Any:
        if self.algebra.count is not None and not self.dims:
            return np.asarray(self).astype(dtype)
        kind = np.dtype(dtype).kind
        return np.trunc(self) if kind in "iu" else self != 0 if kind == "b" else self

    def copy(self) -> "Value":
        return type(self)(self.algebra, self.term, self.dims)

    def sum(self, axis: int | None = None) -> Any:
        return np.sum(self, axis=axis)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, Truth):
            raise ModelError("a mask would give each particle a vector of another length; use np.where(mask, a, b)")
        if isinstance(index, Value):
            return FUNCTIONS[np.choose](index, self)
        if not self.dims:
            raise Untraceable("it indexes a scalar state")
        return self.rearranged(lambda indices: indices[index])

    def __setitem__(self, index: Any, thing: Any) -> None:
        """Unlike NumPy's, a slice that was taken earlier does not change with it."""
        new = lift(self.algebra, thing)
        if isinstance(index, Truth):
            self.term = apply("where", index, new, self).term
            return
        indices = np.arange(self.width).reshape(self.dims)
        indices[index] = self.width + np.arange(new.width).reshape(new.dims)
        self.term = joined([self, new]).rearranged(lambda _: indices).term

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(self.dims[0])) if self.dims else iter(np.asarray(self, dtype=float))

    def __bool__(self) -> bool:
        if self.algebra.count is None:
            raise Untraceable("it, or a function that it calls, has a Python `if` on a state or on the step")
        return bool(np.asarray(self))

    def __float__(self) -> float:
        return float(np.asarray(self, dtype=float))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        if self.algebra.count is None and (dtype is None or np.dtype(dtype).kind == "O"):
            # So that np.array([[a, b], [c, d]]) makes a matrix of objects, which `lift` takes.
            objects = np.empty(self.dims, object)
            for index in np.ndindex(self.dims):
                objects[index] = self[index] if self.dims else self
            return objects
        numbers = self.algebra.array(self.term).reshape(*self.dims, -1)
        return numbers.astype(dtype or (bool if isinstance(self, Truth) else float), copy=False)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        out = options["out"][0] if "out" in options else None
        if isinstance(out, Value):  # As for `x += y`. A scalar is a number, which is replaced and not changed.
            result = getattr(ufunc, method)(*inputs, **{key: v for key, v in options.items() if key != "out"})
            if not out.dims:
                return result
            out[...] = result
            return out
        on_truths = all(isinstance(thing, Truth) or not isinstance(thing, Value) for thing in inputs)
        if method == "__call__" and not options and (on_truths or ufunc not in _BITWISE):
            if ufunc is np.add and all(isinstance(thing, Truth) for thing in inputs):
                return np.logical_or(*inputs)
            if ufunc in FUNCTIONS:
                return FUNCTIONS[ufunc](*inputs)
            if ufunc.__name__ in ELEMENTWISE and ufunc is getattr(np, ufunc.__name__, None):
                return apply(ufunc.__name__, *inputs)
        return self._on_arrays(getattr(ufunc, method), ufunc.__name__, inputs, options)

    def __array_function__(self, function: Any, types: Any, inputs: Sequence[Any], options: Any) -> Any:
        if function in FUNCTIONS:
            return FUNCTIONS[function](*inputs, **options)
        return self._on_arrays(function, function.__name__, inputs, options)

    def _on_arrays(self, function: Any, name: str, inputs: Sequence[Any], options: Any) -> Any:
        if self.algebra.count is None:
            raise Untraceable(f"it calls {name}, which is not among the compiled operations")
        return function(*_arrays(inputs), **{key: _arrays(value) for key, value in options.items()})


class Truth(Value):
    """The outcome of a comparison. `&`, `|` and `~` compile for these alone."""

    __slots__ = ()


def _arrays(thing: Any) -> Any:
    if isinstance(thing, list | tuple):
        return type(thing)(_arrays(item) for item in thing)
    return np.asarray(thing) if isinstance(thing, Value) else thing


def algebra_of(*things: Any) -> Algebra | None:
    """The algebra of the first value among these, looking inside lists and arrays of objects."""
    for thing in things:
        if isinstance(thing, Value):
            return thing.algebra
        if isinstance(thing, np.ndarray) and thing.dtype == object:
            thing = list(thing.flat)
        if isinstance(thing, list | tuple) and (found := algebra_of(*thing)):
            return found
    return None


def lift(algebra: Algebra, thing: Any) -> Value:
    """A number, array, list or value, as a value.

    While particles are being computed, an array whose last axis is as long as their number is theirs.
    """
    if isinstance(thing, Value):
        return thing
    if isinstance(thing, np.ndarray) and thing.dtype == object:
        return lift(algebra, thing.tolist())
    if isinstance(thing, list | tuple) and len(thing) != algebra.count and not _is_plain(thing):
        items = [lift(algebra, item) for item in thing]
        dims = np.broadcast_shapes(*(item.dims for item in items))
        return joined([item.broadcast_to(dims) for item in items]).reshape(len(items), *dims)
    numbers = np.asarray(thing)
    if numbers.dtype.kind not in "biuf" or numbers.size == 0:
        raise TypeError(f"expected numbers, not {type(thing).__name__} {thing!r:.40}")
    numbers = numbers.astype(float)
    if numbers.ndim and numbers.shape[-1] == algebra.count:
        return Value(algebra, numbers.reshape(-1, numbers.shape[-1]), numbers.shape[:-1])
    return cast(Value, constant(algebra, numbers))


def constant(algebra: Algebra, numbers: Any) -> Any:
    """Numbers that are the same for all particles, whatever their shape."""
    return Value(algebra, algebra.constant(np.ravel(numbers).astype(float)), np.shape(numbers))


def _is_plain(items: Sequence[Any]) -> bool:
    return all(_is_plain(item) if isinstance(item, list | tuple) else np.isscalar(item) for item in items)


def lift_all(*things: Any) -> list[Value]:
    """The things as values, of which at least one already holds a value."""
    algebra = algebra_of(*things)
    assert algebra is not None
    return [lift(algebra, thing) for thing in things]


def apply(op: str, *things: Any) -> Any:
    """An elementwise operation, with NumPy's broadcasting."""
    values = lift_all(*things)
    shapes = {value.dims for value in values} - {()}
    dims = np.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())
    terms = [(value if value.width == 1 else value.broadcast_to(dims)).term for value in values]
    return (Truth if op in _COMPARISONS else Value)(values[0].algebra, values[0].algebra.apply(op, terms), dims)


def joined(values: Sequence[Value]) -> Value:
    """All the components of these values, as one vector."""
    algebra = values[0].algebra
    term = algebra.apply("concat", [value.term for value in values])
    return Value(algebra, term, (sum(value.width for value in values),))


def read(algebra: Algebra, source: Source, start: int, dims: Shape = ()) -> Any:
    """A stretch of a program's inputs."""
    return Value(algebra, algebra.read(source, start, math.prod(dims)), dims)


def draw(algebra: Algebra, kind: Noise, dims: Shape = ()) -> Any:
    """Fresh standard normal or uniform noise."""
    return Value(algebra, algebra.noise(kind, math.prod(dims)), dims)
