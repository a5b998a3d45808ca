"""Find out what a model is, by calling it: on a graph if it will go, else on a few particles."""

from collections.abc import Callable, Mapping
from typing import Any

import msgspec
import numpy as np

from islandpf.arrays import Floats
from islandpf.compiler.algebra import Algebra, Untraceable
from islandpf.compiler.eager import Eager
from islandpf.compiler.nodes import scopes
from islandpf.compiler.values import Value, joined, read
from islandpf.errors import InputError, ModelError
from islandpf.kernels import random
from islandpf.models.blueprint import Blueprint, Section, TracedDynamics
from islandpf.models.custom import Weighed
from islandpf.models.distributions import WrappedNormal
from islandpf.models.dynamics import Dynamics, PythonDynamics, ask, in_order
from islandpf.models.ensemble import Member
from islandpf.models.faults import Refused
from islandpf.models.law import Distribution, Exactly
from islandpf.models.model import Model, Step
from islandpf.models.recorder import Recorder
from islandpf.models.signature import MAX_COMPONENTS, PARTS, Draft, Part, Signature, Variable, components, listing
from islandpf.models.step import INPUTS, Layout
from islandpf.models.trials.quick import try_quickly

TRIAL_SIZES = (5, 13), (211, 223)
"""Particles on which a model of the NumPy path is surveyed, and then tried. An array as long as the block is taken to
be the particles', so a model that fails on the first pair gets the second, which are unlikely lengths of a vector."""

_WIDEST_GUESS = 32

_Begin = Callable[[list[Distribution]], tuple[Algebra, Value]]


def trace(model: Model) -> tuple[Dynamics, str | None]:
    """The model's dynamics and, if it takes the NumPy path, the reason why."""
    if not isinstance(model, Model):
        raise InputError(f"the model must be an instance of a subclass of islandpf.Model, not {model!r}")
    try:
        dynamics = _record_repeatably(model)
    except Refused:
        raise
    except (Untraceable, ModelError) as untraceable:
        on_arrays, cautions = _on_numpy_path(model)
        return on_arrays, "; and ".join([str(untraceable), *cautions])
    dynamics.blueprint.validate()
    try_quickly(model, dynamics, TRIAL_SIZES[0][0])
    return dynamics, None


def compiles(model: Model) -> bool:
    """It runs no simulator to find that out."""
    try:
        return bool(_record_repeatably(model))
    except (Untraceable, ModelError):
        return False


def retrace(model: Model) -> Dynamics:
    """The same as `trace` without the trials, for a model that compiled with other values of its parameters."""
    try:
        return record(model)
    except Refused:
        raise
    except (Untraceable, ModelError):
        return _on_numpy_path(model)[0]


def _record_repeatably(model: Model) -> TracedDynamics:
    dynamics = record(model)
    if msgspec.msgpack.encode(dynamics.blueprint) != msgspec.msgpack.encode(record(model).blueprint):
        raise Untraceable("it draws random numbers of its own (use step.rng, or the seed will not fix them)")
    sections = dynamics.blueprint.sections
    if any(node.op == "loop" for section in sections.values() for node in section.nodes):
        for part, again in record(model, rehearsed=True).blueprint.sections.items():
            if again.fingerprint() != sections[part].fingerprint():
                raise Untraceable(
                    f"a substep of its {part} changes something outside itself; put that in the state of the substeps"
                )
    return dynamics


def record(model: Model, rehearsed: bool = False) -> TracedDynamics:
    """Record the model's methods."""

    def begin(start: list[Distribution]) -> tuple[Algebra, Value]:
        recorder, width = Recorder(rehearsed), sum(int(np.prod(law.dims)) for law in start)
        return recorder, read(recorder, "state", 0, (width or 1,))

    signature, parts = _survey(model, begin)
    sections: dict[str, Any] = {part: Section.of(laws) for part, laws in parts.items()}
    tables: dict[str, Floats] = {}
    for part in filter(parts.get, parts):
        recorder, section = next(iter(parts[part][0].arguments.values())).algebra, sections[part]
        scopes(section.nodes, section.roots)
        recorder.check_limits(section.nodes)
        tables |= recorder.tables
    return TracedDynamics(Blueprint(signature, **sections), tables)


