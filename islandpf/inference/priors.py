"""A parameter's prior, and the map that takes its range onto the whole line, where the chain walks."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from islandpf.arrays import Floats
from islandpf.compiler.eager import Eager
from islandpf.compiler.values import lift
from islandpf.errors import InputError, exact, unknown
from islandpf.models import distributions as laws
from islandpf.models.bounded_distributions import Beta, Exponential, TruncatedNormal
from islandpf.models.law import Distribution
from islandpf.models.model import Model

_DRAWS = 4096
_FAMILIES: tuple[type[Distribution], ...] = (
    *(laws.Normal, laws.LogNormal, laws.Gamma, laws.Uniform, laws.Cauchy, laws.StudentT, laws.Laplace),
    *(Beta, Exponential, TruncatedNormal),
)
_SUPPORTS: dict[type, tuple[float, float]] = {
    Beta: (0.0, 1.0),
    **dict.fromkeys((laws.LogNormal, laws.Gamma, Exponential), (0.0, math.inf)),
}


@dataclass(frozen=True)
class Parameter:
    name: str
    prior: Distribution
    low: float
    high: float

    def free(self, value: float) -> float:
        if math.isinf(self.low) and math.isinf(self.high):
            return value
        above, below = (1.0 if math.isinf(gap) else gap for gap in (value - self.low, self.high - value))
        return math.log(above / below)

    def value(self, free: float) -> tuple[float, float]:
        """The parameter at a point of the line, and the logarithm of the prior's density there."""
        clipped = min(max(free, -700.0), 700.0)
        match math.isinf(self.low), math.isinf(self.high):
            case True, True:
                value, log_slope = free, 0.0
            case False, True:
                value, log_slope = self.low + math.exp(clipped), free
            case True, False:
                value, log_slope = self.high - math.exp(-clipped), -free
            case _:
                value = self.low + (self.high - self.low) / (1 + math.exp(-clipped))
                log_slope = -abs(free) - 2 * math.log1p(math.exp(-abs(free)))
        inside = self.low < value < self.high
        return value, self.log_prior(value) + log_slope if inside else -math.inf

    def log_prior(self, value: float) -> float:
        algebra = Eager(np.empty((0, 2)), np.empty(0))
        return float(np.asarray(self.prior.bound(algebra).guarded().log_likelihood(lift(algebra, value)))[0])

    def start(self, value: float) -> float:
        """The model's own value if that is in range, and otherwise a middling one."""
        return self.free(value) if self.low < value < self.high else 0.0

    def quantiles(self, levels: Floats) -> Floats:
        """Of the prior within its bounds, roughly, as points of the line. Far out in a tail, it is taken as flat."""
        drawn = self.prior.bound(Eager(np.empty((0, _DRAWS)), np.empty(0))).sample().numbers()
        inside = [self.free(value) for value in drawn.tolist() if self.low < value < self.high]
        return np.quantile(inside, levels) if len(inside) > 30 else np.log(levels / (1 - levels))


def parse_prior(text: str) -> Distribution:
    """Such as `LogNormal(0, 1)`. Nothing is evaluated."""
    families = {family.__name__.lower(): family for family in _FAMILIES}
    name, *arguments = filter(None, re.split(r"[\s(),:]+", text.strip())) if text.strip("(),: ") else [text]
    if name.lower() not in families:
        raise unknown("prior", name, (family.__name__ for family in _FAMILIES))
    family = families[name.lower()]
    try:
        return family(*map(float, arguments))
    except (TypeError, ValueError):
        form = f"{family.__name__}({', '.join(field.name for field in fields(family))})"
        raise InputError(f"write the prior as {form}, with numbers, not as {text!r}") from None


def parameters(
    model: Model, priors: Mapping[str, Any], bounds: Mapping[str, Sequence[float | None]]
) -> list[Parameter]:
    """Bounds cut a prior short; bounds alone mean a flat one."""
    if not priors and not bounds:
        raise InputError("there is nothing to fit; give each unknown parameter a --prior or --bounds")
    chosen = []
    for name in {**priors, **bounds}:
        if name not in model.parameters:
            error = unknown(f"parameter of {type(model).__name__}", name, model.parameters)
            raise InputError(f"{error} (a parameter is declared as a class attribute)")
        if not isinstance(model.parameters[name], int | float):
            raise InputError(f"parameter {name} is not a single number, so it cannot be fitted")
        low, high = _bounds(name, bounds.get(name, (None, None)))
        prior = priors.get(name, laws.Uniform(low, high))
        prior = parse_prior(prior) if isinstance(prior, str) else prior
        if type(prior) not in _FAMILIES or not all(np.isscalar(value) for value in prior.arguments.values()):
            raise InputError(
                f"the prior of {name} must be one of {', '.join(f.__name__ for f in _FAMILIES)}, on one number"
            )
        least, most = _SUPPORTS.get(type(prior), (-math.inf, math.inf))
        low, high = max(low, prior.arguments.get("low", least)), min(high, prior.arguments.get("high", most))
        chosen.append(Parameter(name, prior, low, high))
        if not (low < high and math.isfinite(chosen[-1].value(0.0)[1])):
            raise InputError(
                f"{prior} between {exact(low)} and {exact(high)} is no prior for {name}; "
                "give a proper one, or two finite bounds"
            )
    return chosen


def _bounds(name: str, pair: Any) -> tuple[float, float]:
    try:
        low, high = pair
        return -math.inf if low is None else float(low), math.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise InputError(f"the bounds of {name} must be two numbers, such as {name}=0,1") from None
