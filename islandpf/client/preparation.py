"""From a model and what the user asked for, to all that must be known before the first row is read."""

from collections.abc import Mapping
from typing import Any

from islandpf.arrays import Floats
from islandpf.client.saved import GraphModel
from islandpf.errors import Conflict, InputError
from islandpf.filters.registry import METHODS, advice, check_applies, configure
from islandpf.filters.settings import Settings
from islandpf.models.controls import ControlUse
from islandpf.models.library import BUILT_IN
from islandpf.models.model import Model
from islandpf.models.signature import Signature, components
from islandpf.models.step import TIME
from islandpf.models.tracing import trace
from islandpf.protocol.messages import Conventions
from islandpf.tables import times
from islandpf.tables.numbers import NotANumber, readings
from islandpf.tables.table import ModelColumns


class Preparation:
    def __init__(self, model: Model, asked: Mapping[str, Any], time_unit: str, stored: Settings | None = None) -> None:
        """A filter that is to go on from `stored` settings has their method and options, unless it asks for others."""
        if stored is not None and asked.get("method") in (None, stored.method):
            asked = {**asked, "method": stored.method, "options": stored.options | dict(asked.get("options") or {})}
        times.unit_in_seconds(time_unit)
        start, dated = asked.get("start_time"), None
        try:
            if start is not None:
                start, dated = times.single(start, time_unit)
        except NotANumber as fault:
            raise InputError(f"the start time {start!r} {fault}") from None
        self.settings = configure(**{**asked, "start_time": start})
        self.dynamics, reason = (model.dynamics, None) if isinstance(model, GraphModel) else trace(model)
        if METHODS[self.settings.method].localised:
            self.dynamics = self.dynamics.located(model)
        check_applies(self.dynamics, self.settings)
        is_news = reason is not None and type(model) not in BUILT_IN.values()
        self.notice = f"{type(model).__name__} runs on the slower NumPy path, because {reason}" * is_news
        self.warnings = advice(self.dynamics, self.settings)
        self.dated = dated

    def reading(self, settings: Settings) -> tuple[ModelColumns, ControlUse]:
        """For the settings that the filter has in the end, which may be a stream's own."""
        controls = ControlUse(self.dynamics, settings.predict, early=settings.start_time is not None)
        return columns_of(self.dynamics.signature, controls)._replace(dated=self.dated), controls


def columns_of(signature: Signature, controls: ControlUse | None) -> ModelColumns:
    optional = frozenset(components([variable for variable in signature.observed if variable.ragged]))
    return ModelColumns(signature.inputs, components(signature.observed), controls.used if controls else None, optional)


def going_on(wanted: ModelColumns, step_data: Floats, label: str) -> ModelColumns:
    """Further rows must give their times as this one did."""
    return wanted._replace(timed=bool(label), dated=is_dated(step_data, label))


def is_dated(step_data: Floats, label: str) -> bool:
    return bool(label) and readings(label).get(".") != step_data.item(TIME)


def check_unit(conventions: Conventions, time_unit: str) -> None:
    if (own := conventions.time_unit) and times.unit_in_seconds(own) != times.unit_in_seconds(time_unit):
        raise Conflict(f"the stream's unit of time is {own}, not {time_unit}; give --time-unit {own}")
