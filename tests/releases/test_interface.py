"""Whatever a release offered is still on offer. There may be more, so long as nothing new is required."""

import importlib
import json
from pathlib import Path

import pytest

from tests.releases import interface
from tests.support.processes import command

PINS = {path.stem: json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("*.json"))}


def breaks(then, now, place=""):
    if not (isinstance(then, dict) and isinstance(now, dict)):
        return [f"{place} was {then!r} and is {now!r}"] * (now not in (then, f"{then}.0"))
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
@pytest.mark.system
def test_a_releases_names_flags_columns_and_summaries_stand(release, cluster):
    assert breaks(PINS[release], interface.describe(cluster)) == []


@pytest.mark.parametrize("release", PINS)
@pytest.mark.system
def test_a_name_can_be_imported_from_the_module_that_defined_it(release):
    for name, described in PINS[release]["names"].items():
        assert getattr(importlib.import_module(described["module"]), name) is getattr(interface.ipf, name)


@pytest.mark.parametrize(
    "call",
    [
        lambda **keywords: interface.ipf.Filter("growth", **keywords),
        lambda **keywords: interface.ipf.run("growth", [1], **keywords),
        lambda **keywords: interface.ipf.compare(["growth", "cauchy"], [1], **keywords),
        lambda **keywords: interface.ipf.fit("growth", [1], **keywords),
    ],
)
def test_an_unknown_keyword_is_answered_as_an_unknown_flag_is_and_is_still_a_type_error(call):
    assert "No such option: --particel (" in command("run", "-", "--particel", 5).stderr
    with pytest.raises(TypeError, match=r"No such option: particel \(Possible options: particles") as caught:
        call(particel=5)
    assert isinstance(caught.value, interface.ipf.InputError)
