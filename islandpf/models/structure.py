"""What kind of model this is, as far as a method may rely on it: Gaussian, linear, local.

The answers come from the model's graph. A model that has none is tried on a few particles, and is never
taken to be linear or local.
"""

import enum
import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from islandpf.arrays import Floats
from islandpf.models import distributions as laws
from islandpf.models.algebra import Algebra, Noise, Source
from islandpf.models.dynamics import Dynamics
from islandpf.models.eager import Eager
from islandpf.models.graph import Graph, Node, pruned
from islandpf.models.operations import ELEMENTWISE
from islandpf.models.signature import Part, width_of
from islandpf.models.tracing import PROBES
from islandpf.models.values import Value, joined, read

_GAUSSIAN = (laws.Normal, laws.MvNormal, laws.Exactly)
_DISCRETE = (laws.Poisson, laws.Binomial, laws.Categorical)


class Steered(Algebra):
    """Another algebra, with its noise under control.

    Normal draws are read from the input rows from `start` on, or are zero if that is None. Uniform draws
    are one half.
    """

    def __init__(self, inner: Algebra, start: int | None = None) -> None:
        self._inner, self._next, self.count = inner, start, inner.count

    def noise(self, kind: Noise, width: int) -> Any:
        if kind == "uniform" or self._next is None:
            return self.constant(np.full(width, 0.5 * (kind == "uniform")))
        self._next += width
        return self.read("state", self._next - width, width)

    def constant(self, values: Floats) -> Any:
        return self._inner.constant(values)

    def read(self, source: Source, start: int, width: int) -> Any:
        return self._inner.read(source, start, width)

    def apply(self, op: str, operands: Sequence[Any], numbers: Sequence[int] = ()) -> Any:
        return self._inner.apply(op, operands, numbers)

    def array(self, term: Any) -> Floats:
        return self._inner.array(term)

    def generator(self) -> np.random.Generator:
        return self._inner.generator()


def unwrapped_sample(stated: Sequence[laws.Distribution]) -> Any:
    """A draw in which angles are left on the real line, where means and covariances make sense."""
    plain = [laws.Normal(law.mean, law.sd) if isinstance(law, laws.WrappedNormal) else law for law in stated]
    return joined([law.guarded().sample() for law in plain])


@dataclass(frozen=True)
class Form:
    """Of one of a model's parts."""

    normals: int
    """How many standard normal draws a sample takes."""
    gaussian: bool
    """It takes no other draws."""
    additive: bool
    """It is a function of the state, plus Gaussian noise that does not depend on the state."""
    linear: bool
    """That function is affine."""
    steady: bool
    """It is the same at every step."""
    density: bool
    continuous: bool
    independent: bool
    """Given the state, its components are independent."""


class _Trait(enum.Flag):
    STATE = enum.auto()
    NOISE = enum.auto()
    CURVED = enum.auto()
    """Not affine in the state."""
    TANGLED = enum.auto()
    """The noise is not simply added."""


def _traits(nodes: Sequence[Node]) -> _Trait:
    """Of the last node."""
    none, leaves = _Trait(0), {"state": _Trait.STATE, "normal": _Trait.NOISE, "uniform": _Trait.NOISE | _Trait.TANGLED}
    found: list[_Trait] = []
    for node in nodes:
        traits = [found[operand] for operand in node.operands]
        union = functools.reduce(operator.or_, traits, leaves.get(node.op, none))
        affine = (
            node.op in (*leaves, "add", "subtract", "negative", "take", "concat")
            or (node.op in ("multiply", "matmul") and none in traits)
            or (node.op in ("divide", "lookup") and not traits[1])
            or (node.op == "where" and not traits[0])
        )
        if not affine:
            union |= (_Trait.CURVED if _Trait.STATE in union else none) | (
                _Trait.TANGLED if _Trait.NOISE in union else none
            )
        found.append(union)
    return found[-1]


def form_of(dynamics: Dynamics, part: Part) -> Form:
    if part not in dynamics.forms:
        dynamics.forms[part] = _study(dynamics, part)
    form: Form = dynamics.forms[part]
    return form


