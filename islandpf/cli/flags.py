"""Flags that come in groups, or from declared settings; and the values that their text stands for."""

import dataclasses
import functools
import inspect
import json
import typing
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, NamedTuple

from typer import Context, Option

from islandpf.errors import InputError
from islandpf.keywords import Setting

_ONLY = inspect.Parameter.KEYWORD_ONLY


class Group(NamedTuple):
    """Flags that a command takes as one argument, which `make` builds from their values by name."""

    flags: Sequence[inspect.Parameter]
    make: Callable[..., Any]
    only_typed: bool = False
    """Whether a flag that is left out is given to `make` as None, and not as its default."""

    @classmethod
    def of(cls, settings: Mapping[str, Setting], make: Callable[..., Any]) -> "Group":
        spelt = {name: _spelling(name, setting) for name, setting in settings.items()}
        return cls(
            [flag for flag, _ in spelt.values()],
            lambda **typed: make(**{n: read(typed[n]) for n, (_, read) in spelt.items() if typed[n] is not None}),
            only_typed=True,
        )


def _spelling(name: str, setting: Setting) -> tuple[inspect.Parameter, Callable[[Any], Any]]:
    """A setting's flag as typer takes it, and how the setting follows from what typer gives."""
    flag, default = setting.flag or f"--{name.replace('_', '-')}", setting.default
    kind: Any = typing.get_args(setting.kind)[0] if type(None) in typing.get_args(setting.kind) else setting.kind
    read: Callable[[Any], Any] = kind
    if typing.get_origin(kind) is dict:
        kind, read = list[str], functools.partial(values, flag=flag)
    elif typing.get_origin(kind) is not None:
        item = str if typing.get_args(kind)[0] is str else value_of
        kind, default, read = str, None, lambda text: [item(part.strip()) for part in text.split(",")]
    elif kind in (int, float) and default is None:
        kind, read = str, value_of  # So that 1e6 will do for a count, and a date for a time.
    option = Option(flag, metavar=setting.metavar or None, help=setting.help)
    return inspect.Parameter(name, _ONLY, default=default, annotation=Annotated[kind | None, option]), read


def _group(annotation: Any) -> Group | None:
    if dataclasses.is_dataclass(annotation) and isinstance(annotation, type):
        return Group(list(inspect.signature(annotation).parameters.values()), annotation)
    return next((note for note in getattr(annotation, "__metadata__", ()) if isinstance(note, Group)), None)


def spread(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take groups of flags, as dataclasses or annotated with a `Group`. typer sees the single flags."""
    own = inspect.signature(command).parameters
    groups = {name: group for name, parameter in own.items() if (group := _group(parameter.annotation))}

    @functools.wraps(command)
    def gather(context: Context, **typed: Any) -> None:
        for flag in (flag for group in groups.values() if group.only_typed for flag in group.flags):
            if getattr(context.get_parameter_source(flag.name), "name", "") == "DEFAULT":
                typed[flag.name] = None
        made = {n: g.make(**{flag.name: typed.pop(flag.name) for flag in g.flags}) for n, g in groups.items()}
        command(**typed, **made)

    flat = [inspect.Parameter("context", _ONLY, annotation=Context)] + [
        flag.replace(kind=_ONLY)
        for name, parameter in own.items()
        for flag in (groups[name].flags if name in groups else [parameter])
    ]
    gather.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    gather.__annotations__ = {flag.name: flag.annotation for flag in flat}
    return gather


def value_of(text: str) -> Any:
    """A number, a list or a truth value if it reads as one, and otherwise text."""
    for read in (
        json.loads,
        int,
        float,
        lambda text: json.loads(f"[{text}]"),
        {"True": True, "False": False}.__getitem__,
    ):
        try:
            return read(text)
        except (ValueError, KeyError, RecursionError):
            continue
    return text


def pairs(texts: Sequence[str] | None, flag: str) -> dict[str, str]:
    for text in texts or ():
        if not all(part.strip() for part in text.partition("=")):
            raise InputError(f"{flag} takes NAME=VALUE, not {text!r}")
    return {text.partition("=")[0].strip(): text.partition("=")[2].strip() for text in texts or ()}


def values(texts: Sequence[str] | None, flag: str) -> dict[str, Any]:
    return {name: value_of(text) for name, text in pairs(texts, flag).items()}
