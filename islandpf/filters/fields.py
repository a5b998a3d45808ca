"""Named arrays that travel as one row of numbers. This is the only code that packs or unpacks them.

For example:

    class Update(Fields):
        gain: Annotated[Floats, Shape(STATES, SEEN)]
        power: Number
"""

import enum
import functools
import math
import typing
from typing import Annotated, Any, NamedTuple, Self, TypeAlias

import msgspec
import numpy as np

from islandpf.arrays import Floats
from islandpf.errors import ClusterError


class Sizes(NamedTuple):
    """The lengths that both halves of a method know at a step."""

    states: int
    """The components of the state."""
    seen: int
    """The components of the observation that are not missing."""
    joint: int
    """Those two together."""
    step: int
    """The numbers in a step's data."""


class Axis(enum.Enum):
    """One of the `Sizes`, or ANY, which takes the numbers that the other fields leave."""

    STATES, SEEN, JOINT, STEP, ANY = range(5)


STATES, SEEN, JOINT, STEP, ANY = Axis


class Shape:
    def __init__(self, *axes: Axis | int) -> None:
        self.axes = axes

    def given(self, sizes: Sizes, any_length: int) -> tuple[int, ...]:
        lengths = (*sizes, any_length)
        return tuple(lengths[axis.value] if isinstance(axis, Axis) else axis for axis in self.axes)


Number: TypeAlias = Annotated[Any, Shape()]
"""One number; among the reports of several islands, an array of them."""


class Fields(msgspec.Struct, gc=False):
    """Derive from this, and annotate each field with its `Shape`."""

    def packed(self, *before: Floats) -> Floats:
        return np.concatenate((*before, *msgspec.structs.astuple(self)), axis=None)

    @classmethod
    def unpacked(cls, numbers: Floats, sizes: Sizes) -> Self:
        """Views of one row; or of a row for each island, and then every field has the islands as its first axis."""
        layout = _layout(cls, sizes, numbers.shape[-1])
        if numbers.ndim == 1:
            return cls(*[numbers[at].reshape(shape) if shape else numbers.item(at.start) for at, shape in layout])
        return cls(*[numbers[:, at].reshape(len(numbers), *shape) for at, shape in layout])


@functools.lru_cache(1024)
def _layout(kind: type[Fields], sizes: Sizes, total: int) -> list[tuple[slice, tuple[int, ...]]]:
    """Where each field lies in a row of `total` numbers, and its shape."""
    hints = typing.get_type_hints(kind, include_extras=True)
    declared: list[Shape] = [hints[name].__metadata__[0] for name in kind.__struct_fields__]
    fixed, with_one = (sum(math.prod(shape.given(sizes, length)) for shape in declared) for length in (0, 1))
    layout, start = [], 0
    for shape in declared:
        lengths = shape.given(sizes, max(total - fixed, 0) // max(with_one - fixed, 1))
        layout.append((slice(start, start := start + math.prod(lengths)), lengths))
    if start != total:
        raise ClusterError(f"{total} numbers do not make a {kind.__name__}; run the same release on every machine")
    return layout
