"""A model as the filters see it: the laws of its three parts, given a state in some algebra."""

import functools
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from islandpf.compiler.algebra import Algebra, Untraceable
from islandpf.compiler.values import Value, joined, read
from islandpf.errors import Error, ModelError
from islandpf.models.distributions import Distribution, as_distribution
from islandpf.models.model import Model, Named, Step, for_user
from islandpf.models.signature import Part, Signature, Variable, laid_out


class Dynamics(ABC):
    """The methods below take and give a state or an observation as one flat vector."""

    signature: Signature
    compiled: bool
    lengths: frozenset[int] = frozenset()
    """The lengths of the arrays that the model is known to hold."""

    @functools.cached_property
    def structures(self) -> dict[Part, Any]:
        """Where `structure` keeps what it has found out."""
        return {}

    @abstractmethod
    def stated_laws(self, part: Part, algebra: Algebra, state: Value | None) -> list[Distribution]:
        """The distribution of each variable of the part, in the signature's order."""

    def laws(self, part: Part, algebra: Algebra, state: Value | None = None) -> list[Distribution]:
        """The same, made to yield NaN where an argument is out of range."""
        return [law.guarded() for law in self.stated_laws(part, algebra, state)]

    def state(self, algebra: Algebra, start: int = 0) -> Any:
        """The state in a program's input rows from `start` on."""
        return read(algebra, "state", start, (self.signature.state_width,))

    def observed(self, algebra: Algebra) -> Any:
        """The current step's observation."""
        return read(algebra, "given", self.signature.observation_start, (self.signature.observed_width,))

    def sample(self, part: Part, algebra: Algebra, state: Value | None = None) -> Any:
        return joined([law.sample() for law in self.laws(part, algebra, state)])

    def log_density(self, part: Part, state: Value | None, outcome: Value) -> Any:
        """The log-density of the outcome's components that are not missing."""
        laws, parts = self.laws(part, outcome.algebra, state), split(outcome, self.signature.variables(part))
        first, *rest = (law.log_likelihood(value) for law, value in zip(laws, parts, strict=True))
        return sum(rest, first)

    def log_terms(self, part: Part, state: Value | None, outcome: Value) -> Any:
        """The same as a vector, with a term for each component."""
        laws, parts = self.laws(part, outcome.algebra, state), split(outcome, self.signature.variables(part))
        # Only an observation can be missing. A state's terms are spared the test, and the work that follows it.
        terms = (law.log_terms if part == "observation" else law.log_densities for law in laws)
        return joined([of(value) for of, value in zip(terms, parts, strict=True)])


def split(vector: Value, variables: Sequence[Variable]) -> list[Any]:
    """The value of each variable in a flat vector."""
    return [vector[place].reshape(variable.dims) for variable, place in laid_out(variables)]


class PythonDynamics(Dynamics):
    """Calls the user's own methods. This is the NumPy path."""

    compiled = False

    def __init__(self, model: Model, signature: Signature) -> None:
        self.model, self.signature = model, signature
        arrays = (np.asarray(value, dtype=object) for value in model.parameters.values())
        self.lengths = frozenset(length for array in arrays for length in array.shape)

    def stated_laws(self, part: Part, algebra: Algebra, state: Value | None) -> list[Distribution]:
        laws = ask(self.model, part, algebra, self.signature.states, state, self._input_position)
        return in_order(laws, self.signature.variables(part), part)

    def _input_position(self, name: str) -> int:
        if name not in self.signature.inputs:
            raise ModelError(f"the model reads step.inputs.{name} only at some rows; read it at every row")
        return self.signature.inputs.index(name)


def ask(
    model: Model,
    part: Part,
    algebra: Algebra,
    states: Sequence[Variable],
    state: Value | None,
    input_position: Callable[[str], int],
) -> dict[str, Distribution]:
    """Call one of the model's methods, and turn whatever goes wrong in there into a message."""
    values = {} if state is None else dict(zip((v.name for v in states), split(state, states), strict=True))

    def find(name: str) -> Any:
        if name not in values:
            raise ModelError(f"{part} reads x.{name}, but the states in initial are: {', '.join(values)}")
        return for_user(values[name].copy())

    try:
        with np.errstate(all="ignore"):
            arguments = () if part == "initial" else (Named(find), Step(algebra, input_position))
            laws = getattr(model, part)(*arguments)
        named = isinstance(laws, Mapping) and all(isinstance(name, str) and 0 < len(name) <= 200 for name in laws)
        if not named or (not laws and part != "expectations"):
            raise ModelError(f'{part} must return a dictionary by name, such as {{"x": ipf.Normal(0, 1)}}')
        bound = {name: as_distribution(algebra, law) for name, law in laws.items()}
        for name, law in bound.items():
            if len(law.dims) > 1:
                raise ModelError(f"{part} gives {name} the shape {law.dims}; make it a scalar or a vector")
    except Error:
        raise
    except Untraceable as reason:
        raise Untraceable(f"{reason}{location(reason)}") from None
    except (Exception, SystemExit) as fault:
        raise ModelError(f"{type(model).__name__}.{part} failed{location(fault)}: {_cause(fault)}") from fault
    return bound


def in_order(laws: Mapping[str, Distribution], variables: Sequence[Variable], part: Part) -> list[Distribution]:
    """The laws of exactly these variables."""
    names = [variable.name for variable in variables]
    if set(laws) != set(names):
        raise ModelError(f"{part} returns {', '.join(laws)}, but must return exactly {', '.join(names)}")
    for variable in variables:
        if (dims := laws[variable.name].dims) != variable.dims:
            raise ModelError(f"{part} gives {variable.name} the shape {dims}, but it must be {variable.dims}")
    return [laws[name] for name in names]


def location(fault: BaseException) -> str:
    """The last line of the user's own code that an exception passed through."""
    ours = Path(__file__).parents[1]
    frames = [
        frame
        for frame in traceback.extract_tb(fault.__traceback__)
        if not Path(frame.filename).is_relative_to(ours) and not frame.filename.startswith("<frozen")
    ]
    frames = [frame for frame in frames if frame.filename == frames[0].filename]
    return f" at {Path(frames[-1].filename).name} line {frames[-1].lineno}" if frames else ""


def _cause(fault: BaseException) -> str:
    if "truth value of an array" in str(fault):
        return "a Python `if` cannot test a state, which differs between particles; use np.where(test, a, b)"
    if "converted to Python scalars" in str(fault):
        return "a state is not one Python number; use NumPy's functions, such as np.exp for math.exp"
    if "setting an array element with a sequence" in str(fault):
        return "a plain array cannot hold a state or the step; build it whole, as in np.array([[1, step.dt], [0, 1]])"
    return f"{type(fault).__name__}: {fault}"
