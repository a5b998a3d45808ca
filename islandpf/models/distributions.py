"""The distributions that models are made of. Each is written once, over values, for every path.

A vector among the arguments gives a vector of independent components, except in `MvNormal` and
`Categorical`. An argument outside its range yields NaN, which the filter then traces back to it.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np

from islandpf.compiler.algebra import Algebra, Noise
from islandpf.compiler.functions import cholesky, lookup, solve_lower
from islandpf.compiler.values import FLOAT, Shape, apply, constant, draw, lift
from islandpf.errors import exact
from islandpf.models.functions import wrap

_LOG_ROOT_TAU = 0.5 * math.log(2 * math.pi)
_LARGE = 3000.0  # From here on, a term of Stirling's series is closer than a difference of log-gammas: 10^-11.


@dataclass(frozen=True, eq=False)
class Distribution(ABC):
    """Made from numbers, arrays or expressions. Its methods need the copy that `bound` returns."""

    scales: ClassVar[tuple[str, ...]] = ()
    """The arguments that may not be negative."""
    discrete: ClassVar[bool] = False

    @property
    def arguments(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def bound(self, algebra: Algebra) -> Self:
        """The same distribution, with every argument a value."""
        return type(self)(**{name: lift(algebra, argument).typed(FLOAT) for name, argument in self.arguments.items()})

    def guarded(self) -> Self:
        """The same distribution, with NaN in place of a negative scale."""
        scales = {name: apply("nonnegative", getattr(self, name)) for name in self.scales}
        return type(self)(**(self.arguments | scales))

    def fault(self) -> str:
        """For a message: what is wrong with these plain arguments, if it is not simply a negative scale."""
        return ""

    @property
    def dims(self) -> Shape:
        """The shape of a sample."""
        return np.broadcast_shapes(*(argument.dims for argument in self.arguments.values()))

    def _draw(self, kind: Noise) -> Any:
        return draw(next(iter(self.arguments.values())).algebra, kind, self.dims)

    @abstractmethod
    def sample(self) -> Any:
        """One draw."""

    @abstractmethod
    def log_densities(self, y: Any) -> Any:
        """The log-density of each component."""

    def log_terms(self, y: Any) -> Any:
        """The same, with 0 for each component that is NaN. They add up to the others' joint log-density."""
        return np.where(np.isnan(y), 0.0, self.log_densities(y))

    def log_likelihood(self, y: Any) -> Any:
        return np.sum(self.log_terms(y)) if y.dims else self.log_terms(y)


@dataclass(frozen=True, eq=False)
class Exactly(Distribution):
    """What a plain expression in a model's dictionary stands for."""

    value: Any

    def sample(self) -> Any:
        return self.value

    def log_densities(self, y: Any) -> Any:
        return np.where(y == self.value, 0.0, -math.inf)


def _standard(y: Any, centre: Any, scale: Any) -> Any:
    """The reciprocal of a scale that all particles share is then taken only once."""
    return (y - centre) * np.reciprocal(scale)


def _normal(z: Any, sd: Any) -> Any:
    return -0.5 * z * z - (np.log(sd) + _LOG_ROOT_TAU)


def _log_poisson(count: Any, rate: Any) -> Any:
    """log(rate^count e^-rate / count!), for any count from 0 up.

    Its three terms cancel when they are large, so it is taken as its peak over the rate, less a deviance (Loader 2000).
    """
    ratio, small = rate * np.reciprocal(count), np.minimum(count, _LARGE)
    direct = small * (np.log(small) - 1.0) - apply("log_gamma", small + 1.0)
    peak = np.where(count < _LARGE, direct, -0.5 * np.log(count) - _LOG_ROOT_TAU - np.reciprocal(12.0 * count))
    return np.where(count == 0, -rate, peak - count * ((ratio - 1.0) - np.log(ratio)))


def _is_count(y: Any) -> Any:
    return (y >= 0) & (y == np.floor(y))


@dataclass(frozen=True, eq=False)
class Normal(Distribution):
    """The Gaussian distribution, by its standard deviation."""

    mean: Any
    sd: Any
    scales = ("sd",)

    def sample(self) -> Any:
        return self.mean + self.sd * self._draw("normal")

    def log_densities(self, y: Any) -> Any:
        return _normal(_standard(y, self.mean, self.sd), self.sd)


