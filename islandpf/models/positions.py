"""Where a model's components lie, for the methods that localise."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import msgspec
import numpy as np

from islandpf.arrays import Floats
from islandpf.errors import Error, ModelError
from islandpf.models.faults import cause, location
from islandpf.models.model import Model
from islandpf.models.signature import Signature, Variable, laid_out

MAX_AXES = 8


@dataclass(frozen=True, eq=False)
class Positions:
    """What a model's `positions` returns: by name, a coordinate or a row of them for each component.

    A state that is left out is near everything, and an observation lies with the states that it depends on. `period` is
    a number for all the axes, or a number or None for each.
    """

    places: Mapping[str, Any]
    period: Any = None


class Axis(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """One coordinate of every component, as data. It is NaN for those that were left out."""

    states: tuple[float, ...]
    observed: tuple[float, ...]
    period: Annotated[float, msgspec.Meta(gt=0)]

    def fits(self, signature: Signature) -> bool:
        return (len(self.states), len(self.observed)) == (signature.state_width, signature.observed_width)


Axes = Annotated[tuple[Axis, ...], msgspec.Meta(max_length=MAX_AXES)]


def axes_of(model: Model, signature: Signature) -> Axes:
    """None, unless the model has the method `positions`."""
    if not callable(method := getattr(model, "positions", None)):
        return ()
    try:
        given = method()
        return _axes(given if isinstance(given, Positions) else Positions(given), signature)
    except Error:
        raise
    except Exception as fault:
        raise ModelError(f"{type(model).__name__}.positions failed{location(fault)}: {cause(fault)}") from fault


def _axes(given: Positions, signature: Signature) -> Axes:
    widths = {variable.name: variable.width for variable in signature.observed + signature.states}
    if not isinstance(given.places, Mapping) or not {v.name for v in signature.states} & set(given.places):
        raise ModelError(f'positions must give a state\'s by name, as in {{"{signature.states[0].name}": coordinates}}')
    places = {name: np.atleast_1d(np.asarray(values, float)) for name, values in given.places.items()}
    for name, values in places.items():
        if name not in widths:
            raise ModelError(f"positions names {name}, but the model has only {', '.join(widths)}")
        values = places[name] = values.reshape(1 if widths[name] == 1 else len(values), -1)
        if len(values) != widths[name] or not np.isfinite(values).all():
            raise ModelError(
                f"positions must give {name} finite coordinates for each of its {widths[name]:,} components"
            )
    count, *others = {values.shape[1] for values in places.values()}
    if others or not 0 < count <= MAX_AXES:
        raise ModelError(f"positions must give every component the same number of coordinates, up to {MAX_AXES}")
    periods = list(given.period) if np.ndim(given.period) else [given.period] * count
    if len(periods) != count or not all(period is None or period > 0 for period in periods):
        raise ModelError(f"the period of the positions must be above zero, or None, for each of the {count} axes")

    def coordinates(variables: Sequence[Variable]) -> Floats:
        table = np.full((count, sum(variable.width for variable in variables)), math.nan)
        for variable, at in laid_out(variables):
            if len(places.get(variable.name, ())) == variable.width:
                table[:, at] = places[variable.name].T
        return table

    axes = zip(coordinates(signature.states).tolist(), coordinates(signature.observed).tolist(), periods, strict=True)
    return tuple(Axis(tuple(states), tuple(seen), float(period or math.inf)) for states, seen, period in axes)
