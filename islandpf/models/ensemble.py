"""An initial state that is one of the user's own members."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from islandpf.compiler.functions import lookup
from islandpf.compiler.values import Value
from islandpf.models.law import Exactly


@dataclass(frozen=True, eq=False)
class Ensemble:
    """`members` has a row for each. With as many particles as rows each is used once, and otherwise all evenly.

    A particle takes the same row from every `Ensemble` of its model.
    """

    members: Any

    def at(self, rank: Value) -> "Member":
        """For a particle whose rank among all is this fraction."""
        members = np.asarray(self.members, float)
        if members.ndim not in (1, 2) or not members.size:
            raise ValueError(f"Ensemble needs a row for each member, not the shape {members.shape}")
        return Member(lookup(members, np.minimum(rank * len(members), len(members) - 1)))


@dataclass(frozen=True, eq=False)
class Member(Exactly):
    """What an `Ensemble` comes to for one particle."""
