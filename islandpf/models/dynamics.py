"""A model as the filters see it: the laws of its three parts, given a state in some algebra."""

import functools
import inspect
import itertools
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np

from islandpf.compiler.algebra import Algebra, Untraceable
from islandpf.compiler.values import Shape, Value, algebra_of, joined, read
from islandpf.errors import Error, ModelError
from islandpf.models.custom import Custom, Weighed
from islandpf.models.law import CALLING, Distribution, as_distribution, for_user
from islandpf.models.model import Model, Named, Step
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

    def block_size(self, least: int) -> int:
        """On the NumPy path, an array as long as the block is taken to be the particles', so no vector may be."""
        signature = self.signature
        taken = {1, *self.lengths, *(v.width for v in signature.states + signature.observed + signature.expectations)}
        return next(count for count in itertools.count(least) if count not in taken)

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
        laws = self.laws("emission" if part == "observation" else part, algebra, state)
        for variable, law in zip(self.signature.variables(part), laws, strict=True):
            if isinstance(law, Weighed):
                raise CannotSample(
                    f"to simulate or predict {variable.name}, its Custom needs a sample, as in "
                    "ipf.Custom(log_density, sample=lambda: step.draw(...))"
                )
        return joined([law.sample() for law in laws])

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
    return [vector[place if variable.dims else place.start] for variable, place in laid_out(variables)]


class PythonDynamics(Dynamics):
    """Calls the user's own methods. This is the NumPy path."""

    compiled = False

    def __init__(self, model: Model, signature: Signature) -> None:
        self.model, self.signature = model, signature
        arrays = (np.asarray(value, dtype=object) for value in model.parameters.values())
        self.lengths = frozenset(length for array in arrays for length in array.shape)

    def stated_laws(self, part: Part, algebra: Algebra, state: Value | None) -> list[Distribution]:
        laws = ask(self.model, part, algebra, self.signature.states, state, Step(algebra, self.signature))
        return in_order(self.model, part, laws, self.signature.variables(part))


def ask(
    model: Model,
    part: Part,
    algebra: Algebra,
    states: Sequence[Variable],
    state: Value | None,
    step: Step,
) -> dict[str, Distribution]:
    """Call one of the model's methods, and turn whatever goes wrong in there into a message."""
    values = {} if state is None else {v.name: own.copy() for v, own in zip(states, split(state, states), strict=True)}

    def find(name: str) -> Any:
        if name not in values:
            raise ModelError(f"{part} reads x.{name}, but the states in initial are: {', '.join(values)}")
        return for_user(values[name])

    calling = CALLING.set(algebra)
    try:
        with np.errstate(all="ignore"):
            laws = call(model, part, Named(find), step, step._observed)
        bound = {name: as_distribution(algebra, law) for name, law in laws.items()}
        for name, law in bound.items():
            if len(law.dims) > 1:
                raise ModelError(
                    f"{_named(model, part)} gives {name} the shape {law.dims}; make it a scalar or a vector"
                )
            if not all(argument.width for argument in law.arguments.values()):
                raise ModelError(
                    f"{_named(model, part)} gives {name} an empty vector; give it a component, or leave it out"
                )
    except Error:
        raise
    except Untraceable as reason:
        _refuse_reduced_list(reason, part)
        raise Untraceable(f"{reason}{location(reason)}") from None
    except (Exception, SystemExit) as fault:
        if algebra.count is None:
            _refuse_reduced_list(fault, part)
        raise ModelError(f"{type(model).__name__}.{part} failed{location(fault)}: {_cause(fault)}") from fault
    finally:
        CALLING.reset(calling)
    return bound


def method_of(model: Model, part: Part) -> Any:
    return getattr(model, "observation" if part == "emission" else part)


@functools.lru_cache(256)
def _takes_step(initial: Callable[..., Any]) -> bool:
    """One whose further arguments have defaults of their own is called without."""
    parameters = list(inspect.signature(initial).parameters.values())[1:2]
    return any(p.name == "step" or (p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD) for p in parameters)


def call(model: Model, part: Part, x: Named, step: Any, observed: Callable[[str, Shape], Any]) -> dict[str, Any]:
    """What a method returns, with each `Custom` weighed at its observation, or sampled."""
    method = method_of(model, part)
    laws = method(*[step] * _takes_step(getattr(method, "__func__", method))) if part == "initial" else method(x, step)
    named = isinstance(laws, Mapping) and all(isinstance(name, str) and 0 < len(name) <= 200 for name in laws)
    if not named or (not laws and part != "expectations"):
        raise ModelError(f'{part} must return a dictionary by name, such as {{"x": ipf.Normal(0, 1)}}')
    resolved = dict(laws)
    for name, law in laws.items():
        if isinstance(law, Custom):
            if part not in ("observation", "emission"):
                raise ModelError(
                    f"{_named(model, part)} gives {name} a Custom, which only observation may; use step.draw"
                )
            resolved[name] = law.sampling() if part == "emission" else law.weighing(observed(name, law.dims))
    return resolved


class CannotSample(ModelError):
    """A `Custom` has no `sample`."""


class Refused(ModelError):
    """Tracing has met something that the NumPy path would get wrong too."""


def _refuse_reduced_list(fault: BaseException, part: Part) -> None:
    """NumPy does not look for values inside a list, so `np.max([x.a, x.b])` would take in all the particles.

    A trial may miss that, if it matters only for rare states. But tracing then fails inside that very function.
    """
    reduced = next(filter(None, (reduction_in(frame) for frame, _ in traceback.walk_tb(fault.__traceback__))), None)
    if reduced and not isinstance(reduced[1], Value) and algebra_of(reduced[1]):
        raise Refused(
            f"in {part}{location(fault)}, {reduced[0]} is given a list or a plain array of states, so that one "
            f"particle's law depends on the others; write {reduced[0]}(np.stack([x.a, x.b]))"
        ) from None


def reduction_in(frame: FrameType) -> tuple[str, Any] | None:
    """The function's name and its operand, if this is a call of NumPy that goes along the last axis or along all."""
    code = frame.f_code
    if frame.f_globals.get("__name__", "").startswith("numpy.") and "axis" in code.co_varnames[1 : code.co_argcount]:
        axis = frame.f_locals.get("axis", 0)
        if not code.co_name.endswith("dispatcher") and (axis is None or (isinstance(axis, int) and axis == -1)):
            return f"np.{code.co_name.lstrip('_')}", frame.f_locals.get(code.co_varnames[0])
    return None


def in_order(
    model: Model, part: Part, laws: Mapping[str, Distribution], variables: Sequence[Variable]
) -> list[Distribution]:
    """The laws of exactly these variables."""
    names = [variable.name for variable in variables]
    if set(laws) != set(names):
        raise ModelError(f"{part} returns {', '.join(laws)}, but must return exactly {', '.join(names)}")
    for variable in variables:
        if (dims := laws[variable.name].dims) != variable.dims:
            raise ModelError(
                f"{_named(model, part)} gives {variable.name} the shape {dims}, but it must be {variable.dims}"
            )
    return [laws[name] for name in names]


def _named(model: Model, part: Part) -> str:
    code = getattr(method_of(model, part), "__code__", None)
    return f"{part}, from {Path(code.co_filename).name} line {code.co_firstlineno}," if code else part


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
