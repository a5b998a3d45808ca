"""`Value`: one particle's NumPy scalar or array, whose arithmetic is done in an algebra.

A term holds doubles, so a value keeps NumPy's dtype beside it, and rounds where NumPy would. To tell a view from a
copy, it does each selection on a real array of its components' places, and sees whether the result shares its memory.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from islandpf.arrays import Ints
from islandpf.compiler.algebra import Algebra, Noise, Source, Untraceable
from islandpf.compiler.operations import COMPARISONS
from islandpf.errors import ModelError

Shape = tuple[int, ...]

BOOL, INT, FLOAT = np.dtype(bool), np.dtype(int), np.dtype(float)


class _Storage:
    """The components that an array shares with its views. Each assignment gives it a new term."""

    __slots__ = ("term", "version", "width", "writable")

    def __init__(self, term: Any, width: int) -> None:
        self.term, self.width, self.version, self.writable = term, width, 0, True


def _method(function: Any) -> Callable[..., Any]:
    return lambda self, *arguments, **options: function(self, *arguments, **options)


class Value(NDArrayOperatorsMixin):
    """A term, and the shape in which its components are arranged. An empty array has no term."""

    __slots__ = ("_places", "_storage", "_term", "_version", "algebra", "boxed", "dims", "dtype", "is_array")

    numpy: Any
    """What NumPy's functions do with values. It is `dispatch`, which is written in terms of them."""

    def __init__(self, algebra: Algebra, term: Any, dims: Shape, dtype: np.dtype[Any] = FLOAT) -> None:
        self.algebra, self._term, self.dims, self.dtype = algebra, term, dims, dtype
        self.is_array = bool(dims)
        """An array changes in place, even one of no dimensions. A scalar is replaced."""
        self.boxed = False
        """Whether it has been put in an array of objects, which loses its dtype."""
        self._places: Ints | None = None
        self._storage: _Storage | None = None
        self._version = 0

    @property
    def term(self) -> Any:
        storage = self._storage
        if storage is not None and self._version != storage.version:
            self._term, self._version = _take(self.algebra, storage.term, self.places), storage.version
        return self._term

    @property
    def places(self) -> Ints:
        """Of each component in the storage, laid out in memory as NumPy would lay out the array itself."""
        if self._places is None:
            self._places = np.arange(self.width).reshape(self.dims)
        return self._places

    @property
    def width(self) -> int:
        """The number of components."""
        return math.prod(self.dims)

    @property
    def shape(self) -> Shape:
        """A scalar has none to give: code that asks for it wants to know the number of particles."""
        return self.dims or self.numbers().shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def T(self) -> "Value":
        return self.rearranged(np.transpose)

    def numbers(self) -> Any:
        """A plain array, with the particles along a last axis."""
        rows = self.algebra.array(self.term if self.width else self.algebra.constant(np.zeros(1)))
        return rows[: self.width].reshape(*self.dims, rows.shape[1]).astype(self.dtype, copy=False)

    # Views and copies.

    def rearranged(self, arrange: Callable[[Any], Any]) -> "Value":
        """Select or reorder components, by doing the same to their places."""
        places, storage = self.places, self._common_storage()
        chosen = arrange(places)
        same = chosen.size == places.size and (chosen.ravel() == places.ravel()).all()
        term = self.term if same else _take(self.algebra, storage.term, chosen)
        result = Value(self.algebra, term, chosen.shape, self.dtype)
        result.is_array = isinstance(chosen, np.ndarray)
        if result.is_array and np.may_share_memory(chosen, places):
            result._places, result._storage, result._version = chosen, storage, storage.version
            return result
        return result.laid_out_like(chosen)

    def _common_storage(self) -> _Storage:
        if self._storage is None:
            self._storage = _Storage(self._term, self.width)
        return self._storage

    def unwritable(self) -> "Value":
        """For what NumPy makes a view, at a place that differs between particles. A write to it would be lost."""
        self._common_storage().writable = False
        return self

    def laid_out_like(self, array: Any) -> "Value":
        """Give a new value an array's order in memory, which decides whether `reshape` makes a view of it."""
        if len(self.dims) > 1:
            self._places = np.empty_like(array, INT)
            self._places[...] = np.arange(self.width).reshape(self.dims)
        return self

    def broadcast_to(self, dims: Shape) -> "Value":
        return self if dims == self.dims else self.rearranged(lambda places: np.broadcast_to(places, dims))

    def reshape(self, *dims: Any, **options: Any) -> "Value":
        return self.rearranged(lambda places: places.reshape(*dims, **options))

    def transpose(self, *axes: Any) -> "Value":
        return self.rearranged(lambda places: places.transpose(*axes))

    def flatten(self, order: Any = "C") -> "Value":
        return self.rearranged(lambda places: places.flatten(order))

    def copy(self, order: Any = "C") -> "Value":
        result = self.typed(self.dtype)
        result.is_array = self.is_array
        return result.laid_out_like(self.places.copy(order)) if len(self.dims) > 1 else result

    def __copy__(self, memo: Any = None) -> "Value":
        return self.copy("K")

    __deepcopy__ = __copy__

    # Types.

    def typed(self, dtype: np.dtype[Any]) -> "Value":
        """A copy under another dtype, which its numbers already fit."""
        if dtype.kind == "f" and dtype.itemsize < 8:
            self.algebra.precision = max(self.algebra.precision, float(np.finfo(dtype).eps))
        return Value(self.algebra, self.term, self.dims, dtype)

    def converted(self, dtype: np.dtype[Any]) -> "Value":
        """A copy whose numbers are made to fit a dtype. Floats keep all their digits, and wide integers their size."""
        value = self.typed(FLOAT)
        if dtype.kind not in "biuf":
            raise Untraceable(f"it converts a state to {dtype}")
        if dtype == BOOL and self.dtype != BOOL:
            value = value != 0
        elif dtype.kind in "iu":
            value = apply("trunc", value) if self.dtype.kind == "f" else value
            if dtype.itemsize < (8 if dtype.kind == "u" else 4) and not np.can_cast(self.dtype, dtype):
                span = 2.0 ** (8 * dtype.itemsize)
                value = value - span * np.floor((value - np.iinfo(dtype).min) * (1 / span))
        return value.typed(dtype)

    def astype(self, dtype: Any, *, copy: bool = True) -> Any:
        if self.algebra.count is not None and not self.dims:
            return self.numbers().astype(dtype)
        if not copy and dtype == self.dtype:
            return self
        result = self.converted(np.dtype(dtype)).laid_out_like(self._places if len(self.dims) < 2 else self.places)
        result.is_array = self.is_array
        return result

    # Indexing.

    def _lifted(self, index: Any) -> Any:
        """On the NumPy path, an index for each particle comes as a plain array."""
        if isinstance(index, Value) and index.is_shared and index.dtype == BOOL:
            return index.numbers()[..., 0]
        per_particle = isinstance(index, np.ndarray) and index.ndim and index.shape[-1] == self.algebra.count
        return lift(self.algebra, index) if per_particle else index

    def __getitem__(self, index: Any) -> Any:
        index = self._lifted(index)
        if not self.dims:
            raise Untraceable("it indexes a scalar state")
        if not isinstance(index, Value):
            return self.rearranged(lambda places: places[index])
        if index.dtype == BOOL:
            raise ModelError("a mask would give each particle a vector of another length; use np.where(mask, a, b)")
        return self.numpy.entry(self, index)

    def __setitem__(self, index: Any, thing: Any) -> None:
        index, new = self._lifted(index), lift(self.algebra, thing).converted(self.dtype)
        if isinstance(index, Value):
            index, new = ..., self.numpy.with_entries(self, index, new)
        if not self.places.flags.writeable:  # NumPy would refuse; a broadcast must not change what it repeats.
            self._term, self._places, self._storage, self._version = self.term, None, None, 0
        storage, targets = self._common_storage(), self.places[index]
        if not storage.writable:
            raise ValueError("a row that a state picked cannot be changed in place; change a copy, or use np.where")
        sources, order = np.empty(np.shape(targets), INT), np.arange(storage.width)
        sources[...] = storage.width + np.arange(new.width).reshape(new.dims)
        order[targets] = sources
        if sources.size:
            storage.term = _take(self.algebra, self.algebra.apply("concat", [storage.term, new.term]), order)
            storage.version += 1

    def fill(self, number: Any) -> None:
        self[...] = number

    def sort(self, axis: int = -1) -> None:
        self[...] = np.sort(self, axis=axis)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(self.dims[0])) if self.dims else iter(self.numbers())

    # Leaving the algebra.

    def __bool__(self) -> bool:
        if self.algebra.count is None:
            raise Untraceable("it, or a function that it calls, has a Python `if` on a state or on the step")
        return bool(self._shared_or_all())

    def __round__(self, digits: int | None = None) -> Any:
        return np.round(self, digits or 0)

    def __float__(self) -> float:
        return float(self._shared_or_all())

    @property
    def is_shared(self) -> bool:
        """Whether it is on the NumPy path, and cannot differ between particles."""
        return isinstance(self.term, np.ndarray) and self.term.shape[1] == 1

    def _shared_or_all(self) -> Any:
        return self.numbers()[..., 0] if self.is_shared else self.numbers()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        if self.algebra.count is None and (dtype is None or np.dtype(dtype).kind == "O"):
            # So that np.array([[a, b], [c, d]]) makes a matrix of objects, which `lift` takes.
            objects = np.empty(self.dims, object)
            for index in np.ndindex(self.dims):
                objects[index] = cell = self[index] if self.dims else self
                cell.boxed = True
            return objects
        self.algebra.gave_blocks |= bool(self.dims)
        return self.numbers().astype(dtype or self.dtype, copy=False)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return self.numpy.call_ufunc(self.algebra, ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, inputs: Sequence[Any], options: Any) -> Any:
        return self.numpy.call_function(self.algebra, function, inputs, options)

    sum, mean, prod, std, var = map(_method, (np.sum, np.mean, np.prod, np.std, np.var))
    min, max, argmin, argmax, any, all = map(_method, (np.min, np.max, np.argmin, np.argmax, np.any, np.all))
    cumsum, cumprod, clip, round, dot = map(_method, (np.cumsum, np.cumprod, np.clip, np.round, np.dot))
    ravel, repeat, diagonal, trace = map(_method, (np.ravel, np.repeat, np.diagonal, np.trace))


