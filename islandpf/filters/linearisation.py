"""A part of a model near a point: its value there without noise, and its slopes along the state and the draws."""

import functools
from typing import Any, NamedTuple

import numpy as np

from islandpf.arrays import Floats
from islandpf.compiler.algebra import Algebra, Untraceable
from islandpf.compiler.derivatives import Differentiating
from islandpf.compiler.graph import Graph
from islandpf.errors import ModelError
from islandpf.filters.model_functions import ModelFunctions
from islandpf.models.dynamics import Dynamics
from islandpf.models.functions import wrap
from islandpf.models.program import ModelProgram
from islandpf.models.signature import Part, angles, width_of
from islandpf.models.structure import structure_of, unwrapped_sample


class Linearised(NamedTuple):
    value: Floats
    slopes: Floats
    """A row for each component of the state, and a column for each of the value."""
    noise: Floats
    """The same for each standard normal draw."""


def _tangent(part: Part, dynamics: Dynamics, graph: Algebra) -> list[Any]:
    assert isinstance(graph, Graph)
    algebra = Differentiating(graph, dynamics.signature.state_width)
    sample = unwrapped_sample(
        dynamics.stated_laws(part, algebra, None if part == "initial" else dynamics.state(algebra))
    )
    return [np.zeros(sample.width) if sample.term.tangent is None else sample.term.tangent]


class Lineariser:
    """Derivatives are exact where the model has a graph, and are central differences on the NumPy path."""

    def __init__(self, functions: ModelFunctions) -> None:
        self._functions, self._dynamics = functions, functions.dynamics
        self._program = functools.cache(self._differentiate)

    def __call__(self, part: Part, mean: Floats, sds: Floats, step_data: Floats) -> Linearised:
        """`sds` says over what distance the slopes matter."""
        structure, functions, point = structure_of(self._dynamics, part), self._functions, mean[:, None]
        value = functions.noiseless(part, point, step_data)[:, 0]
        if structure.linear:
            return Linearised(
                value, functions.slopes(part, step_data).T, functions.noise_factor(part, point, step_data).T
            )
        sources = len(mean) + structure.normals
        if program := self._program(part):
            slopes = program(np.vstack([np.repeat(point, sources, axis=1), np.eye(sources)]), sources, step_data)
        else:
            slopes = self._differences(part, mean, np.r_[sds, np.ones(structure.normals)], step_data)
        if not np.isfinite(slopes).all():
            raise ModelError(
                f"the model's {part} has no finite slope at the mean, as a root has none at zero; start the state "
                "elsewhere, or use --method enkf"
            )
        return Linearised(value, *np.vsplit(slopes.T, [len(mean)]))

    def _differentiate(self, part: Part) -> ModelProgram | None:
        dynamics, signature = self._dynamics, self._dynamics.signature
        inputs = 2 * signature.state_width + structure_of(dynamics, part).normals
        try:
            recipe = functools.partial(_tangent, part)
            return (
                ModelProgram(dynamics, recipe, inputs, width_of(signature.variables(part)))
                if dynamics.compiled
                else None
            )
        except Untraceable:
            return None

    def _differences(self, part: Part, mean: Floats, sds: Floats, step_data: Floats) -> Floats:
        """Over a step that is small beside the uncertainty. Where rounding drowns that, a whole sd does better."""
        centre, angular = np.r_[mean, np.zeros(len(sds) - len(mean))], angles(self._dynamics.signature.variables(part))

        def over(spans: Floats) -> tuple[Floats, Floats]:
            """The slopes, and how far rounding may have moved them."""
            spans = np.maximum(np.where(spans > 0, spans, 1e-8), 4 * np.spacing(abs(centre)))
            points = centre[:, None] + np.hstack([np.diag(spans), -np.diag(spans)])
            values = self._functions.with_noise(
                part, points[: len(mean)], points[len(mean) :], step_data, checked=False
            )
            (up, down), gaps = np.hsplit(values, 2), (centre + spans) - (centre - spans)
            changes = up - down
            changes[angular] = wrap(changes[angular])
            return changes / gaps, 4 * np.spacing(np.maximum(abs(up), abs(down))) / gaps

        near, rounding = over(1e-4 * sds)
        if not (rounding * sds > 1e-6 * np.linalg.norm(near * sds, axis=1, keepdims=True)).any():
            return near
        far, _ = over(sds)
        return np.where(abs(far - near) <= rounding, far, near)
