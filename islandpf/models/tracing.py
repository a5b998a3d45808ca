"""Find out what a model is, by calling it: on a graph if it will go, else on a few particles."""

from collections.abc import Callable, Mapping
from typing import Any

import msgspec
import numpy as np

from islandpf.arrays import Floats
from islandpf.compiler import graph
from islandpf.compiler.algebra import Algebra, Untraceable
from islandpf.compiler.eager import Eager
from islandpf.compiler.values import Value, joined, read
from islandpf.errors import InputError, ModelError
from islandpf.models.blueprint import Argument, Blueprint, Law, Section, TracedDynamics
from islandpf.models.distributions import Distribution, Exactly, WrappedNormal
from islandpf.models.dynamics import Dynamics, PythonDynamics, ask, in_order
from islandpf.models.model import INPUTS, Model
from islandpf.models.signature import MAX_COMPONENTS, Part, Signature, Variable, components

TRIAL_PARTICLES = 211  # Particles in a trial call: a prime, unlikely to be the length of a vector in the model.

_Parts = list[list[Distribution]]


def trace(model: Model) -> tuple[Dynamics, str | None]:
    """The model's dynamics and, if it takes the NumPy path, the reason why."""
    if not isinstance(model, Model):
        raise InputError(f"the model must be an instance of a subclass of islandpf.Model, not {model!r}")
    try:
        blueprint = record(model)
        if msgspec.msgpack.encode(blueprint) != msgspec.msgpack.encode(record(model)):
            raise Untraceable("it draws random numbers of its own (use step.rng, or the seed will not fix them)")
    except (Untraceable, ModelError) as untraceable:
        return on_numpy_path(model), str(untraceable)
    blueprint.validate()
    return TracedDynamics(blueprint), None


def retrace(model: Model) -> Dynamics:
    """The same, in half the time, for a model that compiled with other values of its parameters."""
    try:
        return TracedDynamics(record(model))
    except (Untraceable, ModelError):
        return on_numpy_path(model)


def record(model: Model) -> Blueprint:
    """Record the model's three methods."""

    def begin(start: list[Distribution]) -> tuple[Algebra, Value | None]:
        recorder, width = graph.Graph(), sum(int(np.prod(law.dims)) for law in start)
        return recorder, read(recorder, "state", 0, (width,)) if start else None

    signature, parts = _call_methods(model, begin)
    return Blueprint(signature, *(_section(laws) for laws in parts))


def on_numpy_path(model: Model) -> PythonDynamics:
    """Try the model on a few particles from its initial distribution."""
    step_data = np.ones(INPUTS + MAX_COMPONENTS)

    def begin(start: list[Distribution]) -> tuple[Algebra, Value | None]:
        if not start:
            return Eager(np.empty((0, TRIAL_PARTICLES)), step_data), None
        state = np.asarray(joined([law.guarded().sample() for law in start]))
        arrays = Eager(state, step_data)
        return arrays, read(arrays, "state", 0, (len(state),))

    dynamics = PythonDynamics(model, _call_methods(model, begin)[0])
    _check_particles_apart(dynamics)
    return dynamics


