"""A model as data. Workers rebuild its laws from this, and need no copy of the user's code."""

import math
from dataclasses import fields
from typing import Annotated, Any

import msgspec

from islandpf.compiler import bounds, graph
from islandpf.compiler.algebra import Algebra
from islandpf.compiler.values import Value
from islandpf.errors import ModelError
from islandpf.models.distributions import FAMILIES, Distribution
from islandpf.models.dynamics import Dynamics
from islandpf.models.signature import PARTS, Part, Signature


class Argument(msgspec.Struct, frozen=True, array_like=True, forbid_unknown_fields=True):
    node: int
    dims: Annotated[tuple[Annotated[int, msgspec.Meta(ge=1)], ...], msgspec.Meta(max_length=2)]


class Law(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    family: str
    arguments: tuple[Argument, ...]


class Section(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """One of the model's methods: a graph, and the law of each variable in the signature's order."""

    nodes: tuple[graph.Node, ...]
    laws: tuple[Law, ...]


class Blueprint(msgspec.Struct, frozen=True, tag="graph", forbid_unknown_fields=True):
    """A traced model."""

    signature: Signature
    initial: Section
    transition: Section
    observation: Section
    expectations: Section = Section((), ())

    def validate(self) -> None:
        """Refuse anything that tracing could not have made."""
        signature = self.signature
        for part in PARTS:
            section: Section = getattr(self, part)
            states = 0 if part == "initial" else signature.state_width
            graph.validate(section.nodes, states, signature.observation_start)
            if [_dims_of(law, section) for law in section.laws] != [v.dims for v in signature.variables(part)]:
                raise ModelError(f"the laws of the model's {part} are malformed; trace the model again")


def _dims_of(law: Law, section: Section) -> tuple[int, ...] | None:
    if law.family not in FAMILIES or len(law.arguments) != len(fields(FAMILIES[law.family])):
        return None
    for argument in law.arguments:
        if argument.node not in range(len(section.nodes)):
            return None
        if math.prod(argument.dims) != section.nodes[argument.node].width:
            return None
    try:
        return _rebuild(law, graph.Graph(), range(len(section.nodes))).dims
    except ValueError:
        return None


def _rebuild(law: Law, algebra: Algebra, terms: Any) -> Distribution:
    return FAMILIES[law.family](*(Value(algebra, terms[a.node], a.dims) for a in law.arguments))


class TracedDynamics(Dynamics):
    """Replays a blueprint's graphs in any algebra."""

    compiled = True

    def __init__(self, blueprint: Blueprint) -> None:
        self.blueprint, self.signature = blueprint, blueprint.signature

    def stated_laws(self, part: Part, algebra: Algebra, state: Value | None) -> list[Distribution]:
        section: Section = getattr(self.blueprint, part)
        terms: list[Any] = []
        graph.replay(section.nodes, algebra, None if state is None else state.term, terms)
        roots = [argument.node for law in section.laws for argument in law.arguments]
        checked = bounds.strict(section.nodes, terms, algebra, roots)
        return [_rebuild(law, algebra, checked) for law in section.laws]
