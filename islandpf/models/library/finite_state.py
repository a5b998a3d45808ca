"""A hidden Markov chain with finitely many states."""

from typing import Any

import numpy as np

from islandpf.compiler.values import Value
from islandpf.errors import InputError
from islandpf.models.distributions import Categorical, Normal
from islandpf.models.functions import lookup
from islandpf.models.model import Laws, Model, Named, Step


class FiniteState(Model):
    """A chain among the states 0, 1, ..., each with a mean and an sd of its own for what is observed."""

    moves: Any = ((0.95, 0.05), (0.1, 0.9))
    """Row i holds the chances of going from state i to each state."""
    means: Any = (0.0, 2.0)
    sds: Any = 1.0
    start: Any = 1.0
    """The states' chances at the first row, in proportion."""

    def _each(self, name: str) -> Any:
        value = getattr(self, name)
        if (value.dims if isinstance(value, Value) else np.shape(value)) not in ((), (len(self.moves),)):
            raise InputError(f"parameter {name} must be one number, or one for each of the {len(self.moves)} states")
        return value * np.ones(len(self.moves))

    def initial(self) -> Laws:
        if isinstance(self.moves, Value):
            raise InputError("each row of moves adds up to 1; write a model that makes the rows from free parameters")
        if np.shape(self.moves) != (len(self.moves),) * 2 or not np.allclose(np.sum(self.moves, axis=1), 1):
            raise InputError("parameter moves must be a square matrix, each of whose rows adds up to 1")
        return {"state": Categorical(self._each("start"))}

    def transition(self, x: Named, step: Step) -> Laws:
        return {"state": Categorical(lookup(self.moves, x.state))}

    def observation(self, x: Named, step: Step) -> Laws:
        return {"y": Normal(lookup(self._each("means"), x.state), lookup(self._each("sds"), x.state))}

    def expectations(self, x: Named, step: Step) -> Laws:
        return {"chance": lookup(np.eye(len(self.moves)), x.state)}
