"""The failures that a user can mend. Each message names the cause and the mend."""

import difflib
from collections.abc import Iterable
from typing import Any


class Error(Exception):
    """Base of every failure that islandpf reports."""

    exit_status = 1
    partial: Any = None
    """Set by `run`: the `Result` of the rows that were computed before the failure."""


class InputError(Error, ValueError):
    """A setting, a file or an observation cannot be used."""

    exit_status = 2


class Conflict(InputError):
    """What was asked does not go with the stream as it is."""


class ModelError(Error):
    """The model is malformed, gave a NaN, or cannot explain an observation."""

    exit_status = 2


class ZeroLikelihood(ModelError):
    """No particle can explain an observation. To a comparison of models, that is an answer."""


class ClusterError(Error):
    """A coordinator or worker cannot be reached, or cannot do what was asked."""


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among the known ones."""
    choices = list(known)
    if not choices:
        return InputError(f"unknown {kind} {name!r}: there are none, so leave it out")
    close = difflib.get_close_matches(str(name), choices, n=1)
    guess = f" (did you mean {close[0]!r}?)" if close else ""
    listed = ", ".join(choices[:40]) + (", ..." if len(choices) > 40 else "")
    return InputError(f"unknown {kind} {name!r}{guess}; choose from: {listed}")


def at_row(number: int, message: object) -> str:
    """A failure's message, with the row at which it happened. Rows count from 1."""
    return f"row {number}: {message}"


def exact(number: float) -> str:
    """For a message: six digits, or all of them where those would pass for a whole number, as 1.0000001 would."""
    brief = f"{number:.6g}"
    return repr(float(number)).removesuffix(".0") if float(brief).is_integer() and float(brief) != number else brief
