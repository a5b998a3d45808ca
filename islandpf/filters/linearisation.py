"""A part of a model near a point: its value there without noise, and its slopes along the state and the draws."""

from typing import Any, NamedTuple

import numpy as np

from islandpf.arrays import Floats
from islandpf.compiler.algebra import Algebra, Untraceable
from islandpf.compiler.derivatives import Differentiating
from islandpf.compiler.graph import Graph
from islandpf.compiler.program import Program
from islandpf.errors import ModelError
from islandpf.filters.model_functions import ModelFunctions
from islandpf.filters.orders import NOTHING
from islandpf.kernels import kalman_rows
from islandpf.models.dynamics import Dynamics
from islandpf.models.functions import wrap
from islandpf.models.program import shared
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
    return [sample.term.value, np.zeros(sample.width) if sample.term.tangent is None else sample.term.tangent]


class Lineariser:
    """Of one part. Derivatives are exact where the model has a graph, and are central differences on the NumPy path."""

    def __init__(self, functions: ModelFunctions, part: Part) -> None:
        dynamics, signature = functions.dynamics, functions.dynamics.signature
        self._functions, self._part, structure = functions, part, structure_of(dynamics, part)
        self._states, width = signature.state_width, width_of(signature.variables(part))
        self._matrix = np.zeros((1 + self._states + structure.normals, width))
        self.wrapped = np.array(angles(signature.observed) if part == "observation" else structure.wrapped, np.int64)
        """The components of the state, or of an innovation, that are to be brought within half a turn of zero."""
        self._columns = np.array(structure.given if structure.linear else (), np.int64)
        self._then, self._known = np.zeros(len(self._columns)), np.zeros(int(structure.linear))
        self._program: Program
        try:
            if not dynamics.compiled:
                raise Untraceable
            inputs = self._states + len(self._matrix) - 1
            self._program = shared(dynamics, _tangent, inputs, 2 * width, part)
        except Untraceable:
            self._program = _Differences(functions, part)
        self.compiled = not isinstance(self._program, _Differences)

    def for_kernel(self) -> kalman_rows.PlainPart:
        space = self._program.workspace()
        return (
            space.layout,
            space.work,
            space.shared,
            self._matrix,
            self.wrapped,
            self._columns,
            self._then,
            self._known,
        )

    def __call__(self, mean: Floats, sds: Floats, step_data: Floats) -> Linearised:
        """`sds` says over what distance the slopes matter."""
        self._known[:] = 0.0
        if not kalman_rows.linearise(*self.for_kernel()[:4], step_data, mean, sds):
            self._program.workspace().raise_fault()
            self._functions.noiseless(self._part, mean[:, None], step_data)
            raise ModelError(
                f"the model's {self._part} has no finite slope at the mean, as a root has none at zero; start the "
                "state elsewhere, or use --method enkf"
            )
        value, slopes, noise = np.vsplit(self._matrix.copy(), [1, 1 + self._states])
        return Linearised(value[0], slopes, noise)


class _Differences(Program):
    """In place of a program of `_tangent`, for a part that has none. Its last inputs are the sds."""

    def __init__(self, functions: ModelFunctions, part: Part) -> None:
        self._functions, self._dynamics, self._part = functions, functions.dynamics, part
        signature, self._normals = self._dynamics.signature, structure_of(self._dynamics, part).normals
        inputs, outputs = 3 * signature.state_width + self._normals, 2 * width_of(signature.variables(part))
        super().__init__(lambda algebra: (), inputs, outputs, signature.step_width, False, self._dynamics.block_size)
        self._outputs = NOTHING

    def interpret(self, inputs: Floats, step_data: Floats, key: int, first: int = 0) -> Floats:
        """The first block finds the slopes in every direction."""
        if not first:
            states = self._dynamics.signature.state_width
            mean, sds = inputs[:states, 0].copy(), np.r_[inputs[-states:, 0], np.ones(self._normals)]
            value = self._functions.noiseless(self._part, mean[:, None], step_data)
            self._outputs = np.vstack([np.repeat(value, len(sds), axis=1), self._differences(mean, sds, step_data)])
        return self._outputs[:, first : first + inputs.shape[1]]

    def _differences(self, mean: Floats, sds: Floats, step_data: Floats) -> Floats:
        """Over a step that is small beside the uncertainty. Where rounding drowns that, a whole sd does better."""
        centre, angular = (
            np.r_[mean, np.zeros(len(sds) - len(mean))],
            angles(self._dynamics.signature.variables(self._part)),
        )

        def over(spans: Floats) -> tuple[Floats, Floats]:
            """The slopes, and how far rounding may have moved them."""
            spans = np.maximum(np.where(spans > 0, spans, 1e-8), 4 * np.spacing(abs(centre)))
            points = centre[:, None] + np.hstack([np.diag(spans), -np.diag(spans)])
            values = self._functions.with_noise(
                self._part, points[: len(mean)], points[len(mean) :], step_data, checked=False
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
