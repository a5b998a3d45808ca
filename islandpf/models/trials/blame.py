"""Find the line of a model that is at fault, by watching it run."""

import copy
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple, TypeVar

import numpy as np

from islandpf.compiler.values import Value
from islandpf.models.faults import reduction_in

_Result = TypeVar("_Result")
_MOST_LINES = 2000


class Line(NamedTuple):
    """One that has just run, and the numbers in its function's variables."""

    file: str
    number: int
    variables: dict[str, Any]

    def __str__(self) -> str:
        return f"{Path(self.file).name} line {self.number}"


def watched(call: Callable[[], _Result], method: Any) -> tuple[_Result, list[Line]]:
    """The call's result, and the lines that it ran in the file of a method."""
    file, lines, running = (
        getattr(method, "__code__", watched.__code__).co_filename,
        list[Line](),
        dict[FrameType, int](),
    )

    def note(frame: FrameType, event: str, returned: Any) -> Any:
        if frame.f_code.co_filename != file or len(lines) > _MOST_LINES:
            return None
        if frame in running:
            things = {**frame.f_locals, "": returned}
            numeric = {n: copy.copy(t) for n, t in things.items() if isinstance(t, Value | np.ndarray | np.generic)}
            lines.append(Line(file, running.pop(frame), numeric))
        if event == "line":
            running[frame] = frame.f_lineno
        return note

    before = sys.gettrace()
    sys.settrace(note)
    try:
        return call(), lines
    finally:
        sys.settrace(before)


def first_difference(ours: list[Line], theirs: list[Line], differ: Callable[[Any, Any], bool]) -> Line | None:
    for mine, other in zip(ours, theirs, strict=False):
        shared = mine.variables.keys() & other.variables.keys()
        if mine.number != other.number or any(differ(mine.variables[name], other.variables[name]) for name in shared):
            return mine
    return None


def whole_block_reductions(call: Callable[[], _Result], count: int) -> tuple[_Result, list[str]]:
    """The call's result, and where it had NumPy go along all of a plain array of `count` particles' vectors."""
    found: list[str] = []

    def note(frame: FrameType, event: str, argument: Any) -> None:
        if event != "call" or not (caller := frame.f_back) or not (reduced := reduction_in(frame)):
            return
        name, operand = reduced
        if caller.f_globals.get("__name__", "").partition(".")[0] not in ("numpy", "scipy", "islandpf"):
            rows = (
                operand
                if isinstance(operand, list | tuple) or (type(operand) is np.ndarray and operand.ndim > 1)
                else ()
            )
            if any(isinstance(row, np.ndarray) and row.shape[-1:] == (count,) for row in rows):
                found.append(f"{name} at {Line(caller.f_code.co_filename, caller.f_lineno, {})}")

    if (before := sys.getprofile()) is not None and not inspect.isfunction(before):
        return call(), found  # A profiler written in C could not be put back.
    sys.setprofile(note)
    try:
        return call(), found
    finally:
        sys.setprofile(before)
