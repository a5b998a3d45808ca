"""Turn what went wrong inside a model's own code into words: where it was, and what to write instead."""

import traceback
from collections.abc import Iterable
from pathlib import Path
from types import FrameType
from typing import Any

from islandpf.compiler.values import Value, algebra_of
from islandpf.errors import ModelError
from islandpf.models.signature import Part

_OURS = str(Path(__file__).parents[1])
_LOOKUP = "to read a table at a state, write ipf.lookup(table, i, j) or ipf.interpolate(grid, i, j)"
_CAUSES = {
    "truth value of an array": "a Python `if` cannot test a state, which differs between particles; use "
    "np.where(test, a, b)",
    "converted to Python scalars": "a state is not one Python number; use NumPy's functions, such as np.exp for "
    "math.exp",
    "setting an array element with a sequence": "a plain array cannot hold a state or the step; build it whole, as in "
    "np.array([[1, step.dt], [0, 1]])",
    **dict.fromkeys(("valid indices", "used as indices", "indices must be"), f"a state is no plain index; {_LOOKUP}"),
    "cannot be interpreted as an integer": "a state or the step cannot count a Python loop; use step.substeps",
}
_IN_PLACE_OF = {
    "scipy.stats": "d.log_density(y) and d.cdf(y) of islandpf's distributions compile, in ipf.Custom too",
    "scipy.interpolate": "np.interp and ipf.interpolate compile",
    "scipy.ndimage": "ipf.lookup and ipf.interpolate compile",
    "scipy.integrate": "step.substeps compiles, with fixed steps",
}
_FOR_REASONS = {
    "step.rng": "step.draw(distribution) compiles",
    "Python `if`": "np.where compiles",
    "needs the numbers": "a loop over time compiles as step.substeps, and a table read as ipf.lookup",
    "calls searchsorted": "np.interp compiles",
    "calls take": _LOOKUP,
}


class Refused(ModelError):
    """Tracing has met something that the NumPy path would get wrong too."""


def refuse_reduced_list(fault: BaseException, part: Part) -> None:
    """NumPy does not look for values inside a list, so `np.max([x.a, x.b])` would take in all the particles.

    A trial may miss that, if it matters only for rare states. But tracing then fails inside that very function.
    """
    reduced = next(filter(None, (reduction_in(frame) for frame, _ in traceback.walk_tb(fault.__traceback__))), None)
    if reduced and not isinstance(reduced[1], Value) and algebra_of(reduced[1]):
        raise Refused(
            f"in {part}{location(fault)}, {reduced[0]} is given a list or a plain array of states, so that one "
            f"particle's law depends on the others; write {reduced[0]}(np.stack([x.a, x.b]))"
        ) from None


def reduction_in(frame: FrameType) -> tuple[str, Any] | None:
    """The function's name and its operand, if this is a call of NumPy that goes along the last axis or along all."""
    code = frame.f_code
    if frame.f_globals.get("__name__", "").startswith("numpy.") and "axis" in code.co_varnames[1 : code.co_argcount]:
        axis = frame.f_locals.get("axis", 0)
        if not code.co_name.endswith("dispatcher") and (axis is None or (isinstance(axis, int) and axis == -1)):
            return f"np.{code.co_name.lstrip('_')}", frame.f_locals.get(code.co_varnames[0])
    return None


def location(fault: BaseException) -> str:
    """The last line of the user's own code that an exception passed through."""
    return line_among(traceback.walk_tb(fault.__traceback__))


def line_among(frames: Iterable[tuple[FrameType, int]]) -> str:
    """Of calls from the outermost in: the innermost line in the first file that is not ours."""
    places = [(frame.f_code.co_filename, line) for frame, line in frames]
    places = [(file, line) for file, line in places if not file.startswith((_OURS, "<frozen"))]
    return next((f" at {Path(file).name} line {line}" for file, line in reversed(places) if file == places[0][0]), "")


def cause(fault: BaseException) -> str:
    known = next((words for sign, words in _CAUSES.items() if sign in str(fault)), None)
    return known or f"{type(fault).__name__}: {fault}"


def alternative(fault: BaseException) -> str:
    """For something that did not trace: what compiles in its place, after a semicolon."""
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(fault.__traceback__)]
    found = [words for package, words in _IN_PLACE_OF.items() if any(name.startswith(package) for name in modules)]
    found += [words for sign, words in _FOR_REASONS.items() if sign in str(fault)]
    return f"; {found[0]}" if found else ""
