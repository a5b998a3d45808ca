"""A setting is declared once, as an annotated field. Its keyword, its flag and its default all follow from that.

The command line reads the declarations at start-up, so this file and those that hold them import no NumPy.
"""

import difflib
import functools
import inspect
import operator
import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from islandpf.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class Setting:
    help: str
    metavar: str = ""
    default: Any = None
    """Where the field itself gives none. None leaves the value to be worked out."""
    check: Callable[[str, Any], Any] | None = None
    """From the flag's name and what the user gave, the value to keep; or an `InputError`."""
    flag: str = ""
    """If it is not the field's name."""
    output: bool = False
    """Whether it only adds to the rows of output, so that commands which write none go without it."""
    internal: bool = False
    """Whether only the library itself sets it, so that it has no keyword and no flag."""
    kind: Any = None
    """The field's type, which `declared` fills in."""


@functools.cache
def declared(holder: type) -> Mapping[str, Setting]:
    """The settings that a dataclass or a msgspec struct declares."""
    parameters = inspect.signature(holder).parameters.values()
    blank = holder(**{parameter.name: None for parameter in parameters if parameter.default is parameter.empty})
    defaults = {p.name: getattr(blank, p.name) for p in parameters if p.default is not p.empty}
    settings = {}
    for name, hint in typing.get_type_hints(holder, include_extras=True).items():
        kind, setting = typing.get_args(hint)
        settings[name] = replace(setting, kind=kind, default=defaults.get(name, setting.default))
    return settings


def offered(holder: type) -> Mapping[str, Setting]:
    """Those of them that users may give."""
    return {name: setting for name, setting in declared(holder).items() if not setting.internal}


def whole(name: str, value: Any, low: int, high: int) -> int:
    """A whole number in a range. 1e6 will do for a million."""
    try:
        number = int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
    except TypeError:
        number = low - 1
    if not low <= number <= high:
        raise InputError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}")
    return number


class UnknownKeyword(InputError, TypeError):
    """A `TypeError` too, as Python's own is."""


def takes(*sources: Any) -> Callable[[Function], Function]:
    """Have a function refuse an unknown keyword as the command line refuses an unknown flag.

    Its `**settings` are those that the sources declare or, if one is a function, take. `help` shows them too.
    """

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        own = list(signature.parameters.values())
        rest = [own.pop()] if own[-1].kind is own[-1].VAR_KEYWORD else []
        passed_on = {parameter.name: parameter for source in sources for parameter in _keywords_of(source)}
        parameters = own + [parameter for name, parameter in passed_on.items() if name not in signature.parameters]
        known = [parameter.name for parameter in parameters if parameter.name != "self"]

        @functools.wraps(function)
        def checked(*arguments: Any, **keywords: Any) -> Any:
            for name in keywords:
                if name not in known:
                    close = sorted(difflib.get_close_matches(name, known))
                    listed = f"Possible options: {', '.join(close)}" if close else f"All options: {', '.join(known)}"
                    raise UnknownKeyword(f"No such option: {name} ({listed})")
            return function(*arguments, **keywords)

        checked.__signature__ = signature.replace(parameters=parameters + rest)  # type: ignore[attr-defined]
        return typing.cast(Function, checked)

    return decorate


def _keywords_of(source: Any) -> list[inspect.Parameter]:
    only = inspect.Parameter.KEYWORD_ONLY
    if not inspect.isfunction(source):
        return [inspect.Parameter(name, only, default=setting.default) for name, setting in offered(source).items()]
    return [parameter for parameter in inspect.signature(source).parameters.values() if parameter.kind is only]
