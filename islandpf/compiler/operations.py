"""The fixed list of elementwise operations, each as NumPy computes it and as generated code spells it.

These spellings are the only text that reaches generated source. Truth values are the numbers 0 and 1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from islandpf.arrays import Floats
from islandpf.kernels import samplers


class Operation(NamedTuple):
    arity: int
    evaluate: Callable[..., Any]
    source: str


def _each(kernel: Callable[..., None]) -> Callable[..., Floats]:
    def evaluate(*operands: Floats) -> Floats:
        shape = np.broadcast_shapes(*(operand.shape for operand in operands))
        out = np.empty(shape)
        kernel(out.reshape(-1), *(np.broadcast_to(operand, shape).flatten() for operand in operands))
        return out

    return evaluate


def _comparison(compare: np.ufunc, symbol: str) -> Operation:
    return Operation(2, lambda a, b: compare(a, b).astype(float), f"choose({{0}} {symbol} {{1}}, 1.0, 0.0)")


def _as_numpy(*names: str) -> dict[str, Operation]:
    """Operations that numba implements under NumPy's own name."""
    spellings = {1: "({0})", 2: "({0}, {1})"}
    ufuncs = {name: getattr(np, name) for name in names}
    return {name: Operation(f.nin, f, f"np.{name}{spellings[f.nin]}") for name, f in ufuncs.items()}


COMPARISONS = ("less", "less_equal", "equal", "not_equal")

ELEMENTWISE = {
    "add": Operation(2, np.add, "{0} + {1}"),
    "subtract": Operation(2, np.subtract, "{0} - {1}"),
    "multiply": Operation(2, np.multiply, "{0} * {1}"),
    "divide": Operation(2, np.divide, "{0} / {1}"),
    "negative": Operation(1, np.negative, "-{0}"),
    "reciprocal": Operation(1, np.reciprocal, "1.0 / {0}"),
    "minimum": Operation(2, np.minimum, "choose(({0} < {1}) | ({0} != {0}), {0}, {1})"),
    "maximum": Operation(2, np.maximum, "choose(({0} > {1}) | ({0} != {0}), {0}, {1})"),
    "where": Operation(3, lambda test, a, b: np.where(test != 0, a, b), "choose({0} != 0.0, {1}, {2})"),
    "less": _comparison(np.less, "<"),
    "less_equal": _comparison(np.less_equal, "<="),
    "equal": _comparison(np.equal, "=="),
    "not_equal": _comparison(np.not_equal, "!="),
    **{name: Operation(1, getattr(np, name), f"maths.{name}({{0}})") for name in ("exp", "expm1", "log", "log1p")},
    **{name: Operation(1, getattr(np, name), f"maths.{name}({{0}})") for name in ("sin", "cos", "tan")},
    **_as_numpy("absolute", "sign", "sqrt", "floor", "ceil", "rint", "trunc"),
    # These call libm, so a loop that holds one is not vectorised.
    **_as_numpy("power", "remainder", "floor_divide", "cbrt", "sinh", "cosh", "tanh"),
    **_as_numpy("arcsin", "arccos", "arctan", "arctan2", "arcsinh", "arccosh", "arctanh"),
    "cauchy": Operation(1, lambda draw: np.tan(np.pi * (draw - 0.5)), "maths.cauchy({0})"),
    "log_gamma": Operation(1, _each(samplers.log_gamma_each), "math.lgamma({0})"),
    "gamma": Operation(2, _each(samplers.gamma_each), "samplers.gamma({0}, {1})"),
    "poisson": Operation(2, _each(samplers.poisson_each), "samplers.poisson({0}, {1})"),
    "binomial": Operation(3, _each(samplers.binomial_each), "samplers.binomial({0}, {1}, {2})"),
    # A negative sd would sample as happily as a positive one; as NaN it cannot go unnoticed.
    "nonnegative": Operation(1, lambda x: np.where(x >= 0, x, np.nan), "choose({0} >= 0.0, {0}, math.nan)"),
}