@dataclass(frozen=True, eq=False)
class WrappedNormal(Normal):
    """A Gaussian angle in radians. Samples lie between -pi and pi."""

    def sample(self) -> Any:
        return wrap(super().sample())

    def log_densities(self, y: Any) -> Any:
        """Three images of a narrow Gaussian, or three Fourier terms of a wide one: good to 10^-7."""
        gap, rate = wrap(y - self.mean), 2 * np.pi * np.reciprocal(self.sd * self.sd)
        images = np.log1p(np.exp(-rate * (np.pi + gap)) + np.exp(-rate * (np.pi - gap)))
        waves = sum(np.exp(-0.5 * k * k * self.sd * self.sd) * np.cos(k * gap) for k in (1, 2, 3))
        wide = np.log((1 + 2 * waves) * (0.5 / np.pi))
        return np.where(self.sd > 1.5, wide, _normal(_standard(gap, 0.0, self.sd), self.sd) + images)


@dataclass(frozen=True, eq=False)
class MvNormal(Distribution):
    """A Gaussian vector. To be sampled, its covariance may be singular; to be observed, it may not."""

    mean: Any
    cov: Any

    @property
    def dims(self) -> Shape:
        size = self.cov.dims[:1]
        if not size or self.cov.dims != size * 2 or self.mean.dims not in ((), size):
            raise ValueError(
                f"MvNormal needs a mean of n components and an n-by-n cov, not shapes {self.mean.dims} "
                f"and {self.cov.dims}"
            )
        return tuple(size)

    def guarded(self) -> Self:
        """The Cholesky factor reads one triangle only, and would hide a lopsided matrix."""
        variances = np.diag(self.cov)
        symmetric = (self.cov - self.cov.T) ** 2 <= 1e-16 * np.outer(variances, variances)
        return type(self)(self.mean, np.where(symmetric, self.cov, math.nan))

    def fault(self) -> str:
        return "its cov must be symmetric and positive definite; if it is singular, add to its diagonal"

    def sample(self) -> Any:
        return self.mean + cholesky(self.cov) @ self._draw("normal")

    def _conditionals(self, gap: Any, cov: Any) -> Any:
        factor = cholesky(cov)
        return _normal(solve_lower(factor, gap), np.diag(factor))

    def log_densities(self, y: Any) -> Any:
        """Of each component given those before it."""
        return self._conditionals(y - self.mean, self.cov)

    def log_terms(self, y: Any) -> Any:
        """A missing component is made independent of the others, and its own term is left out."""
        seen = ~np.isnan(y)
        cov = np.where(np.outer(seen, seen), self.cov, constant(y.algebra, np.eye(len(y))))
        return np.where(seen, self._conditionals(np.where(seen, y - self.mean, 0.0), cov), 0.0)


@dataclass(frozen=True, eq=False)
class LogNormal(Distribution):
    """The exponential of `Normal(mu, sigma)`."""

    mu: Any
    sigma: Any
    scales = ("sigma",)

    def sample(self) -> Any:
        return np.exp(self.mu + self.sigma * self._draw("normal"))

    def log_densities(self, y: Any) -> Any:
        log_y = np.log(y)
        return np.where(y > 0, _normal(_standard(log_y, self.mu, self.sigma), self.sigma) - log_y, -math.inf)


@dataclass(frozen=True, eq=False)
class Cauchy(Distribution):
    """Heavy tails, with neither mean nor variance."""

    loc: Any
    scale: Any
    scales = ("scale",)

    def sample(self) -> Any:
        return self.loc + self.scale * apply("cauchy", self._draw("uniform"))

    def log_densities(self, y: Any) -> Any:
        z = _standard(y, self.loc, self.scale)
        return -np.log(np.pi * self.scale) - np.log(1.0 + z * z)


@dataclass(frozen=True, eq=False)
class StudentT(Distribution):
    """Student's t distribution, shifted and scaled."""

    df: Any
    loc: Any
    scale: Any
    scales = ("df", "scale")

    def sample(self) -> Any:
        """Bailey's (1994) analogue of Box and Muller's method."""
        df = np.minimum(self.df, 1e100)
        radius = np.sqrt(df * np.expm1(-2.0 / df * np.log(self._draw("uniform"))))
        return self.loc + self.scale * radius * np.cos(2 * np.pi * self._draw("uniform"))

    def log_densities(self, y: Any) -> Any:
        z, df = _standard(y, self.loc, self.scale), np.minimum(self.df, 1e100)
        direct = apply("log_gamma", 0.5 * df + 0.5) - apply("log_gamma", 0.5 * df) - 0.5 * np.log(np.pi * df)
        level = np.where(df < _LARGE, direct, -_LOG_ROOT_TAU - 0.25 * np.reciprocal(df))
        return level - np.log(self.scale) - (0.5 * df + 0.5) * np.log1p(z * z * np.reciprocal(df))


