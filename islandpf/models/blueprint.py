"""A model as data. Workers rebuild its laws from this, and need no copy of the user's code."""

import math
from collections.abc import Sequence
from dataclasses import fields
from typing import Annotated, Any

import msgspec

from islandpf.compiler import bounds, validation
from islandpf.compiler.algebra import Algebra
from islandpf.compiler.graph import Graph
from islandpf.compiler.nodes import Node, fingerprints, pruned
from islandpf.compiler.tables import MAX_ENTRIES, Tables
from islandpf.compiler.values import Value
from islandpf.errors import ModelError
from islandpf.models.dynamics import Dynamics
from islandpf.models.families import FAMILIES
from islandpf.models.law import Distribution
from islandpf.models.mixture import Mixture
from islandpf.models.model import Model
from islandpf.models.positions import Axes, axes_of
from islandpf.models.signature import PARTS, Part, Signature

MAX_NESTING = 4
"""Of mixtures within mixtures."""


class Argument(msgspec.Struct, frozen=True, array_like=True, forbid_unknown_fields=True):
    node: int
    dims: Annotated[tuple[Annotated[int, msgspec.Meta(ge=1)], ...], msgspec.Meta(max_length=2)]


class Law(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    family: str
    arguments: tuple[Argument, ...]
    components: "tuple[Law, ...]" = ()
    """Of a mixture, whose one argument is its weights."""

    def all_arguments(self) -> list[Argument]:
        return [*self.arguments, *(argument for law in self.components for argument in law.all_arguments())]


class Section(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """One of the model's methods: a graph, and the law of each variable in the signature's order."""

    nodes: tuple[Node, ...]
    laws: tuple[Law, ...]

    @property
    def roots(self) -> list[int]:
        return [argument.node for law in self.laws for argument in law.all_arguments()]

    def fingerprint(self) -> list[int]:
        """Of what its laws' arguments compute."""
        found = fingerprints(self.nodes)
        return [found[root] for root in self.roots]

    @classmethod
    def of(cls, laws: Sequence[Distribution]) -> "Section":
        values = [value for law in laws for value in law.arguments.values()]
        terms = [value.term for value in values]
        nodes, moved = pruned(values[0].algebra.nodes if values else (), terms)

        def described(law: Distribution) -> Law:
            own, inner = ([law.weights], law.laws) if isinstance(law, Mixture) else (law.arguments.values(), [])
            return Law(
                type(law).__name__, tuple(Argument(moved[v.term], v.dims) for v in own), tuple(map(described, inner))
            )

        return cls(nodes, tuple(map(described, laws)))


class Blueprint(msgspec.Struct, frozen=True, tag="graph", omit_defaults=True, forbid_unknown_fields=True):
    """A traced model."""

    signature: Signature
    initial: Section
    transition: Section
    observation: Section
    expectations: Section = msgspec.field(default_factory=lambda: Section((), ()))
    emission: Section | None = None
    """If it differs from the observation."""
    axes: Axes = ()

    def section(self, part: Part) -> Section:
        found: Section = getattr(self, part) or self.observation
        return found

    @property
    def sections(self) -> dict[Part, Section]:
        return {part: self.section(part) for part in ((*PARTS, "emission") if self.emission else PARTS)}

    @property
    def table_sizes(self) -> dict[str, int]:
        """Of the tables that go with it, by their digests."""
        return {node.table: node.width for section in self.sections.values() for node in section.nodes if node.table}

    @property
    def follows_the_gap(self) -> bool:
        """Whether the number of its substeps differs between rows."""
        nodes = self.transition.nodes
        constants = {position for position, node in enumerate(nodes) if node.op == "constant"}
        return any(node.op == "loop" and constants.isdisjoint(node.operands[:1]) for node in nodes)

    def validate(self) -> None:
        """Refuse anything that tracing could not have made."""
        signature, sizes = self.signature, self.table_sizes
        if sum(sizes.values()) > MAX_ENTRIES:
            raise ModelError(f"a model's tables hold up to {MAX_ENTRIES:,} numbers in all; thin or crop them")
        if not all(axis.fits(signature) for axis in self.axes):
            raise ModelError("the model's positions are malformed; trace the model again")
        for part, section in self.sections.items():
            states = int(signature.ranked) if part == "initial" else signature.state_width
            step_width = signature.step_width if part == "observation" else signature.observation_start
            validation.validate(section.nodes, section.roots, states, step_width)
            if any(node.width != sizes[node.table] for node in section.nodes if node.table):
                raise ModelError(f"a table of the model's {part} has two sizes; trace the model again")
            if [_dims_of(law, section) for law in section.laws] != [v.dims for v in signature.variables(part)]:
                raise ModelError(f"the laws of the model's {part} are malformed; trace the model again")


def _is_sound(law: Law, section: Section, depth: int = 0) -> bool:
    mixed = law.family == Mixture.__name__
    if law.family not in FAMILIES or len(law.arguments) != len(fields(FAMILIES[law.family])) - mixed:
        return False
    for argument in law.arguments:
        if (
            argument.node not in range(len(section.nodes))
            or math.prod(argument.dims) != section.nodes[argument.node].width
        ):
            return False
    nested = all(depth < MAX_NESTING and _is_sound(inner, section, depth + 1) for inner in law.components)
    return nested and bool(law.components) == mixed and len(law.all_arguments()) <= validation.MAX_NODES


def _dims_of(law: Law, section: Section) -> tuple[int, ...] | None:
    if not _is_sound(law, section):
        return None
    try:
        return _rebuild(law, Graph(), range(len(section.nodes))).dims
    except ValueError:
        return None


def _rebuild(law: Law, algebra: Algebra, terms: Any) -> Distribution:
    arguments: list[Any] = [Value(algebra, terms[a.node], a.dims) for a in law.arguments]
    inner = [_rebuild(one, algebra, terms) for one in law.components]
    return FAMILIES[law.family](*arguments, *[inner] * bool(inner))


class TracedDynamics(Dynamics):
    """Replays a blueprint's graphs in any algebra."""

    compiled = True

    def __init__(self, blueprint: Blueprint, tables: Tables) -> None:
        self.blueprint, self.signature = blueprint, blueprint.signature
        sizes = blueprint.table_sizes
        if any(digest not in tables or tables[digest].shape != (size,) for digest, size in sizes.items()):
            raise ModelError("a table of the model is missing, or has another size; trace the model again")
        self.tables = {digest: tables[digest] for digest in sizes}

    @property
    def axes(self) -> Axes:
        return self.blueprint.axes

    def located(self, model: Model) -> Dynamics:
        axes = axes_of(model, self.signature)
        return TracedDynamics(msgspec.structs.replace(self.blueprint, axes=axes), self.tables) if axes else self

    def stated_laws(self, part: Part, algebra: Algebra, state: Value | None) -> list[Distribution]:
        section, state = self.blueprint.section(part), self._given(part, algebra, state)
        terms = bounds.strict(section.nodes, algebra, None if state is None else state.term, self.tables, section.roots)
        return [_rebuild(law, algebra, terms) for law in section.laws]
