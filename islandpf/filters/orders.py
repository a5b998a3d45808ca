"""What passes between the two halves of a method."""

from collections.abc import Generator, Mapping
from typing import NamedTuple, TypeAlias

import msgspec
import numpy as np

from islandpf.arrays import Floats

EVERYWHERE = -1
"""The target of a parcel that every island needs."""

NOTHING = np.zeros((0, 0))


class Route(NamedTuple):
    """Particles that go from one island to another. Routes with one source and part share one parcel."""

    source: int
    target: int
    part: int = 0
    amount: int = 0


Parcels: TypeAlias = Mapping[tuple[int, int], Floats]
"""Arrays with a column for each particle, by source island and part."""


class View(NamedTuple):
    """A round that needs nothing from earlier reports, and that islands can therefore carry out unasked."""

    name: str
    width: int
    """Of an island's report."""
    sent: tuple[float, ...] = ()
    """The round's fields, if it has those in place of the step's data."""


class Order(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """One round of work for all the islands."""

    name: str
    """Of its `rounds.Round`."""
    step: int
    data: Floats
    """For all the islands: the step's data, then the fields that the round sends."""
    per_island: Floats = NOTHING
    """A plan for each island, as `kernels.selection` lays it out; or none."""
    routes: tuple[Route, ...] = ()
    exchange: bool = False
    """Whether the islands interact in this round, and so count interactions."""
    views: tuple[View, ...] = ()
    """In an order to run ahead, the rounds that make up each row."""
    listing: bool = False
    """Whether an island reports any number of rows, and not one."""


class Report(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """The answer of some islands to an order."""

    rows: Floats
    """For each island, the fields that the round reports."""
    interactions: int = 0
    """Scalars that passed between islands, as Wang's thesis counts them."""
    moved: int = 0
    """Particles that came from another island."""


Rounds: TypeAlias = Generator[Order, Floats, None]
"""Yields orders, and for each is sent the rows that all the islands reported, in island order."""