def _take(algebra: Algebra, term: Any, places: Any) -> Any:
    return algebra.apply("take", [term], places.ravel().tolist()) if places.size else None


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
    if isinstance(thing, list | tuple) and (len(thing) != algebra.count or algebra_of(thing)) and not _is_plain(thing):
        items = [lift(algebra, item) for item in thing]
        dims = np.broadcast_shapes(*(item.dims for item in items))
        whole = joined([item.broadcast_to(dims) for item in items])
        return Value(algebra, whole.term, (len(items), *dims), whole.dtype)
    numbers = np.asarray(thing)
    if numbers.dtype.kind not in "biuf":
        raise TypeError(f"expected numbers, not {type(thing).__name__} {thing!r:.40}")
    if numbers.ndim and numbers.shape[-1] == algebra.count:
        return Value(algebra, numbers.reshape(-1, numbers.shape[-1]).astype(float), numbers.shape[:-1], numbers.dtype)
    return cast(Value, constant(algebra, numbers)).typed(numbers.dtype).laid_out_like(numbers)


def constant(algebra: Algebra, numbers: Any) -> Any:
    """Floats that are the same for all particles, whatever their shape."""
    flat = np.ravel(numbers).astype(float)
    return Value(algebra, algebra.constant(flat) if flat.size else None, np.shape(numbers))


