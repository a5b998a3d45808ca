"""When a program gives a NaN, run it again in NumPy and say which law was at fault."""

import numpy as np

from islandpf.arrays import Floats
from islandpf.compiler.algebra import Algebra
from islandpf.compiler.eager import Eager
from islandpf.compiler.values import Value
from islandpf.errors import ModelError
from islandpf.models.distributions import Distribution, Exactly, MvNormal
from islandpf.models.dynamics import Dynamics, split
from islandpf.models.program import ModelProgram
from islandpf.models.signature import Part, components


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
        observed = split(self.observed(algebra), variables) if part == "observation" else [None] * len(laws)
        for variable, law, y in zip(variables, laws, observed, strict=True):
            if y is None:
                # Sampled in an algebra of its own, which leaves the recipe's draws as they were.
                aside = Eager(np.empty((0, algebra.count or 1)), np.empty(0))
                copy = type(law)(*(Value(aside, a.term, a.dims) for a in law.arguments.values()))
                wrong = ~np.isfinite(np.asarray(copy.guarded().sample()))
            else:
                wrong = ~(np.asarray(law.guarded().log_likelihood(y)) < np.inf)
            if wrong.any():
                particle = int(np.nonzero(wrong)[-1][0])
                raise ModelError(self._report(part, variable.name, law, state, particle))
        return laws

    def _report(self, part: Part, name: str, law: Distribution, state: Value | None, particle: int) -> str:
        arguments = {key: np.asarray(value)[..., particle] for key, value in law.arguments.items()}
        listed = ", ".join(f"{key}={_brief(value)}" for key, value in arguments.items())
        text = _brief(arguments["value"]) if isinstance(law, Exactly) else f"{type(law).__name__}({listed})"
        if state is not None:
            values = zip(components(self.signature.states)[:6], np.asarray(state)[:, particle], strict=False)
            text += " where " + ", ".join(f"{component}={value:.6g}" for component, value in values)
        return f"the model's {part} gives {name} = {text}: {_cause(law, arguments)}"


def _brief(values: Floats) -> str:
    text = np.array2string(values, threshold=6, edgeitems=2, separator=", ", formatter={"all": "{:.6g}".format})
    return text.replace("\n", "")


def _cause(law: Distribution, arguments: dict[str, Floats]) -> str:
    for name, values in arguments.items():
        if np.isnan(values).any():
            return f"its {name} is NaN; look for a root or logarithm of a negative number, or for 0/0"
        if np.isinf(values).any():
            return f"its {name} is infinite; look for a state that grows without bound, or a division by zero"
    for name in law.scales:
        if (arguments[name] < 0).any():
            return f"its {name} is negative; keep it positive, for instance with np.exp or np.maximum"
    if isinstance(law, MvNormal):
        return "its cov must be symmetric and positive definite; if it is singular, add to its diagonal"
    for name in law.scales:
        if (arguments[name] == 0).any():
            return f"its {name} is zero; keep it positive"
    return "its arguments are out of range; check the model's parameters"
