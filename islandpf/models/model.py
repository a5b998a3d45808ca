"""`Model`, the class that users derive from."""

import inspect
import typing
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from islandpf.arrays import Floats
from islandpf.compiler.values import Value
from islandpf.errors import InputError, unknown
from islandpf.models.step import Named as Named
from islandpf.models.step import Step as Step

Laws = Mapping[str, Any]
"""For each name, a distribution or a plain expression."""


@typing.dataclass_transform(kw_only_default=True)
class Model:
    """A hidden Markov model, written for one particle. Its class attributes are its parameters."""

    defaults: ClassVar[dict[str, Any]] = {}

    def __init_subclass__(cls) -> None:
        own = {
            name: value
            for name, value in vars(cls).items()
            if not name.startswith("_") and isinstance(value, int | float | str | list | tuple | np.ndarray)
        }
        declared = {
            name: getattr(cls, name, inspect.Parameter.empty)
            for name, kind in inspect.get_annotations(cls).items()
            if not name.startswith("_") and "ClassVar" not in str(kind)
        }
        cls.defaults = cls.defaults | declared | own

    def __init__(self, **parameters: Any) -> None:
        for name, value in parameters.items():
            if name not in self.defaults:
                raise unknown(f"parameter of {type(self).__name__}", name, self.defaults)
            setattr(self, name, _like(self.defaults[name], value, name))
        for name in self.defaults:
            if not hasattr(self, name):
                raise InputError(f"parameter {name} of {type(self).__name__} has no default; give it a value")

    @property
    def parameters(self) -> dict[str, Any]:
        """The value of each parameter."""
        return {name: getattr(self, name) for name in self.defaults}

    def replace(self, **parameters: Any) -> Self:
        """The same model with some parameters changed."""
        return type(self)(**(self.parameters | parameters))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in self.parameters.items())})"

    def initial(self) -> Laws:
        """The state that the first observation sees, or the one at the start time. It may take `step` too."""
        raise NotImplementedError("define initial(self)")

    def transition(self, x: Named, step: Step) -> Laws:
        """The state at this row, given the state x at the row before."""
        raise NotImplementedError("define transition(self, x, step)")

    def observation(self, x: Named, step: Step) -> Laws:
        """What is observed at this row, given its state x."""
        raise NotImplementedError("define observation(self, x, step)")

    def expectations(self, x: Named, step: Step) -> Laws:
        """Optional: functions of the state whose mean and sd are wanted beside the state's own."""
        return {}

    def blocks(self) -> Sequence[Sequence[int | str]]:
        """Optional, for the block filter: groups of state components, by name or by position."""
        return ()


def _numbers(thing: Any) -> Floats:
    try:
        return np.asarray(np.nan if isinstance(thing, str) else thing, dtype=float)
    except (TypeError, ValueError):
        return np.asarray(np.nan)


def _like(default: Any, value: Any, name: str) -> Any:
    """The value, once it is seen to be numbers where the default is."""
    if isinstance(value, Value) or isinstance(default, bool) or np.isnan(_numbers(default)).any():
        return value
    numbers = _numbers(value)
    if np.isnan(numbers).any():
        raise InputError(f"parameter {name} must be a number, or a list of numbers, not {value!r}")
    if isinstance(default, np.ndarray):
        return numbers
    if numbers.ndim:
        return numbers if np.isscalar(default) else value
    return int(numbers) if isinstance(default, int) and float(numbers).is_integer() else float(numbers)
