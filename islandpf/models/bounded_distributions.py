"""Further continuous distributions, each on part of the line."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from islandpf.compiler.values import apply
from islandpf.models.distributions import log_normal, log_poisson, standardised
from islandpf.models.law import Distribution


@dataclass(frozen=True, eq=False)
class Exponential(Distribution):
    """A waiting time whose mean is `scale`."""

    scale: Any
    scales = ("scale",)

    def sample(self) -> Any:
        return -self.scale * np.log(self._draw("uniform"))

    def log_densities(self, y: Any) -> Any:
        return np.where(y < 0, -math.inf, -standardised(y, 0.0, self.scale)) - np.log(self.scale)

    def cumulative(self, y: Any) -> Any:
        return -np.expm1(-standardised(np.maximum(y, 0.0), 0.0, self.scale))


@dataclass(frozen=True, eq=False)
class Beta(Distribution):
    """A fraction whose mean is a / (a + b)."""

    a: Any
    b: Any
    scales = ("a", "b")

    def sample(self) -> Any:
        """From the logarithms of two gamma draws, which for small shapes would themselves both be zero."""
        first, second = (
            np.log(apply("gamma", shape + 1.0, self._draw("uniform"))) + np.log(self._draw("uniform")) / shape
            for shape in (self.a, self.b)
        )
        return 1.0 / (1.0 + np.exp(second - first))

    def log_densities(self, y: Any) -> Any:
        a, b, total = self.a, self.b, self.a + self.b
        binomial = log_poisson(a, total * y) + log_poisson(b, total * (1.0 - y)) - log_poisson(total, total)
        near, far = np.where(y == 0, a, b), np.where(y == 0, b, a)
        at_an_end = np.where(near == 1, np.log(far), (1.0 - near) * math.inf)
        inside = np.where((y == 0) | (y == 1), at_an_end, binomial + np.log(a * b / total) - np.log(y * (1.0 - y)))
        return np.where((y < 0) | (y > 1), -math.inf, inside)


@dataclass(frozen=True, eq=False)
class TruncatedNormal(Distribution):
    """`Normal(mean, sd)`, given that it lies between two bounds. They may be infinite, or far out in a tail."""

    mean: Any
    sd: Any
    low: Any = -math.inf
    high: Any = math.inf
    scales = ("sd",)
    limits = ("low", "high")

    def guarded(self) -> Self:
        return type(self)(
            self.mean, np.where((self.sd >= 0) & (self.high > self.low), self.sd, math.nan), self.low, self.high
        )

    def fault(self) -> str:
        return "its high must be above its low" * bool((self.high <= self.low).any())

    def _mirrored(self, high: Any) -> tuple[Any, Any, Any]:
        """-1 or 1, and log Phi at both ends, with the interval turned into the lower tail, which has the digits."""
        a, b = (standardised(end, self.mean, self.sd) for end in (self.low, high))
        turned = a + b > 0
        below, above = (apply("log_ndtr", np.where(turned, -other, end)) for end, other in ((a, b), (b, a)))
        return np.where(turned, -1.0, 1.0), below, above

    def _log_mass(self, high: Any) -> Any:
        _, below, above = self._mirrored(high)
        return above + np.log(-np.expm1(below - above))

    def sample(self) -> Any:
        (side, below, above), draw = self._mirrored(self.high), self._draw("uniform")
        log_p = above + np.log(draw + (1.0 - draw) * np.exp(below - above))
        upper = log_p > -math.log(2)
        z = apply("normal_quantile", np.where(upper, np.log(-np.expm1(log_p)), log_p)) * np.where(upper, -side, side)
        return np.clip(self.mean + np.where(self.sd == 0, 0.0, self.sd * z), self.low, self.high)

    def log_densities(self, y: Any) -> Any:
        inside = log_normal(standardised(y, self.mean, self.sd), self.sd) - self._log_mass(self.high)
        return inside + np.where((y < self.low) | (y > self.high), -math.inf, 0.0)

    def cumulative(self, y: Any) -> Any:
        chance = np.exp(self._log_mass(np.minimum(y, self.high)) - self._log_mass(self.high))
        return np.where(y <= self.low, 0.0, chance)
