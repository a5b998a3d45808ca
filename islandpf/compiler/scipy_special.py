"""The functions of `scipy.special` that compile. They are known by name, so SciPy need not be installed."""

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from islandpf.compiler.values import apply, lift_all


def gammaln(x: Any) -> Any:
    """Below zero, by reflection."""
    direct, sine = apply("log_gamma", np.where(x < 0, 1.0 - x, x)), np.sin(np.pi * abs(x - np.rint(x)))
    return np.where(x < 0, math.log(math.pi) - np.log(sine) - direct, direct)


def betaln(a: Any, b: Any) -> Any:
    """Of positive numbers. Two log-gammas of large numbers would cancel, so Stirling's series gives their gap."""
    a, b = lift_all(a, b)
    small, large = np.minimum(a, b), np.maximum(a, b)
    total = large + small
    series = (0.5 - large) * np.log1p(small / large) - small * (np.log(total) - 1.0) + small / (12.0 * large * total)
    direct = apply("log_gamma", large) - apply("log_gamma", total)
    return apply("log_gamma", small) + np.where(large > 3000.0, series, direct)


def ndtr(x: Any) -> Any:
    return 0.5 * apply("erfc", x * -math.sqrt(0.5))


def xlogy(x: Any, y: Any) -> Any:
    x, y = lift_all(x, y)
    return x * np.log(np.where((x == 0) & (y == y), 1.0, y))


_BY_NAME: dict[str, Callable[..., Any]] = {
    "gammaln": gammaln,
    "betaln": betaln,
    "erf": lambda x: apply("erf", x),
    "erfc": lambda x: apply("erfc", x),
    "ndtr": ndtr,
    "log_ndtr": lambda x: apply("log_ndtr", x),
    "expit": lambda x: 1.0 / (1.0 + np.exp(-x)),
    "logit": lambda p: np.log(p / (1.0 - p)),
    "xlogy": xlogy,
}


def find(ufunc: np.ufunc) -> Callable[..., Any] | None:
    is_scipys = getattr(sys.modules.get("scipy.special"), ufunc.__name__, None) is ufunc
    return _BY_NAME.get(ufunc.__name__) if is_scipys else None
