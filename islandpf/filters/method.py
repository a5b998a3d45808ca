"""What there is to say about a method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Self

import msgspec

from islandpf.filters.centre import Centre
from islandpf.filters.islands import Islands
from islandpf.filters.requirements import Advice, Requirement
from islandpf.filters.settings import MAX_PARTICLES, Settings
from islandpf.filters.smoother import Smoother
from islandpf.models.signature import Signature

NonNegative = Annotated[float, msgspec.Meta(ge=0, le=1e300)]
Fraction = Annotated[float, msgspec.Meta(ge=0, le=1)]


class Options(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A method's own settings: derive from this, with a default for each."""

    @classmethod
    def of(cls, settings: Settings) -> Self:
        return msgspec.convert(settings.options, cls)


@dataclass(frozen=True)
class Method:
    """One line of the table in `registry`."""

    summary: str
    centre: Callable[[Signature, Settings], Centre]
    islands: type[Islands]
    options: type[Options] = Options
    exchanges: tuple[str, ...] = ("never",)
    """The rules for exchange between islands. The first is the default."""
    requirements: tuple[Requirement, ...] = ()
    advice: tuple[Advice, ...] = ()
    """Without these it may go wrong on some data, so their lack is warned of."""
    unbiased: bool = True
    """Whether its likelihood is, for every model that it takes."""
    continuous: bool = False
    """Whether, for one seed, its likelihood is a smooth function of the model's parameters."""
    lags: bool = False
    """Whether it takes a lag."""
    smoother: type[Smoother] | None = None
    """For a whole series."""
    localised: bool = False
    """Whether it needs to know where the model's components lie."""
    particles: int = 100_000
    """The default number, or 0 if it holds none."""
    most_particles: int = MAX_PARTICLES
    island_size: int = 16_384
    """By default, islands hold up to this many particles, which keeps one in a core's L2 cache."""
