"""A model whose unknown parameters are read as control inputs, so that one graph serves for all their values."""

import math
from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np

from islandpf.compiler.values import joined, lift
from islandpf.models.dynamics import PythonDynamics, initial_laws
from islandpf.models.law import CALLING
from islandpf.models.model import Laws, Model, Named, Step
from islandpf.models.signature import Name, Signature

MAX_UNKNOWNS = 256


class Slot(msgspec.Struct, frozen=True, array_like=True):
    """A parameter that is one number, or one component of any other."""

    parameter: Name
    index: tuple[int, ...] = ()
    mirrored: bool = False
    """Whether it is the entry across a symmetric matrix's diagonal too."""

    @property
    def name(self) -> str:
        return "_".join([self.parameter, *map(str, self.index)])

    @property
    def input(self) -> str:
        return f"({self.name})"


def within(free: Any, low: float, high: float) -> Any:
    """The point between two bounds, of which either may be infinite, that a point of the line stands for."""
    match math.isinf(low), math.isinf(high):
        case True, True:
            return free
        case False, True:
            return low + np.exp(free)
        case True, False:
            return high - np.exp(-free)
    return low + (high - low) / (1 + np.exp(-free))


def assigned(model: Model, slots: Sequence[Slot], values: Sequence[Any], dtype: type = float) -> dict[str, Any]:
    """The parameters that have slots, with these values in them."""
    changed: dict[str, Any] = {}
    for slot, value in zip(slots, values, strict=True):
        if not slot.index:
            changed[slot.parameter] = value
            continue
        if slot.parameter not in changed:
            changed[slot.parameter] = np.array(model.parameters[slot.parameter], float).astype(dtype)
        changed[slot.parameter][slot.index] = value
        if slot.mirrored:
            changed[slot.parameter][slot.index[::-1]] = value
    return changed


class Varying(Model):
    """Its first control inputs are the slots, in their order."""

    def __init__(self, model: Model, slots: Sequence[Slot]) -> None:
        self._model, self._slots = model, slots
        self.defaults = model.defaults  # type: ignore[misc]

    @property
    def parameters(self) -> dict[str, Any]:
        return self._model.parameters

    def _at(self, step: Step) -> Model:
        algebra, values = CALLING.get(), [step._own(slot.input) for slot in self._slots]
        assert algebra is not None
        changed = assigned(self._model, self._slots, values, object)
        for name in {slot.parameter for slot in self._slots if slot.index}:
            changed[name] = joined([lift(algebra, cell) for cell in changed[name].flat]).reshape(changed[name].shape)
        return self._model.replace(**changed)

    def initial(self, step: Step) -> Any:  # type: ignore[override]
        return initial_laws(self._at(step), step)

    def transition(self, x: Named, step: Step) -> Laws:
        return self._at(step).transition(x, step)

    def observation(self, x: Named, step: Step) -> Laws:
        return self._at(step).observation(x, step)

    def blocks(self) -> Sequence[Sequence[int | str]]:
        return self._model.blocks()


def on_numpy_path(model: Model, slots: Sequence[Slot], signature: Signature) -> PythonDynamics:
    """From the signature that the model has by itself."""
    inputs = (*(slot.input for slot in slots), *signature.inputs)
    return PythonDynamics(Varying(model, slots), msgspec.structs.replace(signature, inputs=inputs, expectations=()))
