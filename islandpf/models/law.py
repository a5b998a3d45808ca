"""What every distribution has. Each is written once, over values, for every path.

A vector among the arguments gives a vector of independent components, unless the distribution is `joint`. An argument
outside its range yields NaN, which the filter then traces back to it.
"""

import contextvars
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np

from islandpf.compiler.algebra import Algebra, Noise
from islandpf.compiler.eager import Eager
from islandpf.compiler.values import FLOAT, Shape, Value, algebra_of, apply, constant, draw, lift
from islandpf.errors import ModelError

CALLING: contextvars.ContextVar[Algebra | None] = contextvars.ContextVar("calling", default=None)
"""The algebra in which a model's method is being called. On the NumPy path, its plain arrays cannot say."""


def for_user(value: Value) -> Any:
    """On the NumPy path, a scalar is handed over as a plain array with an entry for each particle."""
    return value if value.algebra.count is None or value.dims else value.numbers()


@dataclass(frozen=True, eq=False)
class Distribution(ABC):
    """Made from numbers, arrays or expressions. The methods that filters call need the copy that `bound` returns."""

    scales: ClassVar[tuple[str, ...]] = ()
    """The arguments that may not be negative."""
    limits: ClassVar[tuple[str, ...]] = ()
    """Those that may be infinite."""
    discrete: ClassVar[bool] = False
    joint: ClassVar[bool] = False
    """Whether the components of a sample depend on each other."""
    has_density: ClassVar[bool] = True

    def __new__(cls, *arguments: Any, **named: Any) -> Self:
        if not cls.__module__.startswith("islandpf."):
            raise ModelError(
                f"{cls.__name__} is a subclass of a distribution, which cannot be compiled or sent to workers; write "
                "its density as ipf.Custom(lambda y: ...) instead"
            )
        return super().__new__(cls)

    # What a model may call.

    def log_density(self, y: Any) -> Any:
        """Of each component, broadcast against y; or of each row of y, for a joint distribution. NaN where y is."""
        return self._evaluate(
            y, lambda law, at: law._of_rows(at) if law.joint else _nan_with(at, law.log_densities(at))
        )

    def cdf(self, y: Any) -> Any:
        """The chance of y or less, where that has a closed form."""
        return self._evaluate(y, lambda law, at: _nan_with(at, law.cumulative(at)))

    def _of_rows(self, y: Any) -> Any:
        if len(y.dims) > 1:
            return np.stack([self._of_rows(row) for row in y])
        if y.dims != self.dims:
            raise ValueError(f"this {type(self).__name__} has the shape {self.dims}, but y has {y.dims}")
        return np.where(np.any(np.isnan(y)), math.nan, np.sum(self.log_densities(y)))

    def _evaluate(self, y: Any, function: Callable[[Self, Any], Any]) -> Any:
        calling = algebra_of(y, *self.arguments.values()) or CALLING.get()
        algebra = calling or Eager(np.empty((0, 1)), np.empty(0))
        result = function(self.bound(algebra).guarded(), lift(algebra, y).typed(FLOAT))
        return for_user(result) if calling else result.numbers()[..., 0][()]

    # What the filters call.

    @property
    def arguments(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def map(self, change: Callable[[Any], Any]) -> Self:
        """The same distribution, with every argument changed."""
        return type(self)(*map(change, self.arguments.values()))

    def bound(self, algebra: Algebra) -> Self:
        """The same, with every argument a value."""
        return self.map(lambda argument: lift(algebra, argument).typed(FLOAT))

    def guarded(self) -> Self:
        """The same, with NaN in place of a negative scale."""
        scales = {name: apply("nonnegative", getattr(self, name)) for name in self.scales}
        return type(self)(**(self.arguments | scales))

    def fault(self) -> str:
        """For a message: what is wrong with these plain arguments, if it is not simply a negative scale."""
        return ""

    @property
    def dims(self) -> Shape:
        """The shape of a sample."""
        return np.broadcast_shapes(*(argument.dims for argument in self.arguments.values()))

    def _draw(self, kind: Noise, dims: Shape | None = None) -> Any:
        return draw(next(iter(self.arguments.values())).algebra, kind, self.dims if dims is None else dims)

    @abstractmethod
    def sample(self) -> Any:
        """One draw."""

    @abstractmethod
    def log_densities(self, y: Any) -> Any:
        """A term for each component, which add up to the log-density."""

    def cumulative(self, y: Any) -> Any:
        raise ModelError(
            f"{type(self).__name__} has no cdf in closed form; for a count, add up np.exp(d.log_density(np.arange(k)))"
        )

    def log_terms(self, y: Any) -> Any:
        """The same terms, with 0 for each component that is NaN. They add up to the others' joint log-density."""
        return np.where(np.isnan(y), 0.0, self.log_densities(y))

    def log_likelihood(self, y: Any) -> Any:
        return np.sum(self.log_terms(y)) if y.dims else self.log_terms(y)


@dataclass(frozen=True, eq=False)
class Exactly(Distribution):
    """What a plain expression in a model's dictionary stands for."""

    value: Any
    has_density = False

    def sample(self) -> Any:
        return self.value

    def log_densities(self, y: Any) -> Any:
        return np.where(y == self.value, 0.0, -math.inf)

    def cumulative(self, y: Any) -> Any:
        return 1.0 * (y >= self.value)


def _nan_with(y: Any, result: Any) -> Any:
    return np.where(np.isnan(y), math.nan, result)


def as_law(thing: Any) -> Distribution:
    return thing if isinstance(thing, Distribution) else Exactly(thing)


def as_distribution(algebra: Algebra, thing: Any) -> Distribution:
    """A bound distribution from whatever a model gave."""
    return as_law(thing).bound(algebra)


def as_first_term(total: Any, y: Any) -> Any:
    """A joint log-density as the terms of a vector."""
    return np.concatenate([total.reshape(1), constant(y.algebra, np.zeros(y.width - 1))]) if y.dims else total