def _on_numpy_path(model: Model) -> tuple[PythonDynamics, list[str]]:
    """Try the model on a few particles from its initial distribution."""
    try:
        return _on_particles(model, *TRIAL_SIZES[0])
    except ModelError:
        return _on_particles(model, *TRIAL_SIZES[1])


def _on_particles(model: Model, surveyed: int, tried: int) -> tuple[PythonDynamics, list[str]]:
    step_data = np.ones(INPUTS + MAX_COMPONENTS)

    def begin(start: list[Distribution]) -> tuple[Algebra, Value]:
        ranks = random.uniforms(0, 1, surveyed)
        state = np.asarray(joined([law.guarded().sample() for law in start])) if start else ranks
        arrays = Eager(state, step_data)
        return arrays, read(arrays, "state", 0, (len(state),))

    dynamics = PythonDynamics(model, _survey(model, begin)[0])
    return dynamics, try_quickly(model, dynamics, tried)


def _survey(model: Model, begin: _Begin) -> tuple[Signature, dict[Part, list[Distribution]]]:
    """Call the methods once to learn the layout of the step's data and, if they depend on that, once more with it.

    The shape of a previous observation is not known until the model has run, so the likely ones are tried in turn.
    """
    failures = []
    for guess in ((), *((width,) for width in range(1, _WIDEST_GUESS + 1))):
        draft = Draft(guess=guess)
        try:
            parts = _call_methods(model, begin, draft)
            break
        except (ModelError, Untraceable) as failure:
            failures.append(failure)
            if not draft.previous or guess == (_WIDEST_GUESS,):
                raise failures[0] from failures[0].__cause__
    observed = tuple(
        msgspec.structs.replace(
            variable,
            ragged=variable.name in draft.weighed and bool(variable.dims),
            lagged=not draft.previous.isdisjoint([variable.name, *variable.components]),
        )
        for variable in _variables(parts["observation"])
    )
    if strangers := draft.previous - {*parts["observation"], *components(observed)}:
        raise ModelError(f"the model reads step.previous.{min(strangers)}, but observes {listing(observed)}")
    states = _variables(parts["initial"], parts["transition"])
    extra = _variables(parts["expectations"])
    signature = Signature(states, observed, tuple(draft.inputs), extra, _blocks(model, components(states)))
    if draft.previous or draft.weighed:
        parts = _call_methods(model, begin, signature)
    return signature, {part: in_order(model, part, laws, signature.variables(part)) for part, laws in parts.items()}


def _call_methods(model: Model, begin: _Begin, layout: Layout) -> dict[Part, dict[str, Distribution]]:
    """Each in a fresh algebra, which `begin` makes from the initial laws."""

    def call(part: Part, initial: dict[str, Distribution]) -> dict[str, Distribution]:
        algebra, state = begin(list(initial.values()))
        return ask(model, part, algebra, _variables(initial), state, Step(algebra, layout))

    initial = call("initial", {})
    parts: dict[Part, dict[str, Distribution]] = {"initial": initial}
    parts |= {part: call(part, initial) for part in PARTS[1:]}
    for name, law in parts["observation"].items():
        if isinstance(law, Exactly):
            raise ModelError(f"observation must give {name} a distribution, such as ipf.Normal(value, sd)")
    if any(isinstance(law, Weighed) for law in parts["observation"].values()):
        parts["emission"] = call("emission", initial)
    _variables(initial | parts["expectations"])
    if clash := initial.keys() & parts["expectations"].keys():
        raise ModelError(f"{min(clash)} is both a state and an expectation; give the expectation another name")
    return parts


def _variables(laws: Mapping[str, Distribution], later: Mapping[str, Any] | None = None) -> tuple[Variable, ...]:
    variables = tuple(
        Variable(
            name,
            law.dims,
            angle=any(isinstance(one, WrappedNormal) for one in (law, (later or {}).get(name))),
            ensemble=isinstance(law, Member),
        )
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
