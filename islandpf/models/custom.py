"""An observation whose log-density the model spells out itself."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from islandpf.compiler.values import Shape, Value, constant
from islandpf.models.law import Distribution, as_first_term


@dataclass(frozen=True)
class Custom:
    """`log_density(y)` is an expression in y and the state; if it gives a vector, that is added up.

    With a `size`, y is a vector that short rows fill up with NaN. A row with nothing observed is skipped.
    `sample()` gives an expression or a distribution, and only simulation and prediction need it.
    """

    log_density: Callable[[Any], Any]
    size: int | None = None
    sample: Callable[[], Any] | None = None

    def __post_init__(self) -> None:
        if not callable(self.log_density) or not (self.sample is None or callable(self.sample)):
            raise TypeError("Custom takes functions, as in ipf.Custom(lambda y: ..., sample=lambda: ...)")
        if self.size is not None and not (isinstance(self.size, int | np.integer) and self.size > 0):
            raise TypeError(f"the size of Custom must be a whole number from 1 up, not {self.size!r}")

    @property
    def dims(self) -> Shape:
        return () if self.size is None else (int(self.size),)

    def weighing(self, y: Any) -> "Weighed":
        """While it is being traced, nobody knows yet whether the row is blank."""
        traced = isinstance(y, Value) and y.algebra.count is None
        return Weighed(self.log_density(y) if traced or not np.isnan(y).all() else 0.0, y)

    def sampling(self) -> Any:
        return Weighed(0.0, np.zeros(self.dims)) if self.sample is None else self.sample()


@dataclass(frozen=True, eq=False)
class Weighed(Distribution):
    """What a `Custom` comes to at a row: its log-density at that row's observation. It cannot be sampled."""

    log_weight: Any
    observed: Any
    joint = True
    limits = ("log_weight", "observed")

    @property
    def dims(self) -> Shape:
        return tuple(self.observed.dims)

    def sample(self) -> Any:
        return constant(self.observed.algebra, np.full(self.dims, math.nan))

    def log_densities(self, y: Any) -> Any:
        return self.log_terms(y)

    def log_terms(self, y: Any) -> Any:
        total = np.sum(self.log_weight) if self.log_weight.dims else self.log_weight
        return as_first_term(np.where(np.all(np.isnan(y)) if y.dims else np.isnan(y), 0.0, total), y)