def _is_plain(items: Sequence[Any]) -> bool:
    return all(_is_plain(item) if isinstance(item, list | tuple) else np.isscalar(item) for item in items)


def lift_all(*things: Any) -> list[Value]:
    """The things as values, of which at least one already holds a value."""
    algebra = algebra_of(*things)
    assert algebra is not None
    return [lift(algebra, thing) for thing in things]


def apply(op: str, *things: Any) -> Any:
    """An elementwise operation on floats, with NumPy's broadcasting."""
    values = lift_all(*things)
    algebra, shapes = values[0].algebra, {value.dims for value in values} - {()}
    dims = np.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())
    terms = [(value if value.width == 1 else value.broadcast_to(dims)).term for value in values]
    return Value(algebra, algebra.apply(op, terms) if all(dims) else None, dims, BOOL if op in COMPARISONS else FLOAT)


def joined(values: Sequence[Value]) -> Value:
    """All the components of these values, as one vector."""
    algebra, terms = values[0].algebra, [value.term for value in values if value.width]
    dtype = np.result_type(*{value.dtype for value in values})
    return Value(algebra, algebra.apply("concat", terms) if terms else None, (sum(v.width for v in values),), dtype)


def read(algebra: Algebra, source: Source, start: int, dims: Shape = ()) -> Any:
    """A stretch of a program's inputs."""
    return Value(algebra, algebra.read(source, start, math.prod(dims)), dims)


def draw(algebra: Algebra, kind: Noise, dims: Shape = ()) -> Any:
    """Fresh standard normal or uniform noise."""
    return Value(algebra, algebra.noise(kind, math.prod(dims)) if all(dims) else None, dims)
