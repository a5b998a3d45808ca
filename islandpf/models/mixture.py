"""A distribution made of others."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from islandpf.compiler.values import Shape, apply
from islandpf.models.distributions import Categorical
from islandpf.models.law import Distribution, Exactly, as_first_term, as_law


@dataclass(frozen=True, eq=False)
class Mixture(Distribution):
    """One of the distributions, with chances in proportion to the weights. A plain number is a point mass."""

    weights: Any
    distributions: Sequence[Any]
    scales = ("weights",)

    @property
    def laws(self) -> list[Distribution]:
        return [as_law(one) for one in self.distributions]

    @property
    def arguments(self) -> dict[str, Any]:
        inner = {f"{name} {k + 1}": one for k, law in enumerate(self.laws) for name, one in law.arguments.items()}
        return {"weights": self.weights} | inner

    def map(self, change: Callable[[Any], Any]) -> Self:
        return type(self)(change(self.weights), [law.map(change) for law in self.laws])

    def guarded(self) -> Self:
        return type(self)(apply("nonnegative", self.weights), [law.guarded() for law in self.laws])

    def fault(self) -> str:
        for k, law in enumerate(self.laws):
            if negative := [name for name in law.scales if (law.arguments[name] < 0).any()]:
                return f"its {negative[0]} {k + 1} is negative; keep it positive"
        return (
            "its weights are all zero"
            if not self.weights.any()
            else next(filter(None, (law.fault() for law in self.laws)), "")
        )

    @property
    def dims(self) -> Shape:
        if self.weights.dims != (len(self.laws),):
            raise ValueError(f"Mixture needs a weight for each of its {len(self.laws)} distributions")
        shapes = {law.dims for law in self.laws if law.dims or not isinstance(law, Exactly)}
        if len(shapes) > 1:
            raise ValueError(f"the distributions of a Mixture must have one shape, not {sorted(shapes)}")
        return next(iter(shapes), ())

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return any(law.discrete or isinstance(law, Exactly) for law in self.laws)

    @property
    def joint(self) -> bool:  # type: ignore[override]
        return bool(self.dims)

    def sample(self) -> Any:
        chosen, (result, *others) = Categorical(self.weights).sample(), (law.sample() for law in self.laws)
        for k, other in enumerate(others, 1):
            result = np.where(chosen == k, other, result)
        return (result + 0.0 * chosen).broadcast_to(self.dims)

    def _mixed(self, log_of: Callable[[Distribution], Any]) -> Any:
        """Where a point has a mass of its own, the densities of the continuous distributions count for nothing."""
        terms = [(law.discrete or isinstance(law, Exactly), chance + log_of(law)) for chance, law in self._leaves()]
        atoms, smooth = ([term for is_atom, term in terms if is_atom == kind] for kind in (True, False))
        mass, density = (functools.reduce(np.logaddexp, some or [-math.inf]) for some in (atoms, smooth))
        return np.where(mass == -math.inf, density, mass) if atoms and smooth else mass if atoms else density

    def _leaves(self) -> Iterator[tuple[Any, Distribution]]:
        """The distributions that are no mixtures themselves, after the logarithms of their chances."""
        for weight, law in zip(self.weights, self.laws, strict=True):
            chance = np.log(weight / np.sum(self.weights))
            if isinstance(law, Mixture):
                yield from ((chance + inner, leaf) for inner, leaf in law._leaves())
            else:
                yield chance, law

    def log_densities(self, y: Any) -> Any:
        return self.log_terms(y) if self.dims else self._mixed(lambda law: law.log_densities(y))

    def log_terms(self, y: Any) -> Any:
        if not self.dims:
            return super().log_terms(y)
        return as_first_term(np.where(np.all(np.isnan(y)), 0.0, self._mixed(lambda law: law.log_likelihood(y))), y)

    def cumulative(self, y: Any) -> Any:
        return sum(weight * law.cumulative(y) for weight, law in zip(self.weights, self.laws, strict=True)) / np.sum(
            self.weights
        )
