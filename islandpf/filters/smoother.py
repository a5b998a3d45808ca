"""What a method gives the replay in `errands` to go back over a series with."""

from collections.abc import Callable
from typing import Annotated

import msgspec

from islandpf.arrays import Floats
from islandpf.errors import InputError
from islandpf.filters.centre import Centre
from islandpf.filters.collectors import Collector
from islandpf.filters.orders import Rounds
from islandpf.models.signature import Signature

MAX_PATHS = 100_000
MAX_OUTCOME = 1 << 27
"""Numbers in all the rows that a smoother gives."""

Replay = Callable[[Callable[[Centre], list[Collector]]], Rounds]
"""Filters a stretch once more, with these collectors."""


class Paths(msgspec.Struct, frozen=True):
    """How many are drawn from the smoother, and how many of those are wanted whole."""

    drawn: Annotated[int, msgspec.Meta(ge=0, le=MAX_PATHS)] = 0
    kept: Annotated[int, msgspec.Meta(ge=0, le=MAX_PATHS)] = 0

    def row_width(self, signature: Signature) -> int:
        """A row has the means and the sds; how many distinct particles those come from; and each path's state."""
        return (2 + self.kept) * signature.state_width + 1

    def check(self, signature: Signature, rows: int) -> None:
        if max(rows * self.row_width(signature), 8 * self.drawn * signature.state_width) > MAX_OUTCOME:
            raise InputError(
                f"{rows:,} rows of {signature.state_width:,} state(s) and {self.kept:,} trajectories are over the "
                "limit of 2^27 numbers; ask for fewer trajectories, or smooth with --lag"
            )


class Smoother:
    """The centre's half. It is given the stretches of a series from the last to the first."""

    def __init__(self, centre: Centre, paths: Paths, step_table: Floats) -> None:
        self.centre, self.paths, self.step_table = centre, paths, step_table
        self.lead = int(centre.settings.start_time is not None)
        """By which a step's index exceeds its row."""

    def go_back_over(self, stretch: range, replay: Replay, out: Floats) -> Rounds:
        """With the islands as they were before its first row. Fill in the stretch's rows."""
        raise NotImplementedError