def _study(dynamics: Dynamics, part: Part) -> Form:
    algebra: Graph | Eager = Graph()
    if not dynamics.compiled:
        given = np.ones(dynamics.signature.given_width)
        algebra = Eager(np.asarray(dynamics.sample("initial", Eager(np.empty((0, PROBES)), given))), given)
    stated = dynamics.stated_laws(part, algebra, None if part == "initial" else dynamics.state(algebra))
    own_noise = isinstance(algebra, Eager) and algebra.lent_generator
    draws = own_noise or any(algebra.drawn.values())
    sample = unwrapped_sample(stated)
    counts = isinstance(algebra, Graph) and any(node.op in ("poisson", "binomial") for node in algebra.nodes)
    if isinstance(algebra, Graph):
        nodes = pruned(algebra.nodes, [sample.term])[0]
        additive, steady = _Trait.TANGLED not in _traits(nodes), all(node.op != "given" for node in nodes)
        linear = additive and _Trait.CURVED not in _traits(nodes)
    else:
        scales = [np.asarray(law.arguments[name]) for law in stated for name in law.arguments.keys() & {"sd", "cov"}]
        additive = all(isinstance(law, _GAUSSIAN) for law in stated) and not draws
        additive, linear, steady = additive and not any(np.ptp(s, axis=-1).any() for s in scales), False, False
    return Form(
        normals=algebra.drawn["normal"],
        gaussian=not (own_noise or algebra.drawn["uniform"]),
        additive=additive,
        linear=linear,
        steady=steady,
        density=not (draws or any(isinstance(law, laws.Exactly) for law in stated)),
        continuous=not counts and not any(isinstance(law, _DISCRETE) for law in stated),
        independent=not (draws or any(isinstance(law, laws.MvNormal) for law in stated)),
    )


def reach(dynamics: Dynamics, part: Part, of_outcome: bool = False) -> list[list[int]]:
    """For each term of a part's log-density, the components of the state that it may depend on.

    With `of_outcome`, those of the part's outcome instead.
    """
    states, outcomes = dynamics.signature.state_width, width_of(dynamics.signature.variables(part))
    start, width = (states, outcomes) if of_outcome else (0, states)
    if not dynamics.compiled:
        own = of_outcome and form_of(dynamics, part).independent
        return [[term] if own else list(range(width)) for term in range(outcomes)]
    graph = Graph()
    outcome = dynamics.observed(graph) if part == "observation" else read(graph, "state", states, (outcomes,))
    terms: Value = dynamics.log_terms(part, None if part == "initial" else dynamics.state(graph), outcome)
    return [
        _members((bits >> start) & ((1 << width) - 1)) for bits in _inputs_behind(pruned(graph.nodes, [terms.term])[0])
    ]


def _members(bits: int) -> list[int]:
    members = []
    while bits:
        members.append((bits & -bits).bit_length() - 1)
        bits &= bits - 1
    return members


def _inputs_behind(nodes: Sequence[Node]) -> list[int]:
    """For each component of the last node, a bit for each input row that it is computed from."""
    sets: list[Any] = []
    for node in nodes:
        operands = [sets[operand] for operand in node.operands]
        if node.op == "state":
            found = np.array([1 << (node.numbers[0] + i) for i in range(node.width)], object)
        elif node.op == "take":
            found = operands[0][list(node.numbers)]
        elif node.op == "concat":
            found = np.concatenate(operands)
        elif node.op in ELEMENTWISE:
            found = functools.reduce(np.bitwise_or, operands)
        elif node.op == "matmul":
            p, q, r = node.numbers
            # A constant's zeros cut the dependence, which keeps a banded matrix local.
            left, right = (np.not_equal(nodes[i].values or [1] * nodes[i].width, 0) for i in node.operands)
            pairs = operands[0].reshape(p, q, 1) | operands[1].reshape(1, q, r)
            found = np.bitwise_or.reduce(pairs * (left.reshape(p, q, 1) & right.reshape(1, q, r)), axis=1).ravel()
        elif node.op == "solve":
            found = np.bitwise_or.accumulate(operands[1]) | np.bitwise_or.reduce(operands[0])
        else:
            found = np.full(node.width, np.bitwise_or.reduce(np.concatenate([[0], *operands], dtype=object)), object)
        sets.append(found)
    return [int(bits) for bits in sets[-1]]
