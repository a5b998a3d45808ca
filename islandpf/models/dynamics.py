"""A model as the filters see it: the laws of its three parts, given a state in some algebra."""

import functools
import inspect
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from islandpf.compiler.algebra import Algebra, Meaningless, Untraceable
from islandpf.compiler.tables import Tables
from islandpf.compiler.values import Shape, Value, draw, joined, read
from islandpf.errors import Error, ModelError
from islandpf.models.custom import Custom, Weighed
from islandpf.models.ensemble import Ensemble
from islandpf.models.faults import Refused, alternative, cause, location, refuse_reduced_list
from islandpf.models.law import CALLING, Distribution, as_distribution, for_user
from islandpf.models.model import Model, Named, Step
from islandpf.models.positions import Axes, axes_of
from islandpf.models.signature import Part, Signature, Variable, laid_out


class Dynamics(ABC):
    """The methods below take and give a state or an observation as one flat vector."""

    signature: Signature
    compiled: bool
    lengths: frozenset[int] = frozenset()
    """The lengths of the arrays that the model is known to hold."""
    tables: Tables = MappingProxyType({})
    """Those that its graphs name."""

    @property
    def axes(self) -> Axes:
        """Of its components' positions, if those are known."""
        return ()

    def located(self, model: Model) -> "Dynamics":
        """The same with the model's positions, which travel only where a method needs them."""
        return self

    @functools.cached_property
    def structures(self) -> dict[Part, Any]:
        """Where `structure` keeps what it has found out."""
        return {}

    @functools.cached_property
    def programs(self) -> dict[Hashable, Any]:
        """Where `program.shared` keeps those that all the filters of this model can use."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        """Programs hold addresses."""
        return {name: value for name, value in vars(self).items() if name != "programs"}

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

    @property
    def start_rows(self) -> int:
        """How many of a cloud's rows `initial` reads: that of the ranks, if it wants those."""
        return int(self.signature.ranked)

    def rank(self, algebra: Algebra) -> Any:
        """What `initial` is given in a filter's own islands."""
        return read(algebra, "state", 0, (self.start_rows,)) if self.start_rows else None

    def _given(self, part: Part, algebra: Algebra, state: Value | None) -> Any:
        """A particle that stands alone draws its rank."""
        alone = part == "initial" and state is None and self.signature.ranked
        return draw(algebra, "uniform", (1,)) if alone else state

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
        values = model.parameters.values()
        arrays = (value if isinstance(value, np.ndarray) else np.asarray(value, dtype=object) for value in values)
        self.lengths = frozenset(length for array in arrays for length in array.shape)

    @functools.cached_property
    def axes(self) -> Axes:
        return axes_of(self.model, self.signature)

    def stated_laws(self, part: Part, algebra: Algebra, state: Value | None) -> list[Distribution]:
        state = self._given(part, algebra, state)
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
    own = [] if state is None or part == "initial" else split(state, states)
    values = {variable.name: value.copy() for variable, value in zip(states, own, strict=False)}

    def find(name: str) -> Any:
        if name not in values:
            raise ModelError(f"{part} reads x.{name}, but the states in initial are: {', '.join(values)}")
        return for_user(values[name])

    calling = CALLING.set(algebra)
    try:
        with np.errstate(all="ignore"):
            laws = call(model, part, Named(find, values), step, step._observed)
        if part == "initial" and state is not None:
            laws = {name: law.at(state[0]) if isinstance(law, Ensemble) else law for name, law in laws.items()}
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
    except Meaningless as fault:
        raise Refused(f"in {part}{location(fault)}, {fault}") from None
    except Untraceable as reason:
        refuse_reduced_list(reason, part)
        raise Untraceable(f"{reason}{location(reason)}{alternative(reason)}") from None
    except (Exception, SystemExit) as fault:
        if algebra.count is None:
            refuse_reduced_list(fault, part)
        mend = alternative(fault) if algebra.count is None else ""
        raise ModelError(f"{type(model).__name__}.{part} failed{location(fault)}: {cause(fault)}{mend}") from fault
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


def initial_laws(model: Model, step: Any) -> Any:
    method: Any = model.initial
    return method(*[step] * _takes_step(getattr(method, "__func__", method)))


def call(model: Model, part: Part, x: Named, step: Any, observed: Callable[[str, Shape], Any]) -> dict[str, Any]:
    """What a method returns, with each `Custom` weighed at its observation, or sampled."""
    laws = initial_laws(model, step) if part == "initial" else method_of(model, part)(x, step)
    laws = {name: laws[name] for name in laws} if isinstance(laws, Named) else laws
    named = isinstance(laws, Mapping) and all(isinstance(name, str) and 0 < len(name) <= 200 for name in laws)
    if not named or (not laws and part != "expectations"):
        raise ModelError(f'{part} must return a dictionary by name, such as {{"x": ipf.Normal(0, 1)}}')
    resolved = dict(laws)
    for name, law in laws.items():
        if isinstance(law, Ensemble) and part != "initial":
            raise ModelError(f"{_named(model, part)} gives {name} an Ensemble, which only initial may")
        if isinstance(law, Custom):
            if part not in ("observation", "emission"):
                raise ModelError(
                    f"{_named(model, part)} gives {name} a Custom, which only observation may; use step.draw"
                )
            resolved[name] = law.sampling() if part == "emission" else law.weighing(observed(name, law.dims))
    return resolved


class CannotSample(ModelError):
    """A `Custom` has no `sample`."""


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
