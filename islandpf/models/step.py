"""The two arguments of a model's methods: the state by name, and the row that is being filtered."""

import operator
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from islandpf.compiler.algebra import Algebra
from islandpf.compiler.values import INT, Shape, Value, joined, read
from islandpf.models.law import as_distribution, for_user

INDEX, TIME, DT, INPUTS = range(4)
"""Where a step's data lies. After the control inputs come any previous observations, and then this row's."""


class Named:
    """Values by name, as `x.level` or `x["level"]`."""

    def __init__(self, find: Callable[[str], Any]) -> None:
        self.__find = find

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name] if name in vars(self) else self.__find(name)

    def __setitem__(self, name: str, value: Any) -> None:
        setattr(self, name, value)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self.__find(name)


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
        self.inputs = Named(self.input)
        """The control columns."""
        self.previous = Named(lambda name: self._read(*layout.previous_position(name)))
        """The observation of the row before: NaN at the first row, or if it was missing."""

    def _read(self, position: int, dims: Shape = ()) -> Any:
        return self._for_user(read(self._algebra, "given", position, dims))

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

    def _observed(self, name: str, dims: Shape) -> Any:
        return self._read(self._layout.observed_position(name), dims)
