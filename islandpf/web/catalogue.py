"""The models on offer, and streams made of them from JSON. No name that comes over HTTP is taken for a file."""

import inspect
from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np

from islandpf import defaults
from islandpf.client.cluster import Cluster
from islandpf.client.opening import Opening
from islandpf.client.preparation import check_unit
from islandpf.client.remote import Streaming, stored
from islandpf.errors import InputError, unknown
from islandpf.filters.settings import Settings
from islandpf.keywords import offered
from islandpf.models.library import BUILT_IN
from islandpf.models.loading import instantiate
from islandpf.models.model import Model
from islandpf.protocol.messages import Conventions
from islandpf.tables.reading import Reading

_SWITCHES = "predict", "mc_error", "covariance"
_KINDS: dict[str, tuple[Any, str]] = {
    **dict.fromkeys(("model", "method", "exchange", "time_unit"), (str, "text")),
    **dict.fromkeys(("params", "options"), (dict, "an object")),
    **dict.fromkeys(_SWITCHES, (bool, "true or false")),
    "start_time": (str | float | int, "a number or a date"),
}
"""Of the fields whose own checks take that for granted."""
_LONGEST_SHOWN = 64


class Catalogue:
    def __init__(self, own: Sequence[type[Model]]) -> None:
        self.own, self._kinds = own, BUILT_IN | {kind.__name__: kind for kind in own}

    def listing(self) -> list[dict[str, Any]]:
        """The user's come first. A parameter that has no default, or a long one, is null."""

        def shown(value: Any) -> Any:
            cells = np.asarray(value, dtype=object)
            plain = cells.size <= _LONGEST_SHOWN and all(isinstance(cell, int | float | str) for cell in cells.flat)
            return msgspec.to_builtins(cells.tolist(), enc_hook=float) if plain else None

        return [
            {
                "name": name,
                "summary": inspect.cleandoc(kind.__doc__ or "").split("\n")[0],
                "params": {key: shown(value) for key, value in kind.defaults.items()},
            }
            for name, kind in sorted(self._kinds.items(), key=lambda pair: pair[0] in BUILT_IN)
        ]

    def open(self, cluster: Cluster, stream: str, body: bytes) -> list[str]:
        """Make a stream, or confirm it. Return what the user should know."""
        if stream in (".", ".."):
            raise InputError("a browser takes that name for a folder; choose another")
        asked = _settings_in(body)
        if asked.get("model") not in self._kinds:
            raise InputError(
                f"{unknown('model', asked.get('model'), self._kinds)}; or start `islandpf web` with --models FILE"
            )
        model = instantiate(self._kinds[asked.pop("model")], asked.pop("params", {}))
        streaming = Streaming(
            cluster, stream, True, asked.pop("min_workers", defaults.MIN_WORKERS), asked.pop("keep", None)
        )
        facts = (existing := stored(cluster, stream)) and existing.facts
        conventions = facts.conventions if facts else Conventions()
        check_unit(conventions, unit := asked.pop("time_unit", conventions.time_unit or Reading.time_unit))
        opening = Opening(model, asked, unit, True, None, streaming, None, alone=False)
        opening.backend.close()
        return list(filter(None, [opening.prepared.notice, *opening.warnings]))


def _settings_in(body: bytes) -> dict[str, Any]:
    try:
        asked = msgspec.json.decode(body, type=dict[str, Any])
    except (msgspec.DecodeError, ValueError, RecursionError) as fault:
        raise InputError(f'the body must be a JSON object such as {{"model": "local-level"}} ({fault})') from None
    known = ["model", "params", *offered(Settings), "time_unit", "keep", "min_workers"]
    for name, value in asked.items():
        if name not in known:
            raise unknown("setting", name, known)
        if name in _KINDS and not isinstance(value, _KINDS[name][0] | None):
            raise InputError(f"{name} must be {_KINDS[name][1]}, not {value!r:.60}")
        if isinstance(value, bool) and name not in _SWITCHES:
            raise InputError(f"{name} cannot be {str(value).lower()}; give it a value, or leave it out")
    return {name: value for name, value in asked.items() if value is not None}