@dataclass(frozen=True, eq=False)
class Laplace(Distribution):
    """The double exponential distribution."""

    loc: Any
    scale: Any
    scales = ("scale",)

    def sample(self) -> Any:
        side = 2.0 * self._draw("uniform") - 1.0
        return self.loc + np.where(side < 0, self.scale, -self.scale) * np.log(1.0 - abs(side))

    def log_densities(self, y: Any) -> Any:
        return -abs(_standard(y, self.loc, self.scale)) - (np.log(self.scale) + math.log(2))


@dataclass(frozen=True, eq=False)
class Uniform(Distribution):
    """Equally likely between two bounds."""

    low: Any
    high: Any

    def guarded(self) -> Self:
        return type(self)(self.low, np.where(self.high >= self.low, self.high, math.nan))

    def fault(self) -> str:
        return f"its high is not above its low, but {exact(np.max(self.low - self.high))} below it"

    def sample(self) -> Any:
        return self.low + (self.high - self.low) * self._draw("uniform")

    def log_densities(self, y: Any) -> Any:
        return np.where((y < self.low) | (y > self.high), -math.inf, 0.0) - np.log(self.high - self.low)


@dataclass(frozen=True, eq=False)
class Gamma(Distribution):
    """The gamma distribution, whose mean is shape times scale."""

    shape: Any
    scale: Any
    scales = ("shape", "scale")

    def sample(self) -> Any:
        return self.scale * apply("gamma", self.shape, self._draw("uniform"))

    def log_densities(self, y: Any) -> Any:
        z = _standard(y, 0.0, self.scale)
        at_zero = np.where(self.shape == 1, 0.0, (1.0 - self.shape) * math.inf) - np.log(self.scale)
        inside = np.where(y == 0, at_zero, _log_poisson(self.shape, z) + np.log(self.shape) - np.log(y))
        return np.where(y >= 0, inside, -math.inf)


@dataclass(frozen=True, eq=False)
class Poisson(Distribution):
    """A count of events."""

    rate: Any
    scales = ("rate",)
    discrete = True

    def sample(self) -> Any:
        return apply("poisson", self.rate, self._draw("uniform"))

    def log_densities(self, y: Any) -> Any:
        return np.where(_is_count(y), _log_poisson(y, self.rate), -math.inf)


@dataclass(frozen=True, eq=False)
class Binomial(Distribution):
    """The successes among n trials, each with chance p."""

    n: Any
    p: Any
    scales = ("n", "p")
    discrete = True

    def guarded(self) -> Self:
        return type(self)(self.n, np.where(_is_count(self.n) & (self.p >= 0) & (self.p <= 1), self.p, math.nan))

    def fault(self) -> str:
        if not _is_count(self.n).all():
            return "its n is not a whole number; round it with np.rint"
        return "its p is over 1; keep it in range, for instance with np.clip" * bool((self.p > 1).any())

    def sample(self) -> Any:
        return apply("binomial", self.n, self.p, self._draw("uniform"))

    def log_densities(self, y: Any) -> Any:
        n, p = self.n, self.p
        inside = _log_poisson(y, n * p) + _log_poisson(n - y, n * (1.0 - p)) - _log_poisson(n, n)
        return np.where(_is_count(y) & (y <= self.n), inside, 0.0 * self.p - math.inf)


@dataclass(frozen=True, eq=False)
class Categorical(Distribution):
    """One of 0, 1, 2, ..., with chances in proportion to `probs`."""

    probs: Any
    scales = ("probs",)
    discrete = True

    @property
    def dims(self) -> Shape:
        if len(self.probs.dims) != 1:
            raise ValueError(f"Categorical needs a vector of probabilities, not shape {self.probs.dims}")
        return ()

    def sample(self) -> Any:
        cumulative = constant(self.probs.algebra, np.tri(len(self.probs))) @ self.probs
        point = self._draw("uniform") * cumulative[-1]
        return np.where(cumulative[-1] > 0, np.sum(cumulative < point), math.nan)

    def log_densities(self, y: Any) -> Any:
        chance = np.where(_is_count(y) & (y < len(self.probs)), lookup(self.probs, y), 0.0)
        return np.log(chance / np.sum(self.probs))


FAMILIES: dict[str, type[Distribution]] = {
    family.__name__: family
    for family in (
        *(Exactly, Normal, WrappedNormal, MvNormal, LogNormal, Cauchy, StudentT),
        *(Laplace, Uniform, Gamma, Poisson, Binomial, Categorical),
    )
}


def as_distribution(algebra: Algebra, law: Any) -> Distribution:
    """A bound distribution from whatever a model gave."""
    return (law if isinstance(law, Distribution) else Exactly(law)).bound(algebra)
