"""The routes, as OpenAPI 3.1 describes them. The settings and the options for reading come from their declarations."""

from typing import Any

import msgspec

from islandpf.filters.settings import Settings
from islandpf.keywords import offered
from islandpf.protocol.messages import LONGEST_TEXT
from islandpf.version import __version__
from islandpf.web.ingest import OPTIONS

_TEXT, _COUNT, _OBJECT = {"type": "string"}, {"type": "integer", "minimum": 0}, {"type": "object"}
_JSON = {"application/json": {"schema": _OBJECT}}
_LIST = {"application/json": {"schema": {"type": "array", "items": _OBJECT}}}
_ROWS = _LIST | {"text/csv": {"schema": _TEXT}}
_EVENTS = {"text/event-stream": {"schema": _TEXT}}
_STANDING = dict.fromkeys(("first", "accepted", "steps"), _COUNT)
_ERROR = {"type": "object", "required": ["error"], "properties": {"error": _TEXT} | _STANDING}


def _query(name: str, meaning: str, schema: dict[str, Any]) -> dict[str, Any]:
    return {"name": name, "in": "query", "description": meaning, "schema": schema}


def _route(summary: str, content: dict[str, Any] | None, *statuses: str, **more: Any) -> dict[str, Any]:
    answer = {"description": "Done."} | ({"content": content} if content else {})
    refusal = {"description": "Refused: the cause and the mend.", "content": {"application/json": {"schema": _ERROR}}}
    return {"summary": summary, "responses": dict.fromkeys(statuses or ["200"], answer) | {"default": refusal}, **more}


def document() -> dict[str, Any]:
    name = [{"name": "name", "in": "path", "required": True, "schema": _TEXT | {"maxLength": LONGEST_TEXT}}]
    first = _query("first", "The number of the first row, from 0.", _COUNT)
    form = _query("format", "Of the answer; the header Accept will do too.", {"enum": ["json", "csv"]})
    reading = [_query(key, setting.help, _TEXT) for key, setting in OPTIONS.items()]
    settings = {key: msgspec.json.schema(s.kind) | {"description": s.help} for key, s in offered(Settings).items()}
    settings |= {"model": _TEXT, "params": _OBJECT, "time_unit": _TEXT, "keep": _COUNT, "min_workers": _COUNT}
    settings["start_time"] = {"type": ["number", "string"], "description": settings["start_time"]["description"]}
    made = {"application/json": {"schema": _OBJECT | {"required": ["model"], "properties": settings}}}
    paths = {
        "/": {"get": _route("The page.", {"text/html": {}}, security=[])},
        "/healthz": {"get": _route("Whether the coordinator answers.", _JSON, security=[])},
        "/openapi.json": {"get": _route("This document.", _JSON, security=[])},
        "/metrics": {"get": _route("For Prometheus.", {"text/plain": {}})},
        "/models": {"get": _route("The models on offer.", _LIST)},
        "/events": {"get": _route("The workers and the streams, twice a second, for the page.", _EVENTS)},
        "/streams": {"get": _route("List the streams.", _LIST)},
        "/streams/{name}": {
            "parameters": name,
            "get": _route("Describe a stream.", _JSON),
            "put": _route("Make a stream, or confirm it.", _JSON, "200", "201", requestBody={"content": made}),
            "delete": _route("Remove a stream with all its rows.", None, "204"),
        },
        "/streams/{name}/rows": {
            "parameters": [*name, first, form],
            "get": _route("The results so far.", _ROWS),
            "post": _route(
                "Add rows, and get their results. With `first`, a retry is harmless.",
                _ROWS,
                parameters=reading,
                requestBody={"content": {"application/json": {}, "text/csv": {}}},
            ),
        },
        "/streams/{name}/events": {"parameters": [*name, first], "get": _route("The results as they come.", _EVENTS)},
        "/streams/{name}/chart": {"parameters": name, "get": _route("A few hundred of them, for the page.", _JSON)},
    }
    return {
        "openapi": "3.1.0",
        "info": {"title": "islandpf", "version": __version__},
        "paths": paths,
        "components": {"securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}},
        "security": [{}, {"token": []}],
    }