def _check_particles_apart(dynamics: Dynamics) -> None:
    """On the NumPy path, a call such as np.median(x.v) would quietly take in all the particles at once.

    And a draw without a size would quietly be shared by them all.
    """
    step_data, half = np.ones(dynamics.signature.step_width), TRIAL_PARTICLES // 2
    start = Eager(
        np.asarray(dynamics.sample("initial", Eager(np.empty((0, TRIAL_PARTICLES)), step_data))), step_data, key=1
    )
    first = dynamics.state(start)
    moved = np.asarray(dynamics.sample("transition", start, first))
    states = np.where(np.arange(TRIAL_PARTICLES) % 2, moved, np.asarray(first))  # Either may have no spread.
    others = np.hstack([states[:, :half], np.repeat(states[:, :1], TRIAL_PARTICLES - half, axis=1)])

    def arguments(part: Part, particles: Floats, key: int = 0) -> Floats:
        algebra = Eager(particles, step_data, key)
        laws = dynamics.stated_laws(part, algebra, dynamics.state(algebra))
        values = np.asarray(joined([value for law in laws for value in law.arguments.values()]))
        return values if not algebra.lent_generator or key else values[:0]

    for part in ("transition", "observation"):
        one, other = (arguments(part, np.repeat(states[:, :1], TRIAL_PARTICLES, axis=1), key) for key in (1, 2))
        if ((np.ptp(one, axis=1) == 0) & (np.ptp(other, axis=1) == 0) & (one[:, 0] != other[:, 0])).any():
            raise ModelError(
                f"{part} gives all the particles the same random number, or changes the model itself; use "
                "step.draw(distribution), or give step.rng a size, as in step.rng.normal(0, 1, size=x.NAME.shape)"
            )
        once, again, beside_others = (arguments(part, particles)[:, :half] for particles in (states, states, others))
        if np.array_equal(once, again, equal_nan=True) and not np.allclose(once, beside_others, 1e-3, 1e-6, True):
            raise ModelError(
                f"in {part}, one particle's law depends on the others; states are arrays with the particles on "
                "their last axis, so give functions such as np.median, np.std and np.sort axis=0"
            )


def _call_methods(
    model: Model, begin: Callable[[list[Distribution]], tuple[Algebra, Value | None]]
) -> tuple[Signature, _Parts]:
    """Call each method in a fresh algebra, which `begin` makes from the initial laws."""
    inputs: dict[str, int] = {}

    def call(part: Part, start: list[Distribution], states: tuple[Variable, ...]) -> dict[str, Distribution]:
        algebra, state = begin(start)
        return ask(model, part, algebra, states, state, lambda name: inputs.setdefault(name, len(inputs)))

    initial = call("initial", [], ())
    start, states = list(initial.values()), _variables(initial)
    transition = call("transition", start, states)
    moves = in_order(transition, states, "transition")
    observation = call("observation", start, states)
    for name, law in observation.items():
        if isinstance(law, Exactly):
            raise ModelError(f"observation must give {name} a distribution, such as ipf.Normal(value, sd)")
    extra = call("expectations", start, states)
    _variables(initial | extra)
    if clash := initial.keys() & extra.keys():
        raise ModelError(f"{min(clash)} is both a state and an expectation; give the expectation another name")
    variables = _variables(initial, transition), _variables(observation)
    signature = Signature(*variables, tuple(inputs), _variables(extra), _blocks(model, components(states)))
    return signature, [start, moves, list(observation.values()), list(extra.values())]


def _variables(laws: Mapping[str, Distribution], later: Mapping[str, Any] | None = None) -> tuple[Variable, ...]:
    variables = tuple(
        Variable(name, law.dims, any(isinstance(d, WrappedNormal) for d in (law, (later or {}).get(name))))
        for name, law in laws.items()
    )
    names = components(variables)
    if len(names) > MAX_COMPONENTS:
        raise ModelError(f"the model has {len(names):,} components and the limit is {MAX_COMPONENTS:,}")
    if len(set(names)) < len(names):
        raise ModelError(f"two of the model's components get the same name; rename one of: {', '.join(laws)}")
    return variables


def _blocks(model: Model, names: list[str]) -> tuple[int, ...]:
    """The block of each state component, if the model gives blocks."""
    places = {name: place for place, name in enumerate(names)}
    try:
        members = sorted((places.get(m, m), number) for number, block in enumerate(model.blocks()) for m in block)  # type: ignore[arg-type]
    except TypeError:
        members = [(-1, 0)]
    if members and [place for place, _ in members] != list(range(len(names))):
        raise ModelError("blocks must return lists that hold each state component once, by its name or its position")
    return tuple(number for _, number in members)


def _section(laws: list[Distribution]) -> Section:
    if not laws:
        return Section((), ())
    values = [value for law in laws for value in law.arguments.values()]
    nodes, moved = graph.pruned(values[0].algebra.nodes, (value.term for value in values))
    return Section(
        nodes,
        tuple(
            Law(type(law).__name__, tuple(Argument(moved[v.term], v.dims) for v in law.arguments.values()))
            for law in laws
        ),
    )
