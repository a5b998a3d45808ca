"""From a model and what the user asked for, to all that must be known before the first row is read."""

from collections.abc import Mapping
from typing import Any

from islandpf.errors import InputError
from islandpf.filters.registry import advice, check_applies, configure
from islandpf.models.controls import ControlUse
from islandpf.models.library import BUILT_IN
from islandpf.models.model import Model
from islandpf.models.signature import components
from islandpf.models.tracing import trace
from islandpf.tables import times
from islandpf.tables.numbers import NotANumber
from islandpf.tables.table import ModelColumns


class Preparation:
    def __init__(self, model: Model, asked: Mapping[str, Any], time_unit: str) -> None:
        times.unit_in_seconds(time_unit)
        start, dated = asked.get("start_time"), None
        try:
            if start is not None:
                start, dated = times.single(start, time_unit)
        except NotANumber as fault:
            raise InputError(f"the start time {start!r} {fault}") from None
        self.settings = configure(**{**asked, "start_time": start})
        self.dynamics, reason = trace(model)
        check_applies(self.dynamics, self.settings)
        is_news = reason is not None and type(model) not in BUILT_IN.values()
        self.notice = f"{type(model).__name__} runs on the slower NumPy path, because {reason}" * is_news
        self.warnings = advice(self.dynamics, self.settings)
        signature = self.dynamics.signature
        self.controls = ControlUse(self.dynamics, self.settings.predict, early=start is not None)
        optional = frozenset(components([variable for variable in signature.observed if variable.ragged]))
        self.wanted = ModelColumns(
            signature.inputs, components(signature.observed), self.controls.used, optional, dated
        )
