"""What `mle` gives back."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from islandpf.arrays import Floats
from islandpf.client import notebook
from islandpf.client.climbing import Climbing, Progress
from islandpf.errors import InputError, unknown
from islandpf.inference import profile
from islandpf.inference.maximum import Maximum
from islandpf.inference.priors import Parameter

if TYPE_CHECKING:
    import matplotlib.figure

log = logging.getLogger("islandpf")


class Interval(tuple[float, float]):
    """`low, high`, with the points of the profile that it comes from. An end is the bound if the data allow that."""

    name: str
    mass: float
    values: Floats
    logliks: Floats
    curve: tuple[Floats, Floats]
    cutoff: float

    @classmethod
    def of(cls, parameter: Parameter, found: profile.Profile, mass: float) -> "Interval":
        ends = {-math.inf: parameter.low, math.inf: parameter.high}
        interval = cls([ends[end] if end in ends else parameter.within(end) for end in (found.low, found.high)])
        values, grid = (np.array([parameter.within(x) for x in own.tolist()]) for own in (found.points, found.grid))
        interval.name, interval.mass, interval.values, interval.logliks = parameter.name, mass, values, found.logliks
        interval.curve, interval.cutoff = (grid, found.smoothed), found.cutoff
        return interval

    @property
    def low(self) -> float:
        return self[0]

    @property
    def high(self) -> float:
        return self[1]

    def plot(self, path: Any = None) -> "matplotlib.figure.Figure":
        """Draw the profile; and save it, given a path."""
        from islandpf.plots.searches import draw_profiles

        return draw_profiles([self], path)


class MaximumLikelihood:
    """`traces` has, for each start, each parameter and `loglik` at every iteration; `starts` has where each ended."""

    def __init__(self, climbing: Climbing, top: Maximum, values: Callable[[Floats], list[float]]) -> None:
        problem, self._climbing, self._top = climbing.problem, climbing, top
        names, self._values = [parameter.name for parameter in problem.parameters], values(top.point)
        self.model = problem.model_at(self._values)
        """With the best parameters."""
        whole_ones = {slot.parameter: self.model.parameters[slot.parameter] for slot in problem.slots}
        self.parameters = _ByParameter(whole_ones, dict(zip(names, self._values, strict=True)))
        self.loglik, self.loglik_se = top.estimate
        self.starts = [
            dict(zip(names, values(climb.end), strict=True)) | {"loglik": end.loglik, "loglik_se": end.error}
            for climb, end in zip(top.climbs, top.ends, strict=True)
        ]
        self.traces = [
            dict(zip(names, np.transpose([values(point) for point in climb.path]), strict=True))
            | {"loglik": climb.logliks}
            for climb in top.climbs
        ]
        self.seed, self.warnings = problem.settings.seed, top.warnings
        self.profiles: dict[str, Interval] = {}
        """The latest of each parameter."""

    def profile(self, name: str, mass: float = 0.95, progress: Progress | None = None) -> Interval:
        """The confidence interval of a parameter, or of a component such as `beta_0`, with the others maximised."""
        parameters = self._climbing.problem.parameters
        place = place_of(name, parameters)
        if not isinstance(mass, float) or not 0 < mass < 1:
            raise InputError(f"an interval's mass is a fraction such as 0.95, not {mass!r}")
        if name not in self.profiles or self.profiles[name].mass != mass:
            with self._climbing.surface(profile.CLIMBS, progress) as (surface, pool):
                found = profile.profile(surface, self._top, place, mass, pool)
            self.profiles[name] = Interval.of(parameters[place], found, mass)
            if (excess := found.smoothed.max() - self.loglik) > 0.5 + 3 * self.loglik_se:
                self.warnings.append(
                    f"the profile of {name} rises {excess:.2g} above the maximum; use more --iterations"
                )
                log.warning("%s", self.warnings[-1])
        return self.profiles[name]

    def summary(self) -> dict[str, Any]:
        """What `--summary` writes. JSON has no infinity, so that is None."""

        def finite(number: float) -> float | None:
            return number if math.isfinite(number) else None

        settings = self._climbing.problem.settings
        return {
            "parameters": {name: np.asarray(value).tolist() for name, value in self.parameters.items()},
            "loglik": self.loglik,
            "loglik_se": self.loglik_se,
            "profiles": {
                name: dict(zip(("low", "high"), map(finite, own), strict=True)) for name, own in self.profiles.items()
            },
            "starts": [{name: finite(value) for name, value in start.items()} for start in self.starts],
            **{name: getattr(settings, name) for name in ("method", "particles", "seed")},
            "warnings": list(self.warnings),
        }

    @property
    def title(self) -> str:
        error = f" ± {self.loglik_se:.2g}" * bool(self.loglik_se)
        return f"{type(self.model).__name__}: greatest log-likelihood {self.loglik:,.4f}{error}"

    def table(self) -> tuple[list[str], list[list[Any]]]:
        """A header, and a row for each number that was fitted."""
        header, rows = ["parameter", "estimate", "least end", "greatest end"], []
        for name, value in self.parameters.components.items():
            ends, interval = [start[name] for start in self.starts], self.profiles.get(name, ("", ""))
            rows.append([name, value, min(ends), max(ends), *interval][: 6 if self.profiles else 4])
        return header + ["profile: low", "high"] * bool(self.profiles), rows

    def plot(self, path: Any = None) -> "matplotlib.figure.Figure":
        """Draw each start's traces; and save them, given a path."""
        from islandpf.plots.searches import draw_traces

        return draw_traces(self.title, self.traces, self.parameters.components | {"loglik": self.loglik}, path)

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value:.5g}" for name, value in self.parameters.components.items())
        return f"MaximumLikelihood({listed}, loglik={self.loglik:.4f})"

    def _repr_html_(self) -> str:
        header, rows = self.table()
        return notebook.table(self.title, header, len(rows), rows.__getitem__, self.warnings)


class _ByParameter(dict[str, Any]):
    """It lists whole parameters, as a model takes them. A component's name gives that one."""

    def __init__(
        self,
        parameters: Mapping[str, Any] = MappingProxyType({}),
        components: Mapping[str, float] = MappingProxyType({}),
    ) -> None:
        super().__init__(parameters)
        self.components = dict(components)

    def __missing__(self, component: str) -> float:
        return self.components[component]


def place_of(name: str, parameters: Sequence[Parameter]) -> int:
    names = [parameter.name for parameter in parameters]
    if name not in names:
        raise unknown("parameter with bounds", name, names)
    return names.index(name)
