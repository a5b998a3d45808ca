"""The two arguments of a model's methods: the state by name, and the row that is being filtered."""

import copy
import math
import operator
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, Protocol, Self

import numpy as np

from islandpf.compiler.algebra import Algebra, Count, Turn, check_turns
from islandpf.compiler.values import INT, Shape, Value, constant, joined, read
from islandpf.models.law import as_distribution, for_user

INDEX, TIME, DT, INPUTS = range(4)
"""Where a step's data lies. After the control inputs come any previous observations, and then this row's."""

BEFORE_FIRST = -1
"""The index of the step at a start time."""

_START = -1  # Only a substep has it among its data.

# A gap that is over a whole number of substeps only by rounding, its own or that of the times, gets no more.
_SLACK, _SLACK_OF_TIME = 1 - 1e-8, 1e-15


class Named:
    """Values by name, as `x.level` or `x["level"]`."""

    def __init__(self, find: Callable[[str], Any], names: Collection[str] = ()) -> None:
        self.__find, self.__names = find, names

    def __iter__(self) -> Iterator[str]:
        return iter(self.__names)

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name] if name in vars(self) else self.__find(name)

    def __setitem__(self, name: str, value: Any) -> None:
        setattr(self, name, value)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        # So that {**x, "cases": 0} works, unless a state has that very name.
        return self.__iter__ if name == "keys" and name not in self.__names else self.__find(name)


class Entries(dict[str, Any]):
    """A dictionary that can be read as `x.level` too."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"the substeps' state has no {name}, but: {', '.join(self)}")
        return self[name]


class Layout(Protocol):
    """Where things lie in the step's data: a `Signature`, or the draft of one while a model is being found out."""

    def input_position(self, name: str) -> int:
        """Among the control inputs."""

    def observed_position(self, name: str) -> int: ...

    def previous_position(self, name: str) -> tuple[int, Shape]: ...


