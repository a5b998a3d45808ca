"""What kind of model this is, as far as a method may rely on it: Gaussian, linear, local.

The answers come from the model's graph. A model that has none is tried on a few particles, and is never
taken to be linear or local.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from islandpf.arrays import Floats
from islandpf.compiler.analysis import Trait, inputs_behind, sheds_turns, traits_of
from islandpf.compiler.eager import Eager
from islandpf.compiler.graph import Graph
from islandpf.compiler.nodes import pruned
from islandpf.compiler.values import Value, joined, read
from islandpf.models import distributions as laws
from islandpf.models.custom import Weighed
from islandpf.models.dynamics import Dynamics
from islandpf.models.law import Distribution, Exactly
from islandpf.models.signature import Part, laid_out, width_of

MAX_SUBSTEP_DRAWS = 4096

_GAUSSIAN = (laws.Normal, laws.MvNormal, Exactly)


def unwrapped_sample(stated: Sequence[Distribution]) -> Any:
    """A draw in which angles are left on the real line, where means and covariances make sense."""
    plain = [laws.Normal(law.mean, law.sd) if isinstance(law, laws.WrappedNormal) else law for law in stated]
    return joined([law.guarded().sample() for law in plain])


@dataclass(frozen=True)
class Structure:
    """Of one of a model's parts."""

    normals: int
    """How many standard normal draws a sample takes."""
    countless: bool
    """Its substeps take too many to treat one by one, or another number at each row."""
    gaussian: bool
    """It takes no other draws."""
    additive: bool
    """It is a function of the state, plus Gaussian noise that does not depend on the state."""
    linear: bool
    """That function is affine."""
    given: list[int]
    """The places in the step's data that it may depend on."""
    density: bool
    continuous: bool
    independent: bool
    """Given the state, its components are independent."""
    wrapped: list[int]
    """The components that it keeps between -pi and pi. An angle may have another law in the other part."""


def structure_of(dynamics: Dynamics, part: Part) -> Structure:
    if part not in dynamics.structures:
        algebra: Graph | Eager = Graph()
        if not dynamics.compiled:
            step_data = np.ones(dynamics.signature.step_width)
            start = dynamics.sample("initial", Eager(np.empty((0, dynamics.block_size(23))), step_data))
            algebra = Eager(start.numbers(), step_data)
        dynamics.structures[part] = _study(dynamics, part, algebra)
    structure: Structure = dynamics.structures[part]
    return structure


def is_additive_at(dynamics: Dynamics, part: Part, states: Floats, step_data: Floats) -> bool:
    """For a model without a graph, whose first row cannot show how its noise behaves at other states and steps."""
    padded = states[:, np.arange(dynamics.block_size(states.shape[1])) % states.shape[1]]
    return _study(dynamics, part, Eager(padded, step_data)).additive


def _study(dynamics: Dynamics, part: Part, algebra: Graph | Eager) -> Structure:
    stated = dynamics.stated_laws(part, algebra, None if part == "initial" else dynamics.state(algebra))
    own_noise = isinstance(algebra, Eager) and algebra.lent_generator
    draws = own_noise or any(algebra.scope.taken.values())
    sample, opaque = unwrapped_sample(stated), any(isinstance(law, Weighed) for law in stated)
    counts = isinstance(algebra, Graph) and any(node.op in ("poisson", "binomial") for node in algebra.nodes)
    if isinstance(algebra, Graph):
        nodes = pruned(algebra.nodes, [sample.term])[0]
        additive = Trait.NOT_ADDITIVE not in traits_of(nodes)
        given = sorted({node.numbers[0] + i for node in nodes if node.op == "given" for i in range(node.width)})
        linear = additive and Trait.NOT_AFFINE not in traits_of(nodes)
    else:
        scales = [np.asarray(law.arguments[name]) for law in stated for name in law.arguments.keys() & {"sd", "cov"}]
        additive = all(isinstance(law, _GAUSSIAN) for law in stated) and not draws
        additive = additive and all(np.allclose(s, s[..., :1], 1e-9, 0, True) for s in scales)
        linear, given = False, list(range(dynamics.signature.step_width))
    places = laid_out(dynamics.signature.variables(part))
    taken = algebra.scope.taken
    countless = taken["normal"] - algebra.scope.drawn["normal"] > MAX_SUBSTEP_DRAWS
    opaque |= countless
    return Structure(
        normals=0 if countless else int(taken["normal"]),
        countless=countless,
        gaussian=not (opaque or own_noise or taken["uniform"]),
        additive=additive and not opaque,
        linear=linear and not opaque,
        given=given,
        density=not (draws or not all(law.has_density for law in stated)),
        continuous=not counts and not any(law.discrete for law in stated),
        wrapped=[
            i
            for (_, at), law in zip(places, stated, strict=True)
            if isinstance(law, laws.WrappedNormal)
            for i in range(at.start, at.stop)
        ],
        independent=not (draws or any(law.joint for law in stated)),
    )


def undeclared_angles(dynamics: Dynamics) -> list[str]:
    """The states that the graph of the transition wraps, though no `WrappedNormal` says that they are angles."""
    if not dynamics.compiled:
        return []
    graph = Graph()
    terms = [joined([law.sample()]).term for law in dynamics.laws("transition", graph, dynamics.state(graph))]
    states = zip(dynamics.signature.states, terms, strict=True)
    return [state.name for state, term in states if not state.angle and sheds_turns(pruned(graph.nodes, [term])[0])]


def dependencies(dynamics: Dynamics, part: Part, of_outcome: bool = False) -> list[list[int]]:
    """For each term of a part's log-density, the components of the state that it may depend on.

    With `of_outcome`, those of the part's outcome instead.
    """
    states, outcomes = dynamics.signature.state_width, width_of(dynamics.signature.variables(part))
    start, width = (states, outcomes) if of_outcome else (0, states)
    if not dynamics.compiled:
        own = of_outcome and structure_of(dynamics, part).independent
        return [[term] if own else list(range(width)) for term in range(outcomes)]
    graph = Graph()
    outcome = dynamics.observed(graph) if part == "observation" else read(graph, "state", states, (outcomes,))
    terms: Value = dynamics.log_terms(part, None if part == "initial" else dynamics.state(graph), outcome)
    return inputs_behind(pruned(graph.nodes, [terms.term])[0], range(start, start + width))
