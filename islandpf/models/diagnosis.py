"""When a program gives a NaN, run it again in NumPy and say which law was at fault."""

import functools
from typing import Any

import numpy as np

from islandpf.arrays import Floats
from islandpf.compiler.algebra import Algebra
from islandpf.compiler.eager import Eager
from islandpf.compiler.values import Value
from islandpf.errors import ModelError, exact
from islandpf.models.custom import Weighed
from islandpf.models.dynamics import Dynamics, split
from islandpf.models.functions import off_the_table
from islandpf.models.law import Distribution, Exactly
from islandpf.models.program import ModelProgram
from islandpf.models.signature import Part, components

_FAULTY_DRAWS = {
    "nonnegative": "a draw or a density in it has {0} for a rate, a scale or a weight; keep that from going below zero",
    "binomial": "it draws from a Binomial with n={0}; n must be a whole number from 0 up, and p from 0 to 1",
    "poisson": "it draws from Poisson({0}); keep the rate finite, and from going below zero",
    "gamma": "it draws from a Gamma of shape {0}; keep that finite, and from going below zero",
}


def diagnose(program: ModelProgram, inputs: Floats, step_data: Floats, key: int, first: int = 0) -> ModelError:
    """The error for a program that went wrong on these inputs."""
    try:
        watched = ModelProgram(_Watched(program.dynamics), program.recipe, program.inputs, program.outputs)
        watched.interpret(inputs, step_data, key, first)
    except ModelError as error:
        return error
    return ModelError(
        "the model gave a NaN or an infinity; look for a state that grows without bound, a division by "
        "zero, or an angle beyond 10^13"
    )


class _Watched(Dynamics):
    """Tries out every law that a recipe asks for."""

    compiled = False

    def __init__(self, inner: Dynamics) -> None:
        self._inner, self.signature, self.lengths = inner, inner.signature, inner.lengths

    def stated_laws(self, part: Part, algebra: Algebra, state: Value | None) -> list[Distribution]:
        laws, variables = self._inner.stated_laws(part, algebra, state), self.signature.variables(part)
        strays = list(algebra.strays) if isinstance(algebra, Eager) and self._inner.compiled else []
        misdrawn = list(algebra.misdrawn) if isinstance(algebra, Eager) else []
        observed = split(self.observed(algebra), variables) if part == "observation" else [None] * len(laws)
        for variable, law, y in zip(variables, laws, observed, strict=True):
            if y is None:
                # Sampled in an algebra of its own, which leaves the recipe's draws as they were.
                aside = Eager(np.empty((0, algebra.count or 1)), np.empty(0))
                copy = law.map(functools.partial(_moved, aside))
                drawn = np.asarray(copy.guarded().sample())
                wrong = np.isinf(drawn) if variable.ragged else ~np.isfinite(drawn)
            else:
                wrong = ~(np.asarray(law.guarded().log_likelihood(y)) < np.inf)
            if wrong.any():
                particle = int(np.nonzero(wrong)[-1][0])
                off = [(i, axis, n) for index, axis, n in strays for i in index[:, particle] if i < 0 or i >= n]
                origin = f"in a lookup, {off_the_table(*off[0])}" if off else _faulty_draw(misdrawn, particle)
                raise ModelError(self._report(part, variable.name, law, state, particle, origin))
        return laws

    def _report(
        self,
        part: Part,
        name: str,
        law: Distribution,
        state: Value | None,
        particle: int,
        origin: str,
    ) -> str:
        """`origin` says where a NaN among the arguments came from, if that is known."""
        law = law.map(lambda value: value.numbers()[..., particle])
        arguments = law.arguments
        listed = ", ".join(f"{key}={_brief(value)}" for key, value in arguments.items())
        text = _brief(arguments["value"]) if isinstance(law, Exactly) else f"{type(law).__name__}({listed})"
        text = text.replace("Weighed(log_weight", "Custom(log_density")
        if state is not None:
            values = zip(components(self.signature.states)[:6], np.asarray(state)[:, particle], strict=False)
            text += " where " + ", ".join(f"{component}={exact(value)}" for component, value in values)
        traced = origin and any(np.isnan(values).any() for name, values in arguments.items() if name != "observed")
        cause = origin if traced else _cause(law, arguments)
        return f"the model's {part} gives {name} = {text}: {cause}"


def _faulty_draw(misdrawn: list[tuple[str, list[Floats], Floats]], particle: int) -> str:
    """The first that made a NaN out of this particle's numbers."""
    for op, given, made in misdrawn:
        *operands, result = np.broadcast_arrays(*(a[:, particle % a.shape[1]] for a in (*given, made)))
        for row in np.flatnonzero(np.isnan(result) & ~np.isnan(operands[0])):
            return _FAULTY_DRAWS[op].format(*(exact(operand[row]) for operand in operands))
    return ""


def _moved(algebra: Algebra, value: Value) -> Value:
    return Value(algebra, value.term, value.dims)


def _brief(values: Floats) -> str:
    formatter: Any = {"all": exact}
    text = np.array2string(values, threshold=6, edgeitems=2, separator=", ", formatter=formatter)
    return text.replace("\n", "")


def _cause(law: Distribution, arguments: dict[str, Floats]) -> str:
    if isinstance(law, Weighed):
        return "the log-density of a Custom must be a number or -inf; note that a short row fills y up with NaN"
    for name, values in arguments.items():
        if np.isnan(values).any():
            causes = "a root or logarithm of a negative number, or for 0/0, or for a draw with a faulty argument"
            return f"its {name} is NaN; look for {causes}"
        if np.isinf(values).any() and name not in law.limits:
            return f"its {name} is infinite; look for a state that grows without bound, or a division by zero"
    for name in law.scales:
        if (arguments[name] < 0).any():
            return f"its {name} is negative; keep it positive, for instance with np.exp or np.maximum"
    if fault := law.fault():
        return fault
    for name in law.scales:
        if (arguments[name] == 0).any():
            return f"its {name} is zero; keep it positive"
    return "its arguments are out of range; check the model's parameters"
