"""The names and sizes of what a model holds, observes and is controlled by."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Annotated, Literal

import msgspec

from islandpf.arrays import Floats
from islandpf.errors import ModelError
from islandpf.models.step import BEFORE_FIRST, INPUTS, TIME

MAX_COMPONENTS = 16384

Part = Literal["initial", "transition", "observation", "expectations", "emission"]
"""One of a model's methods. The last is `observation` again, with each `Custom` sampled in place of weighed."""
PARTS: tuple[Part, ...] = ("initial", "transition", "observation", "expectations")

Name = Annotated[str, msgspec.Meta(min_length=1, max_length=200)]


class Variable(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """A scalar, or a vector if `dims` holds its length."""

    name: Name
    dims: Annotated[tuple[Annotated[int, msgspec.Meta(ge=1, le=MAX_COMPONENTS)], ...], msgspec.Meta(max_length=1)] = ()
    angle: bool = False
    ragged: bool = False
    """Of an observation: whether a row may leave out its last components."""
    lagged: bool = False
    """Of an observation: whether its value at the row before is among the step's data."""
    ensemble: bool = False
    """Of a state: whether it starts from an `Ensemble`."""

    @property
    def width(self) -> int:
        return self.dims[0] if self.dims else 1

    @property
    def components(self) -> list[str]:
        return [f"{self.name}_{i}" for i in range(self.width)] if self.dims else [self.name]


def components(variables: Sequence[Variable]) -> list[str]:
    """The name of each scalar in these variables."""
    return [name for variable in variables for name in variable.components]


def listing(variables: Sequence[Variable]) -> str:
    """For people to read."""
    return ", ".join(v.name + f"[{v.width}]" * len(v.dims) + " (angle)" * v.angle for v in variables)


def width_of(variables: Sequence[Variable]) -> int:
    return sum(variable.width for variable in variables)


def angles(variables: Sequence[Variable]) -> list[int]:
    """The components that are angles."""
    return [i for variable, place in laid_out(variables) if variable.angle for i in range(place.start, place.stop)]


def laid_out(variables: Sequence[Variable]) -> Iterator[tuple[Variable, slice]]:
    """Each variable with its place among the components."""
    start = 0
    for variable in variables:
        yield variable, slice(start, start + variable.width)
        start += variable.width


class Signature(msgspec.Struct, frozen=True, dict=True, forbid_unknown_fields=True):
    """All that the coordinator needs to know of a model."""

    states: Annotated[tuple[Variable, ...], msgspec.Meta(min_length=1, max_length=MAX_COMPONENTS)]
    observed: Annotated[tuple[Variable, ...], msgspec.Meta(min_length=1, max_length=MAX_COMPONENTS)]
    inputs: Annotated[tuple[Name, ...], msgspec.Meta(max_length=MAX_COMPONENTS)] = ()
    expectations: Annotated[tuple[Variable, ...], msgspec.Meta(max_length=MAX_COMPONENTS)] = ()
    blocks: Annotated[tuple[int, ...], msgspec.Meta(max_length=MAX_COMPONENTS)] = ()
    """For each state component, the number of its block."""

    def variables(self, part: Part) -> tuple[Variable, ...]:
        """Those that one of the model's methods gives the laws of."""
        return {"observation": self.observed, "emission": self.observed, "expectations": self.expectations}.get(
            part, self.states
        )

    def input_position(self, name: str) -> int:
        if name not in self.inputs:
            raise ModelError(f"the model reads step.inputs.{name} only at some rows; read it at every row")
        return self.inputs.index(name)

    def observed_position(self, name: str) -> int:
        return self.observation_start + self._place(name, self.observed)[0]

    def previous_position(self, name: str) -> tuple[int, tuple[int, ...]]:
        """With the shape of what is there."""
        start, dims = self._place(name, [variable for variable in self.observed if variable.lagged])
        return INPUTS + len(self.inputs) + start, dims

    def at_start(self, time: float, first_row: Floats) -> Floats:
        """The data of the step at a start time. It has the first row's control inputs, and observes nothing."""
        step_data = first_row.copy()
        step_data[:INPUTS], step_data[INPUTS + len(self.inputs) :] = (BEFORE_FIRST, time, 1.0), math.nan
        return step_data

    def rows_of(self, step_table: Floats) -> Floats:
        """From the data of one step or of several, the rows as they arrived."""
        inputs, observed = range(INPUTS, INPUTS + len(self.inputs)), range(self.observation_start, self.step_width)
        return step_table[..., [TIME, *inputs, *observed]]

    def _place(self, name: str, variables: Sequence[Variable]) -> tuple[int, tuple[int, ...]]:
        for variable, place in laid_out(variables):
            if name == variable.name:
                return place.start, variable.dims
            if name in variable.components:
                return place.start + variable.components.index(name), ()
        raise ModelError(f"the model reads the observation {name} only at some rows, or observes no such thing")

    @functools.cached_property
    def lagged(self) -> list[int]:
        """The components of the observation whose previous values follow the control inputs."""
        return [i for variable, at in laid_out(self.observed) if variable.lagged for i in range(at.start, at.stop)]

    @functools.cached_property
    def ranked(self) -> bool:
        """Whether `initial` takes the particle's rank among all, as a fraction, in place of a state."""
        return any(variable.ensemble for variable in self.states)

    @functools.cached_property
    def row_width(self) -> int:
        """Of a row as it arrives: the time, the control inputs and the observation."""
        return 1 + len(self.inputs) + self.observed_width

    @functools.cached_property
    def state_width(self) -> int:
        return width_of(self.states)

    @functools.cached_property
    def observed_width(self) -> int:
        return width_of(self.observed)

    @functools.cached_property
    def observation_start(self) -> int:
        """Where the observation lies among a step's data."""
        return INPUTS + len(self.inputs) + len(self.lagged)

    @functools.cached_property
    def step_width(self) -> int:
        """How many numbers a step has."""
        return self.observation_start + self.observed_width


class Draft:
    """The layout while a model is being found out. It notes what is asked for, and gives any place for now."""

    def __init__(self, observed: Sequence[Variable] = (), guess: tuple[int, ...] = ()) -> None:
        """`guess` is the shape of a previous observation that is not among those known."""
        self.inputs: dict[str, int] = {}
        self.previous: set[str] = set()
        self.weighed: set[str] = set()
        self._dims, self._guess = {variable.name: variable.dims for variable in observed}, guess
        self._dims |= dict.fromkeys(components(observed), ())

    def input_position(self, name: str) -> int:
        return self.inputs.setdefault(name, len(self.inputs))

    def observed_position(self, name: str) -> int:
        self.weighed.add(name)
        return 0

    def previous_position(self, name: str) -> tuple[int, tuple[int, ...]]:
        self.previous.add(name)
        return 0, self._dims.get(name, self._guess)
