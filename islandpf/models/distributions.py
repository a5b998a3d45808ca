"""The usual distributions. `law` has what all have in common, and `families` lists them with the rest."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from islandpf.compiler.functions import cholesky, lookup, solve_lower
from islandpf.compiler.scipy_special import ndtr
from islandpf.compiler.values import Shape, apply, constant
from islandpf.errors import exact
from islandpf.models.functions import wrap
from islandpf.models.law import Distribution

_LOG_ROOT_TAU = 0.5 * math.log(2 * math.pi)
_LARGE = 3000.0  # From here on, a term of Stirling's series is closer than a difference of log-gammas: 10^-11.


def standardised(y: Any, centre: Any, scale: Any) -> Any:
    """The reciprocal of a scale that all particles share is then taken only once."""
    return (y - centre) * np.reciprocal(scale)


def log_normal(z: Any, sd: Any) -> Any:
    return -0.5 * z * z - (np.log(sd) + _LOG_ROOT_TAU)


def log_poisson(count: Any, rate: Any) -> Any:
    """log(rate^count e^-rate / count!), for any count from 0 up.

    Its three terms cancel when they are large, so it is taken as its peak over the rate, less a deviance (Loader 2000).
    """
    ratio, small = rate * np.reciprocal(count), np.minimum(count, _LARGE)
    direct = small * (np.log(small) - 1.0) - apply("log_gamma", small + 1.0)
    peak = np.where(count < _LARGE, direct, -0.5 * np.log(count) - _LOG_ROOT_TAU - np.reciprocal(12.0 * count))
    return np.where(count == 0, -rate, peak - count * ((ratio - 1.0) - np.log(ratio)))


def is_count(y: Any) -> Any:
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
        return log_normal(standardised(y, self.mean, self.sd), self.sd)

    def cumulative(self, y: Any) -> Any:
        return ndtr(standardised(y, self.mean, self.sd))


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
        return np.where(self.sd > 1.5, wide, log_normal(standardised(gap, 0.0, self.sd), self.sd) + images)

    def cumulative(self, y: Any) -> Any:
        return Distribution.cumulative(self, y)


@dataclass(frozen=True, eq=False)
class MvNormal(Distribution):
    """A Gaussian vector. To be sampled, its covariance may be singular; to be observed, it may not."""

    mean: Any
    cov: Any
    joint = True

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
        return log_normal(solve_lower(factor, gap), np.diag(factor))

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
        return np.where(y > 0, log_normal(standardised(log_y, self.mu, self.sigma), self.sigma) - log_y, -math.inf)

    def cumulative(self, y: Any) -> Any:
        return ndtr(standardised(np.log(np.maximum(y, 0.0)), self.mu, self.sigma))


@dataclass(frozen=True, eq=False)
class Cauchy(Distribution):
    """Heavy tails, with neither mean nor variance."""

    loc: Any
    scale: Any
    scales = ("scale",)

    def sample(self) -> Any:
        return self.loc + self.scale * apply("cauchy", self._draw("uniform"))

    def log_densities(self, y: Any) -> Any:
        z = standardised(y, self.loc, self.scale)
        return -np.log(np.pi * self.scale) - np.log(1.0 + z * z)

    def cumulative(self, y: Any) -> Any:
        return np.arctan2(self.scale, self.loc - y) * (1 / np.pi)


@dataclass(frozen=True, eq=False)
class StudentT(Distribution):
    """Student's t distribution, shifted and scaled."""

    df: Any
    loc: Any
    scale: Any
    limits = ("df",)
    scales = ("df", "scale")

    def sample(self) -> Any:
        """Bailey's (1994) analogue of Box and Muller's method."""
        df = np.minimum(self.df, 1e100)
        radius = np.sqrt(df * np.expm1(-2.0 / df * np.log(self._draw("uniform"))))
        return self.loc + self.scale * radius * np.cos(2 * np.pi * self._draw("uniform"))

    def log_densities(self, y: Any) -> Any:
        z, df = standardised(y, self.loc, self.scale), np.minimum(self.df, 1e100)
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
        return -abs(standardised(y, self.loc, self.scale)) - (np.log(self.scale) + math.log(2))

    def cumulative(self, y: Any) -> Any:
        z = standardised(y, self.loc, self.scale)
        tail = 0.5 * np.exp(-abs(z))
        return np.where(z < 0, tail, 1.0 - tail)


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

    def cumulative(self, y: Any) -> Any:
        return np.clip((y - self.low) / (self.high - self.low), 0.0, 1.0)


@dataclass(frozen=True, eq=False)
class Gamma(Distribution):
    """The gamma distribution, whose mean is shape times scale."""

    shape: Any
    scale: Any
    scales = ("shape", "scale")

    def sample(self) -> Any:
        return self.scale * apply("gamma", self.shape, self._draw("uniform"))

    def log_densities(self, y: Any) -> Any:
        z = standardised(y, 0.0, self.scale)
        at_zero = np.where(self.shape == 1, 0.0, (1.0 - self.shape) * math.inf) - np.log(self.scale)
        inside = np.where(y == 0, at_zero, log_poisson(self.shape, z) + np.log(self.shape) - np.log(y))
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
        return np.where(is_count(y), log_poisson(y, self.rate), -math.inf)


@dataclass(frozen=True, eq=False)
class Binomial(Distribution):
    """The successes among n trials, each with chance p."""

    n: Any
    p: Any
    scales = ("n", "p")
    discrete = True

    def guarded(self) -> Self:
        return type(self)(self.n, np.where(is_count(self.n) & (self.p >= 0) & (self.p <= 1), self.p, math.nan))

    def fault(self) -> str:
        if not is_count(self.n).all():
            return "its n is not a whole number; round it with np.rint"
        return "its p is over 1; keep it in range, for instance with np.clip" * bool((self.p > 1).any())

    def sample(self) -> Any:
        return apply("binomial", self.n, self.p, self._draw("uniform"))

    def log_densities(self, y: Any) -> Any:
        n, p = self.n, self.p
        inside = log_poisson(y, n * p) + log_poisson(n - y, n * (1.0 - p)) - log_poisson(n, n)
        return np.where(is_count(y) & (y <= self.n), inside, 0.0 * self.p - math.inf)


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
        chance = np.where(is_count(y) & (y < len(self.probs)), lookup(self.probs, y), 0.0)
        return np.log(chance / np.sum(self.probs))

    def cumulative(self, y: Any) -> Any:
        return sum(chance * (y >= k) for k, chance in enumerate(self.probs)) / np.sum(self.probs)
