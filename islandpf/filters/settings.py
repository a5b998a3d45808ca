"""Everything besides the model and the data that decides a filter's output.

To add a setting, add a field with a default to `Settings`. `Filter`, `run` and the command line then take it, and it
reaches both halves of every method. A check that needs the method, or another setting, goes in `registry.configure`.
"""

import functools
import hashlib
import math
import numbers
import secrets
from collections.abc import Iterable
from typing import Annotated, Any

import msgspec

from islandpf.errors import InputError
from islandpf.keywords import Setting, whole

MAX_PARTICLES = 10**11
MAX_ISLANDS = 4096
MAX_QUANTILES = 99
MAX_LAG = 1000
MAX_FORECAST = 10_000
MAX_HISTORY = 10**7
MAX_ISLAND_SIZE = 10**9
"""Offspring are counted in 32 bits, and branching may multiply an island's size."""

Option = bool | int | float | str


def seed_or_fresh(name: str, seed: int | None) -> int:
    """A fresh one is short enough to type."""
    return secrets.randbits(32) if seed is None else whole(name, seed, 0, 2**63 - 1)


def seed_of_series(seed: int, name: str) -> int:
    """For one of several, whichever the others are."""
    return int.from_bytes(hashlib.sha256(f"{seed} {name}".encode(errors="replace")).digest()[:8]) >> 11


def finite_or_none(name: str, value: Any) -> float | None:
    if value is not None and not (isinstance(value, numbers.Real) and math.isfinite(value)):
        raise InputError(f"{name} must be a number, not {value!r}")
    return None if value is None else float(value)


def _fraction(name: str, value: Any) -> float:
    if not isinstance(value, int | float) or not 0 <= value <= 1:
        raise InputError(f"{name} must be a fraction from 0 to 1, not {value!r}")
    return float(value)


def _levels(name: str, levels: Any) -> tuple[float, ...]:
    listed = list(getattr(levels, "flat", levels)) if isinstance(levels, Iterable) else [levels]
    if len(listed) > MAX_QUANTILES or not all(isinstance(q, numbers.Real) and 0 < float(q) < 1 for q in listed):
        raise InputError(f"{name} are up to {MAX_QUANTILES} fractions between 0 and 1, such as 0.05,0.5,0.95")
    return tuple(sorted(set(map(float, listed))))


def _truth(name: str, value: Any) -> bool:
    return bool(value)


def _always_sent(default: Any) -> Any:
    """Only for the three optional fields of release 0.1.0, whose clients always get them. Not for a new one."""
    return msgspec.field(default_factory=lambda: default)


class Settings(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """As `registry.configure` makes them: checked, and with every default filled in.

    A field with its default is not sent, since a client of an earlier release refuses one that it does not know.
    """

    method: Annotated[str, Setting("See `islandpf methods`.", "NAME", default="systematic")]
    options: Annotated[dict[str, Option], Setting("One of the method's own settings.", "NAME=VALUE", flag="--option")]
    particles: Annotated[int, Setting("In all the islands together; 1e6 will do.", "N")]
    islands: Annotated[int, Setting("By default, enough for each to fit a cache.", "K")]
    resample_below: Annotated[
        float, Setting("Resample an island when its ESS is below this share; 1 is always.", "F", 0.5, _fraction)
    ]
    exchange: Annotated[str, Setting("How islands interact; see `methods`.", "RULE")]
    seed: Annotated[int, Setting("Without one, a seed is drawn and reported.", "S", check=seed_or_fresh)]
    quantiles: Annotated[
        tuple[float, ...], Setting("Of each state, such as 0.05,0.5,0.95.", "P,Q", check=_levels, output=True)
    ] = _always_sent(())
    predict: Annotated[bool, Setting("Add the one-step prediction of each observation.", check=_truth, output=True)] = (
        _always_sent(False)
    )
    lag: Annotated[
        int,
        Setting(
            "Add the state L rows back, given the rows since.",
            "L",
            check=functools.partial(whole, low=0, high=MAX_LAG),
            output=True,
        ),
    ] = _always_sent(0)

    mc_error: Annotated[
        bool,
        Setting("Add the Monte Carlo standard errors of the means and the log-likelihood.", check=_truth, output=True),
    ] = False
    start_time: Annotated[
        float | None, Setting("The initial state holds then, before the first row.", "T", check=finite_or_none)
    ] = None
    covariance: Annotated[bool, Setting("Add that of each pair of states.", check=_truth, output=True)] = False
    history: Annotated[
        int,
        Setting(
            "The rows of a series that is to be smoothed.",
            check=functools.partial(whole, low=0, high=MAX_HISTORY),
            internal=True,
        ),
    ] = 0

    @property
    def stretch(self) -> int:
        """A smoother replays so many rows at a time, which needs the least memory."""
        return math.isqrt(self.history) + 1

    def island_size(self, island: int) -> int:
        """How many particles an island starts with."""
        size, larger = divmod(self.particles, self.islands)
        return size + (island < larger)
