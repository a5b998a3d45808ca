"""Whatever a release offered is still on offer. There may be more, so long as nothing new is required."""

import importlib
import json
from pathlib import Path

import pytest

from tests.releases import interface

PINS = {path.stem: json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("*.json"))}


def breaks(then, now, place=""):
    if not (isinstance(then, dict) and isinstance(now, dict)):
        return [f"{place} was {then!r} and is {now!r}"] * (then != now)
    gone = [f"{place}/{key} is gone" for key in then.keys() - now.keys()]
    demanded = [f"{place}/{key} is new and required" for key in now.keys() - then.keys() if is_required(now[key])]
    return (
        gone
        + demanded
        + [text for key in then.keys() & now.keys() for text in breaks(then[key], now[key], f"{place}/{key}")]
    )


def is_required(described):
    default = described.get("default") if isinstance(described, dict) else described
    return isinstance(default, str) and default.endswith("required")


@pytest.mark.parametrize("release", PINS)
def test_a_releases_names_flags_columns_and_summaries_stand(release, cluster):
    assert breaks(PINS[release], interface.describe(cluster)) == []


@pytest.mark.parametrize("release", PINS)
def test_a_name_can_be_imported_from_the_module_that_defined_it(release):
    for name, described in PINS[release]["names"].items():
        assert getattr(importlib.import_module(described["module"]), name) is getattr(interface.ipf, name)