class Step:
    """The row that is being filtered."""

    def __init__(self, algebra: Algebra, layout: Layout) -> None:
        self._algebra, self._layout = algebra, layout
        self._substep: dict[int, Value] = {}
        """Inside `substeps`, its own start, time and dt."""
        self.inputs = Named(self.input)
        """The control columns."""
        self.previous = Named(lambda name: self._read(*layout.previous_position(name)))
        """The observation of the row before: NaN at the first row, or if it was missing."""

    def _read(self, position: int, dims: Shape = ()) -> Any:
        return self._for_user(self._value(position, dims))

    def _value(self, position: int, dims: Shape = ()) -> Any:
        return self._substep[position] if position in self._substep else read(self._algebra, "given", position, dims)

    def _for_user(self, value: Value) -> Any:
        """On the NumPy path, a scalar that all the particles share is a plain number."""
        return value if self._algebra.count is None or value.dims else value.numbers()[0]

    @property
    def index(self) -> Any:
        """0 at the first row."""
        return self._read(INDEX).typed(INT) if self._algebra.count is None else int(self._read(INDEX))

    @property
    def time(self) -> Any:
        """The time column, or the index if there is none."""
        return self._read(TIME)

    @property
    def dt(self) -> Any:
        """The time since the previous row, or since the start time; 1 without a time column, and at the very start."""
        return self._read(DT)

    @property
    def start(self) -> Any:
        """`time - dt`; but rounding never puts that of a substep just before a whole number."""
        return self._for_user(self._start())

    def _start(self) -> Any:
        return self._substep[_START] if self._substep else self._value(TIME) - self._value(DT)

    @property
    def rng(self) -> np.random.Generator:
        """A seeded generator for a simulator of your own. Using it puts the model on the NumPy path."""
        return self._algebra.generator()

    def input(self, name: str, size: int | None = None) -> Any:
        """A control column or, with a size, the vector of the columns NAME_0, NAME_1 and so on."""
        if size is None:
            return self._read(INPUTS + self._layout.input_position(name))
        if operator.index(size) < 1:
            raise ValueError(f"the size of an input must be from 1 up, not {size}")
        places = [INPUTS + self._layout.input_position(f"{name}_{i}") for i in range(size)]
        if places == list(range(places[0], places[0] + size)):
            return self._read(places[0], (size,))
        return joined([read(self._algebra, "given", place) for place in places])

    def draw(self, distribution: Any) -> Any:
        """A sample, for noise that several components share or that enters non-linearly."""
        return for_user(as_distribution(self._algebra, distribution).guarded().sample())

    def substeps(
        self, f: Callable[[Named, Self], Any], state: Any, count: int | None = None, max_dt: Any = None
    ) -> Entries:
        """Split the gap before this row evenly, into `count` parts or the fewest of at most `max_dt`.

        `f(x, step)` is called for each as `transition` is, where x has the entries of `state`. The last are returned.
        """
        algebra, turns = self._algebra, self._count(count, max_dt)
        if not isinstance(state, Mapping | Named) or not (start := self._sampled({n: state[n] for n in state}, f)):
            raise TypeError('substeps takes its state by name, as in {"x": x.x}, or x itself')
        parts = Value(algebra, turns.term, ())
        gap = self._value(DT)

        def turn(index: Any, carried: Any) -> Any:
            part, x = copy.copy(self), _unpacked(carried, start)
            done = Value(algebra, index, ())
            end = self._value(TIME) - gap * (parts - 1.0 - done) / parts
            part._substep = {_START: self._start() + gap * done / parts, TIME: end, DT: gap / parts}
            laws = f(Named(x.__getattr__, x), part)
            if not isinstance(laws, Mapping | Named) or set(laws) != set(start):
                raise ValueError(f"each substep must return a dictionary of exactly {', '.join(start)}")
            following = part._sampled({name: laws[name] for name in start}, f)
            for name, value in following.items():
                if value.dims != start[name].dims:
                    raise ValueError(
                        f"a substep gives {name} the shape {value.dims}, but it starts as {start[name].dims}"
                    )
            return joined(list(following.values())).term

        return _unpacked(self._repeat(turns, joined(list(start.values())).term, turn), start)

    def _count(self, count: int | None, max_dt: Any) -> Count:
        if (count is None) == (max_dt is None):
            raise TypeError("substeps takes either count=N or max_dt=H")
        if count is not None:
            if not isinstance(count, int | float | np.number) or not (count >= 1 and count % 1 == 0):
                raise ValueError(
                    "the count of substeps must be a whole number from 1 up; to follow the gap, give max_dt"
                )
            check_turns(count)
            return Count(constant(self._algebra, count).term, int(count))
        if not isinstance(max_dt, int | float | np.number) or not 0 < max_dt < math.inf:
            raise ValueError("max_dt must be a plain number above zero")
        gap = self._value(DT)
        parts = np.ceil((gap - _SLACK_OF_TIME * abs(self._value(TIME))) * (_SLACK / max_dt))
        return Count(np.maximum(parts, np.sign(gap)).term, None)

    def _sampled(self, laws: Mapping[str, Any], f: Any) -> dict[str, Value]:
        """`f` is whose laws they are."""
        return {name: as_distribution(self._algebra, law).guarded().sample() for name, law in laws.items()}

    def _repeat(self, count: Count, start: Any, turn: Turn) -> Any:
        return self._algebra.repeat(count, start, turn)

    def _own(self, name: str) -> Any:
        """A control input that may differ between particles."""
        return for_user(self._value(INPUTS + self._layout.input_position(name)))

    def _observed(self, name: str, dims: Shape) -> Any:
        return self._read(self._layout.observed_position(name), dims)


def _unpacked(term: Any, like: Mapping[str, Value]) -> Entries:
    """The entries that lie end to end in a term."""
    entries, start = Entries(), 0
    flat = Value(next(iter(like.values())).algebra, term, (sum(value.width for value in like.values()),))
    for name, value in like.items():
        entry = flat[start : start + value.width].reshape(value.dims) if value.dims else flat[start]
        entries[name], start = for_user(entry.copy()), start + value.width
    return entries
