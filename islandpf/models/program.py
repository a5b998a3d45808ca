"""A computation on one particle, in terms of a model's laws, as a program that runs it on many."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from islandpf.compiler.algebra import Algebra
from islandpf.compiler.program import Program
from islandpf.models.dynamics import Dynamics

Recipe = Callable[[Dynamics, Algebra], Sequence[Any]]
"""Reads its inputs from the algebra, and returns the values that make up the output rows."""


class ModelProgram(Program):
    """Compiled if the model was traced. `extra` counts the numbers that follow the step's data."""

    def __init__(self, dynamics: Dynamics, recipe: Recipe, inputs: int, outputs: int, extra: int = 0) -> None:
        signature = dynamics.signature
        body = functools.partial(recipe, dynamics)
        super().__init__(body, inputs, outputs, signature.step_width + extra, dynamics.compiled, dynamics.block_size)
        self.dynamics, self.recipe = dynamics, recipe


def shared(
    dynamics: Dynamics, recipe: Callable[..., Sequence[Any]], inputs: int, outputs: int, *first: Hashable
) -> ModelProgram:
    """A program that is generated once for a model. The recipe takes the `first` arguments before its usual two."""
    key = recipe, inputs, outputs, first
    if key not in dynamics.programs:
        dynamics.programs[key] = ModelProgram(dynamics, functools.partial(recipe, *first), inputs, outputs)
    program: ModelProgram = dynamics.programs[key]
    return program
