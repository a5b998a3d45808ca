"""The names and sizes of what a model holds, observes and is controlled by."""

import functools
from collections.abc import Iterator, Sequence
from typing import Annotated, Literal

import msgspec

from islandpf.errors import ModelError
from islandpf.models.model import INPUTS

MAX_COMPONENTS = 16384

Part = Literal["initial", "transition", "observation", "expectations"]
PARTS: tuple[Part, ...] = ("initial", "transition", "observation", "expectations")

Name = Annotated[str, msgspec.Meta(min_length=1, max_length=200)]


class Variable(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """A scalar, or a vector if `dims` holds its length."""

    name: Name
    dims: Annotated[tuple[Annotated[int, msgspec.Meta(ge=1, le=MAX_COMPONENTS)], ...], msgspec.Meta(max_length=1)] = ()
    angle: bool = False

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
        return {"observation": self.observed, "expectations": self.expectations}.get(part, self.states)

    def input_position(self, name: str) -> int:
        if name not in self.inputs:
            raise ModelError(f"the model reads step.inputs.{name} only at some rows; read it at every row")
        return self.inputs.index(name)

    @functools.cached_property
    def state_width(self) -> int:
        return width_of(self.states)

    @functools.cached_property
    def observed_width(self) -> int:
        return width_of(self.observed)

    @functools.cached_property
    def observation_start(self) -> int:
        """Where the observation lies among a step's data."""
        return INPUTS + len(self.inputs)

    @functools.cached_property
    def step_width(self) -> int:
        """How many numbers a step has."""
        return self.observation_start + self.observed_width
