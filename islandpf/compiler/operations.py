"""The fixed list of elementwise operations, each as NumPy computes it and as generated code spells it.

These spellings are the only text that reaches generated source. Truth values are the numbers 0 and 1.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from islandpf.kernels import samplers, special


class Operation(NamedTuple):
    arity: int
    evaluate: Callable[..., Any]
    source: str
    """Empty for a sampler, which is called on whole rows."""
    vectorises: bool = True


def _sampler(name: str, arity: int) -> Operation:
    return Operation(arity, functools.partial(samplers.sample, name), "")


def _special(name: str) -> Operation:
    return Operation(1, functools.partial(special.evaluate, name), f"special.{name}({{0}})")


def _comparison(compare: np.ufunc, symbol: str) -> Operation:
    return Operation(2, lambda a, b: compare(a, b).astype(float), f"choose({{0}} {symbol} {{1}}, 1.0, 0.0)")


def _as_numpy(module: str, *names: str, vectorises: bool = True) -> dict[str, Operation]:
    """Operations that a module implements under NumPy's own name."""
    spellings = {1: "({0})", 2: "({0}, {1})"}
    ufuncs = {name: getattr(np, name) for name in names}
    return {name: Operation(f.nin, f, f"{module}.{name}{spellings[f.nin]}", vectorises) for name, f in ufuncs.items()}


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
    **_as_numpy("maths", "exp", "expm1", "log", "log1p", "power", "sin", "cos", "tan", "tanh", "arctan", "arctan2"),
    **_as_numpy("np", "absolute", "sign", "sqrt", "floor", "ceil", "rint", "trunc"),
    # These call libm.
    **_as_numpy("np", "remainder", "floor_divide", "cbrt", "sinh", "cosh", vectorises=False),
    **_as_numpy("np", "arcsin", "arccos", "arcsinh", "arccosh", "arctanh", vectorises=False),
    "cauchy": Operation(1, lambda draw: np.tan(np.pi * (draw - 0.5)), "maths.cauchy({0})"),
    **{name: _special(name) for name in ("log_gamma", "erf", "erfc", "log_ndtr", "normal_quantile")},
    **{name: _sampler(name, arity) for name, arity in (("gamma", 2), ("poisson", 2), ("binomial", 3))},
    # A negative sd would sample as happily as a positive one; as NaN it cannot go unnoticed.
    "nonnegative": Operation(1, lambda x: np.where(x >= 0, x, np.nan), "choose({0} >= 0.0, {0}, math.nan)"),
}
