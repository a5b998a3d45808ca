"""A round is an order to all the islands, and their reports. Each is declared once, for both halves to go by."""

from dataclasses import dataclass
from typing import Annotated, Generic, TypeVar

import numpy as np

from islandpf.arrays import Floats
from islandpf.filters.fields import ANY, Fields, Shape, Sizes
from islandpf.models.signature import Signature

Sent = TypeVar("Sent", bound=Fields)
Reported = TypeVar("Reported", bound=Fields, covariant=True)

NO_STEP_DATA = np.zeros(0)


@dataclass(frozen=True)
class Round(Generic[Sent, Reported]):
    name: str
    sends: type[Sent]
    """What every island is sent, after the step's data."""
    reports: type[Reported]
    """What each island answers."""
    has_step_data: bool = True


class Nothing(Fields):
    pass


class Summary(Fields):
    summary: Annotated[Floats, Shape(ANY)]
    """As `kernels.weights` writes and pools it: the island's size, its largest log-weight, the sum of its weights and
    that of their squares; then a mean and a sum of squared deviations for each component, usually of the state."""


class Ignored(Fields):
    filler: Annotated[Floats, Shape(ANY)]


# The rounds that every method's islands obey. The first two carry out what the centre decided about the last step.

ADVANCE = Round("advance", Nothing, Summary)
SETTLE = Round("settle", Nothing, Summary, has_step_data=False)
STASH = Round("stash", Nothing, Ignored, has_step_data=False)
UNSTASH = Round("unstash", Nothing, Ignored, has_step_data=False)


def sizes_at(signature: Signature, step_data: Floats) -> Sizes:
    observation = step_data[signature.observation_start : signature.step_width]
    states, seen = signature.state_width, len(observation) - int(np.count_nonzero(np.isnan(observation)))
    return Sizes(states, seen, states + seen, signature.step_width)
