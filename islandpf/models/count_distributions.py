"""Further distributions of counts."""

import functools
import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from islandpf.compiler.values import Shape, apply, joined
from islandpf.models.distributions import is_count, log_poisson
from islandpf.models.law import Distribution, as_first_term


@dataclass(frozen=True, eq=False)
class Bernoulli(Distribution):
    """1 with chance p, and otherwise 0."""

    p: Any
    scales = ("p",)
    discrete = True

    def guarded(self) -> Self:
        return type(self)(np.where((self.p >= 0) & (self.p <= 1), self.p, math.nan))

    def fault(self) -> str:
        return "its p is over 1; keep it in range, for instance with np.clip" * bool((self.p > 1).any())

    def sample(self) -> Any:
        return (self._draw("uniform") < self.p) + 0.0 * self.p

    def log_densities(self, y: Any) -> Any:
        return np.where(y == 0, np.log1p(-self.p), np.log(self.p * (y == 1)))

    def cumulative(self, y: Any) -> Any:
        return (1.0 - self.p) * (y >= 0) + self.p * (y >= 1)


@dataclass(frozen=True, eq=False)
class NegativeBinomial(Distribution):
    """A count whose variance is mean + mean^2 / size: a Poisson count with a gamma rate."""

    mean: Any
    size: Any
    scales = ("mean", "size")
    limits = ("size",)
    discrete = True

    def sample(self) -> Any:
        size = np.minimum(self.size, 1e15)
        return apply("poisson", self.mean / size * apply("gamma", size, self._draw("uniform")), self._draw("uniform"))

    def log_densities(self, y: Any) -> Any:
        size = np.minimum(self.size, 1e15)
        total = size + y
        scale = total / (size + self.mean)
        shared = np.log(size / total) - log_poisson(total, total)
        return np.where(
            is_count(y), log_poisson(y, self.mean * scale) + log_poisson(size, size * scale) + shared, -math.inf
        )


@dataclass(frozen=True, eq=False)
class _Split(Distribution):
    """How n things fall among some classes. Its components are independent Poisson counts, given their sum."""

    n: Any
    discrete = joint = True

    @property
    @abstractmethod
    def _weights(self) -> Any:
        """Of the classes, in proportion."""

    @abstractmethod
    def _chances(self) -> tuple[Any, Any]:
        """That a thing falls in any of the classes, and that it falls in none."""

    @property
    def dims(self) -> Shape:
        if len(self._weights.dims) != 1 or sum(len(argument.dims) for argument in self.arguments.values()) != 1:
            raise ValueError(
                f"{type(self).__name__} needs one vector, with an entry for each class, and single numbers"
            )
        return tuple(self._weights.dims)

    def guarded(self) -> Self:
        return type(self)(**(super().guarded().arguments | {"n": np.where(is_count(self.n), self.n, math.nan)}))

    def fault(self) -> str:
        return "its n is not a whole number; round it with np.rint" * (not is_count(self.n).all())

    def _shared_out(self, left: Any) -> Any:
        """Each class in turn takes a binomial share of those that are left."""
        weights, counts = list(self._weights), []
        from_here_on = np.cumsum(self._weights[::-1])[::-1]
        for weight, remaining in zip(weights[:-1], from_here_on, strict=False):
            chance = np.where(remaining == 0, 0.0, np.minimum(weight / remaining, 1.0))
            counts.append(apply("binomial", left, chance, self._draw("uniform", ())))
            left = left - counts[-1]
        return joined([*counts, left])

    def log_densities(self, y: Any) -> Any:
        return self.log_terms(y)

    def log_terms(self, y: Any) -> Any:
        """The classes that are missing count as one with the things that fall in none."""
        (some, none), seen, total = self._chances(), ~np.isnan(y), np.sum(self._weights)
        chances = some * self._weights / np.where(total == 0, 1.0, total)
        rest, rest_chance = self.n - np.sum(np.where(seen, y, 0.0)), none + np.sum(np.where(seen, 0.0, chances))
        terms = np.where(seen, np.where(is_count(y), log_poisson(y, self.n * chances), -math.inf), 0.0)
        others = np.where(rest < 0, -math.inf, log_poisson(rest, self.n * rest_chance)) - log_poisson(self.n, self.n)
        return terms + as_first_term(np.where(np.any(seen), others, 0.0), y)


@dataclass(frozen=True, eq=False)
class Multinomial(_Split):
    """A vector: how many of n fall in each class, with chances in proportion to `probs`."""

    probs: Any
    scales = ("n", "probs")

    @property
    def _weights(self) -> Any:
        return self.probs

    def _chances(self) -> tuple[Any, Any]:
        return np.where(np.sum(self.probs) > 0, 1.0, math.nan), 0.0

    def sample(self) -> Any:
        return self._shared_out(self.n * self._chances()[0])


@dataclass(frozen=True, eq=False)
class EulerMultinomial(_Split):
    """A vector: how many of n leave by each of several competing rates within dt (Bretó, He, Ionides and King 2009)."""

    rates: Any
    dt: Any
    scales = ("n", "rates", "dt")

    @property
    def _weights(self) -> Any:
        return self.rates if self.rates.dims else self.rates.reshape(1)

    @property
    def dims(self) -> Shape:
        return super().dims if self.rates.dims else type(self)(self.n, self._weights, self.dt).dims

    def _chances(self) -> tuple[Any, Any]:
        exposure = functools.reduce(np.add, self._weights) * self.dt
        return -np.expm1(-exposure), np.exp(-exposure)

    def sample(self) -> Any:
        return self._shared_out(apply("binomial", self.n, self._chances()[0], self._draw("uniform", ())))
