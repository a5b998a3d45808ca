"""A parameter's prior, and the map that takes its range onto the whole line, where the chain walks."""

import contextlib
import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any, TypeVar

import numpy as np

from islandpf.arrays import Floats
from islandpf.compiler.eager import Eager
from islandpf.compiler.values import Shape, lift
from islandpf.errors import InputError, exact, unknown
from islandpf.models import distributions as laws
from islandpf.models.bounded_distributions import Beta, Exponential, TruncatedNormal
from islandpf.models.law import Distribution
from islandpf.models.model import Model
from islandpf.models.varying import MAX_UNKNOWNS, Slot, within

_Each = TypeVar("_Each")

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
    slot: Slot
    prior: Distribution
    low: float
    high: float

    @property
    def name(self) -> str:
        return self.slot.name

    def of(self, model: Model) -> float:
        """Its value there."""
        return float(np.asarray(model.parameters[self.slot.parameter], float)[self.slot.index])

    def within(self, free: float) -> float:
        clipped = free if math.isinf(self.low) and math.isinf(self.high) else min(max(free, -700.0), 700.0)
        return float(within(clipped, self.low, self.high))

    def free(self, value: float) -> float:
        if math.isinf(self.low) and math.isinf(self.high):
            return value
        above, below = (1.0 if math.isinf(gap) else gap for gap in (value - self.low, self.high - value))
        return math.log(above / below)

    def value(self, free: float) -> tuple[float, float]:
        """The parameter at a point of the line, and the logarithm of the prior's density there."""
        match math.isinf(self.low), math.isinf(self.high):
            case True, True:
                value, log_slope = free, 0.0
            case False, False:
                value, log_slope = self.within(free), -abs(free) - 2 * math.log1p(math.exp(-abs(free)))
            case unbounded_below, _:
                value, log_slope = self.within(free), -free if unbounded_below else free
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


def parameters(model: Model, priors: Mapping[str, Any], bounds: Mapping[str, Any]) -> list[Parameter]:
    """Bounds cut a prior short; bounds alone mean a flat one."""
    if not priors and not bounds:
        raise InputError("there is nothing to fit; give each unknown parameter a --prior or --bounds")
    chosen, laws_of = [], dict(_by_slot(model, priors, _priors))
    ranges = dict(_by_slot(model, bounds, _bounds))
    for slot in {**laws_of, **ranges}:
        low, high = ranges.get(slot, (-math.inf, math.inf))
        prior = laws_of.get(slot, laws.Uniform(low, high))
        least, most = _SUPPORTS.get(type(prior), (-math.inf, math.inf))
        low, high = max(low, prior.arguments.get("low", least)), min(high, prior.arguments.get("high", most))
        chosen.append(Parameter(slot, prior, low, high))
        if not (low < high and math.isfinite(chosen[-1].value(0.0)[1])):
            raise InputError(
                f"{prior} between {exact(low)} and {exact(high)} is no prior for {slot.name}; "
                "give a proper one, or two finite bounds"
            )
    return chosen


def bounded(model: Model, bounds: Mapping[str, Any]) -> list[Parameter]:
    """For a search, which needs no prior, and so takes infinite bounds too."""
    chosen = [Parameter(s, laws.Uniform(*ends), *ends) for s, ends in dict(_by_slot(model, bounds, _bounds)).items()]
    if not chosen:
        raise InputError("there is nothing to maximise over; give each unknown parameter --bounds")
    for parameter in chosen:
        if not parameter.low < parameter.high:
            raise InputError(f"the first bound of {parameter.name} must be below the second")
    return chosen


def _by_slot(
    model: Model, given: Mapping[str, Any], spread: Callable[[str, Any, Shape], list[_Each]]
) -> Iterator[tuple[Slot, _Each]]:
    """What is given for a vector holds for each component, unless one of those is named by itself too."""
    for name in sorted(given, key=lambda name: name not in model.parameters):
        slots, shape = _slots(model, name)
        yield from zip(slots, spread(name, given[name], shape), strict=True)


def _slots(model: Model, name: str) -> tuple[list[Slot], Shape]:
    stems = [stem for stem in model.parameters if re.fullmatch(rf"{re.escape(stem)}(_\d+)*", str(name))]
    if not stems:
        error = unknown(f"parameter of {type(model).__name__}", name, model.parameters)
        raise InputError(f"{error} (a parameter is declared as a class attribute)")
    stem = max(stems, key=len)
    try:
        numbers = np.asarray(model.parameters[stem])
    except ValueError:
        numbers = np.asarray(None)
    if numbers.dtype.kind not in "biuf" or not numbers.size:
        raise InputError(f"parameter {stem} is not a single number or an array of them, so it cannot be fitted")
    if name != stem:
        index = tuple(map(int, name[len(stem) + 1 :].split("_")))
        if len(index) != numbers.ndim or not all(np.less(index, numbers.shape)):
            raise InputError(f"parameter {stem} has the shape {numbers.shape}, so there is no {name}; count from 0")
        return [Slot(stem, index)], ()
    if numbers.size > MAX_UNKNOWNS:
        raise InputError(f"up to {MAX_UNKNOWNS} numbers can be fitted, and {name} has {numbers.size:,}; name fewer")
    return [Slot(stem, index) for index in np.ndindex(numbers.shape)], numbers.shape


def _priors(name: str, prior: Any, shape: Shape) -> list[Distribution]:
    prior = parse_prior(prior) if isinstance(prior, str) else prior
    with contextlib.suppress(TypeError, ValueError):
        if type(prior) in _FAMILIES:
            arguments = (
                np.broadcast_to(np.asarray(one, float), shape).ravel().tolist() for one in prior.arguments.values()
            )
            return [type(prior)(*own) for own in zip(*arguments, strict=True)]
    on = "one number for each component" if shape else "one number"
    raise InputError(f"the prior of {name} must be one of {', '.join(f.__name__ for f in _FAMILIES)}, on {on}")


def _bounds(name: str, pair: Any, shape: Shape) -> list[tuple[float, float]]:
    try:
        ends = zip(pair, (-math.inf, math.inf), strict=True)
        low, high = (np.broadcast_to(np.asarray(far if end is None else end, float), shape) for end, far in ends)
    except (TypeError, ValueError):
        arrays = f", or two arrays of the shape {shape}" * bool(shape)
        raise InputError(f"the bounds of {name} must be two numbers, such as {name}=0,1{arrays}") from None
    return list(zip(low.ravel().tolist(), high.ravel().tolist(), strict=True))
